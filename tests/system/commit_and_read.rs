//! A commit that is joined with the next read gives the same results as the two calls.

use std::time::Duration;

use cqs_agent::{
    Acknowledge, CommitAndRead, CommitOutcome, Error, Message, PutSettings, QueueName, ReadRequest,
    ReadSource, Session, SessionOptions, UnitOfWork,
};
use sharedq::Access;
use sharedq::limits::{LOCKS, READ_MESSAGES};
use sharedq_group::members::Role;

use crate::crash_points::{arm, point};
use crate::failover::TWO_SERVERS;
use crate::support::*;

const BOTH_DONE: CommitAndRead = CommitAndRead {
    outcome: CommitOutcome::Committed,
    read: Ok(()),
};

/// A session, and the messages that it has read.
struct Worker {
    session: Session,
    messages: Vec<Message>,
}

impl Worker {
    fn connect(group: &Group) -> Self {
        let mut options = SessionOptions::default();
        options.access = group.access;
        Self {
            session: Session::connect(&group.home, options).unwrap(),
            messages: Vec::new(),
        }
    }

    fn commit_and_read(
        &mut self,
        mut unit: UnitOfWork,
        queue: QueueName,
        wait: Duration,
    ) -> Result<CommitAndRead, Error> {
        let read = ReadRequest {
            source: ReadSource::Queue(queue),
            count: 1,
            wait,
        };
        let acknowledge = Acknowledge::WhenDurable;
        self.session
            .commit_and_read(&mut unit, acknowledge, &read, &mut self.messages)
    }

    /// Puts `body` on the queue `done`, and reads from the queue `jobs`.
    fn put_and_read(&mut self, body: &[u8], wait: Duration) -> Result<CommitAndRead, Error> {
        self.commit_and_read(put_on_done(body), queue("jobs"), wait)
    }

    /// Brings the session to its limit on locks, so that its next read fails.
    fn lock_all_that_it_may(&mut self, group: &Group) {
        group.feed("put many", numbered(0..LOCKS)).ok();
        let read = ReadRequest {
            source: ReadSource::Queue(queue("many")),
            count: READ_MESSAGES,
            wait: Duration::ZERO,
        };
        for _ in 0..LOCKS / READ_MESSAGES {
            self.session.read(&read, &mut self.messages).unwrap();
        }
    }

    fn bodies(&self) -> Vec<&[u8]> {
        let bodies = self.messages.iter().map(|message| &message.body[..]);
        bodies.collect()
    }
}

fn put_on_done(body: &[u8]) -> UnitOfWork {
    let mut unit = UnitOfWork::default();
    unit.put(&queue("done"), body, PutSettings::default())
        .unwrap();
    unit
}

#[test]
fn the_message_that_is_read_stays_locked_through_a_rebuild() {
    on_both_paths(LEAN, |group| {
        group.feed("put jobs", numbered(0..2)).ok();
        let mut worker = Worker::connect(group);
        assert_eq!(worker.put_and_read(b"a", Duration::ZERO), Ok(BOTH_DONE));
        group.run("structure rebuild").ok();

        let mut unit = put_on_done(&[7; 100_000]);
        unit.delete(worker.messages[0].lock()).unwrap();
        let results = worker.commit_and_read(unit, queue("jobs"), PATIENCE);
        assert_eq!(results, Ok(BOTH_DONE));
        assert_eq!(worker.bodies(), [b"0", b"1"]);
        assert_eq!(counts(&group.client(), "jobs"), [0, 1, 0]);
        assert_eq!(counts(&group.client(), "done"), [2, 0, 0]);
    });
}

#[test]
fn a_failed_commit_reads_nothing_and_a_failed_read_leaves_its_commit() {
    on_both_paths(LEAN, |group| {
        group.feed("put jobs", numbered(0..2)).ok();
        let mut worker = Worker::connect(group);
        assert_eq!(worker.put_and_read(b"a", Duration::ZERO), Ok(BOTH_DONE));
        let lock = worker.messages[0].lock();
        group.client().purge("jobs").unwrap();
        group.run("put jobs next").ok();

        let mut unit = put_on_done(b"refused");
        unit.delete(lock).unwrap();
        let results = worker.commit_and_read(unit, queue("jobs"), Duration::ZERO);
        assert!(matches!(results, Err(Error::LockLost { .. })));
        assert_eq!(counts(&group.client(), "jobs"), [1, 0, 0]);

        worker.lock_all_that_it_may(group);
        let results = worker.put_and_read(b"b", Duration::ZERO).unwrap();
        assert_eq!(results.outcome, CommitOutcome::Committed);
        assert!(matches!(results.read, Err(Error::Invalid(_))));
        assert_eq!(contents(&group.client(), "done"), ["a", "b"]);
    });
}

#[test]
fn the_commit_is_on_disk_while_the_read_waits() {
    on_both_paths(LEAN, |group| {
        let mut worker = Worker::connect(group);
        let client = group.client();
        let structure = group.structure();
        // The facility would flush the log by itself.
        group.kill(Role::Supervisor);
        group.kill(Role::Facility);
        let tail_before = structure.log_tail();
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| worker.put_and_read(b"a", 2 * PATIENCE));
            eventually("the commit is flushed", || {
                structure.log_flushed() > tail_before
            });
            client.put("jobs", "late").unwrap();
            assert_eq!(waiting.join().unwrap(), Ok(BOTH_DONE));
        });
        assert_eq!(worker.bodies(), [b"late"]);
        group.up();
    });
}

#[test]
fn a_server_that_dies_before_its_answer_leaves_one_commit_and_one_lock() {
    let group = Group::new(&format!("{TWO_SERVERS}{ROOMY}"))
        .with_access(Access::Svc)
        .with_variable("SHAREDQ_CRASH_POINTS")
        .started();
    let mut worker = Worker::connect(&group);
    for (round, len) in [(1, 10), (2, 100_000)] {
        group.up();
        group.run("put jobs job").ok();
        worker.session.reconnect().unwrap();
        // With no facility, the next flush is the server's own, which comes before the answer.
        group.kill(Role::Supervisor);
        group.kill(Role::Facility);
        let flush = point("cf-emulator/src/log/writer.rs", "crash_point();");
        arm(&group, &flush, "");
        assert_eq!(worker.put_and_read(&vec![7; len], PATIENCE), Ok(BOTH_DONE));
        std::fs::remove_file(group.file("fired")).unwrap();
        assert_eq!(worker.messages.len(), round as usize);
        assert_eq!(counts(&group.client(), "jobs"), [0, round, 0]);
        assert_eq!(counts(&group.client(), "done"), [round, 0, 0]);
    }
    group.verify();
}
