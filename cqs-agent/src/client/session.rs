//! A client's session with the queues, which outlasts the failure of any part of the group.
//!
//! The group is one running copy of sharedq, and its home is its folder. A session may work for a
//! *system*, which is one of the group's transaction managers.
//!
//! When its queue server dies or the shared memory is rebuilt, a session connects again, takes its
//! locks and its interests (the queues that it waits on) along, and repeats the request. A commit
//! that might be repeated carries a sequence number, so that it takes effect only once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cf_emulator::ValueKey;
use irc_xm::Path;
use sharedq_config::Name;
use sharedq_group::Home;
use shm_layout::ForkGuard;

use super::commit::CommitAttempts;
use super::connection::{QueueConnection, SessionState};
use super::guard::CommitGuard;
use super::options::SessionOptions;
use crate::error::Error;
use crate::model::protocol::{FromReply, QueueRequest};
use crate::model::{
    Acknowledge, Browsed, CommitOutcome, Interest, Message, MessageId, MessageLock, QueueName,
    ReadRequest, Release, Report, RoomReport, SpillReport, UnitOfWork,
};

/// How often a request is tried that a queue server of an earlier release does not know. Such a
/// server hangs up on the request, however often it is sent.
const NEW_REQUEST_ATTEMPTS: u32 = 3;

/// One thread's session with the queues. Dropping the session unlocks the messages that it has
/// locked.
///
/// # Connection errors
///
/// Besides its own errors, every request can fail with:
///
/// - [`Error::NotRunning`] if the group has stopped, or does not come back in time;
/// - [`Error::Denied`] if the session has to connect again, and is no longer allowed to;
/// - [`Error::Stalled`] or [`Error::Failed`] if another process or the disk does not do its part;
/// - [`Error::Forked`] if the session was made by the parent of this process.
pub struct Session {
    pub(super) connection: QueueConnection,
    pub(super) guard: CommitGuard,
    /// The messages that the caller has read, and has neither consumed nor released.
    locked: VecDeque<MessageId>,
    interests: Vec<Interest>,
    fork_guard: ForkGuard,
}

impl Session {
    /// Connects to the group in `home`.
    ///
    /// # Errors
    ///
    /// [`Error::NotRunning`], at once, if no process of the group is running. [`Error::Denied`] if
    /// the caller may not connect as `options` asks, and [`Error::Invalid`] if a retry time is too
    /// long.
    pub fn connect(home: &Home, options: SessionOptions) -> Result<Self, Error> {
        options.policy.check()?;
        let mut session = Self {
            connection: QueueConnection::new(home.clone(), options),
            guard: CommitGuard {
                key: sharedq_group::random_bytes(),
                last_number: None,
            },
            locked: VecDeque::new(),
            interests: Vec::new(),
            fork_guard: ForkGuard::new(),
        };
        session.establish()?;
        Ok(session)
    }

    /// Changes how long later requests wait for a group that is restarting.
    pub fn set_reconnect_timeout(&mut self, timeout: Duration) {
        self.connection.options.reconnect_timeout = timeout;
    }

    /// Connects again, if the session's queue server or shared memory is known to have gone.
    ///
    /// # Errors
    ///
    /// A [connection error](Self#connection-errors), if the group cannot be reached again.
    pub fn reconnect(&mut self) -> Result<(), Error> {
        self.retry_if_interrupted(|connection| {
            if connection.is_broken() {
                Err(Error::Interrupted)
            } else {
                Ok(())
            }
        })
    }

    /// How often the session has had to connect again.
    pub fn interruptions(&self) -> u64 {
        self.connection.interruptions
    }

    /// Whether the session works on the shared memory itself (XM), or through a queue server (SVC).
    pub fn path(&self) -> Path {
        self.connection.path()
    }

    /// Why the session is not on the XM path, if it is not.
    pub fn why_not_xm(&self) -> Option<&str> {
        self.connection.why_not_xm()
    }

    /// Takes back the buffer of a long message that the caller has finished with, so that the next
    /// long message needs no new one.
    pub fn reuse_body(&mut self, buffer: Vec<u8>) {
        self.connection.reuse_body(buffer);
    }

    /// Commits `unit`. The unit is left as it was, for the caller to clear.
    ///
    /// # Errors
    ///
    /// [`Error::Full`], [`Error::LockLost`] or a [connection error](Self#connection-errors) if
    /// nothing was committed. [`Error::OutcomeUnknown`] if the session could not find out.
    #[inline]
    pub fn commit(
        &mut self,
        unit: &mut UnitOfWork,
        acknowledge: Acknowledge,
    ) -> Result<CommitOutcome, Error> {
        self.commit_with(unit, acknowledge, |connection, operations| {
            connection.commit(operations, acknowledge)
        })
    }

    /// Commits `unit` exactly once. `send` makes one attempt with the encoded operations. It may
    /// not be called for the last attempt, if that only finds that an earlier attempt took effect.
    #[inline]
    pub(super) fn commit_with(
        &mut self,
        unit: &mut UnitOfWork,
        acknowledge: Acknowledge,
        send: impl FnMut(&mut QueueConnection, &[u8]) -> Result<CommitOutcome, Error>,
    ) -> Result<CommitOutcome, Error> {
        let guard = self.guard;
        let unguarded_len = unit.operations.len();
        let mut is_guarded = false;
        let mut commit = CommitAttempts::new(acknowledge, send);
        let result = self.retry_if_interrupted(|connection| {
            if !is_guarded && connection.can_lose_answers() {
                guard.append_to(&mut unit.operations);
                is_guarded = true;
            }
            commit.attempt(connection, unit)
        });
        if is_guarded {
            unit.operations.truncate(unguarded_len);
            self.guard.last_number = Some(guard.next_number());
        }
        match result {
            // One of the caller's own sequence guards has refused the unit.
            Ok(CommitOutcome::Duplicate { key, .. }) if key != guard.key => result,
            // A refusal by the session's guard shows that an earlier attempt was committed.
            Ok(CommitOutcome::Committed | CommitOutcome::Duplicate { .. }) => {
                self.forget_locks(&unit.consumed);
                Ok(CommitOutcome::Committed)
            }
            Err(error @ Error::OutcomeUnknown(_)) => Err(error),
            Err(error) if commit.is_in_doubt => Err(Error::OutcomeUnknown(error.to_string())),
            Err(error) => Err(error),
        }
    }

    /// Locks messages, and adds them to `messages`. Adds none if the wait ends first.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a staging queue (which holds parts of long messages), or if the
    /// session has [`LOCKS`](crate::limits::LOCKS) messages locked already. Otherwise a [connection
    /// error](Self#connection-errors).
    #[inline]
    pub fn read(&mut self, read: &ReadRequest, messages: &mut Vec<Message>) -> Result<(), Error> {
        let old_len = messages.len();
        // A read that does not wait has no need of the clock.
        let wait_start = (!read.wait.is_zero()).then(Instant::now);
        let mut next_read = *read;
        loop {
            let result = self.retry_if_interrupted(|connection| {
                // An interrupted attempt may have added messages, whose locks are given up.
                messages.truncate(old_len);
                let result = connection.read(&next_read, messages);
                next_read.wait = match wait_start {
                    Some(start) if messages.len() == old_len => {
                        read.wait.saturating_sub(start.elapsed())
                    }
                    _ => Duration::ZERO,
                };
                result
            });
            let new_messages = &messages[old_len..];
            // An attempt can come back empty before its time, if its messages were purged
            // meanwhile.
            if result.is_err() || !new_messages.is_empty() || next_read.wait.is_zero() {
                self.remember_locks(new_messages);
                return result;
            }
        }
    }

    /// Gives locked messages back. Returns how many of them went to the suspend queue, the queue
    /// for messages that have failed too often.
    ///
    /// # Errors
    ///
    /// A [connection error](Self#connection-errors). The messages are then released when the
    /// session next connects.
    pub fn release(&mut self, locks: &[MessageLock], how: Release) -> Result<u64, Error> {
        let result = self.request(&QueueRequest::Release {
            locks: locks.to_vec(),
            how,
        });
        self.forget_locks(locks);
        result
    }

    /// Gives a locked message back, to be delivered again in two seconds. No failure is counted.
    ///
    /// # Errors
    ///
    /// [`Error::Denied`] on the SVC path, if the user may not give commands. Otherwise a
    /// [connection error](Self#connection-errors).
    pub fn postpone(&mut self, lock: MessageLock) -> Result<(), Error> {
        let result = self.request(&QueueRequest::Postpone(lock));
        self.forget_locks(&[lock]);
        result
    }

    /// Sets the queues that a read of the session's interests takes messages from.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a staging queue or too many queues, [`Error::Full`] if the shared
    /// memory has no room for them, or a [connection error](Self#connection-errors).
    pub fn set_interests(&mut self, interests: &[Interest]) -> Result<(), Error> {
        if self.interests != interests {
            // If the session connects again meanwhile, it need not register the old interests.
            self.interests.clear();
            self.request::<()>(&QueueRequest::SetInterests(interests.to_vec()))?;
            self.interests = interests.to_vec();
        }
        Ok(())
    }

    /// Waits for at most `wait`, and at most a second, until `queue` has a ready message. Takes no
    /// message, and returns whether there is one.
    ///
    /// # Errors
    ///
    /// A [connection error](Self#connection-errors).
    pub fn await_ready(&mut self, queue: &QueueName, wait: Duration) -> Result<bool, Error> {
        let answer: u64 = self.request(&QueueRequest::AwaitReady {
            queue: *queue,
            wait,
        })?;
        Ok(answer != 0)
    }

    /// The value that is stored under `key`, or 0 if there is none.
    ///
    /// # Errors
    ///
    /// A [connection error](Self#connection-errors).
    pub fn stored_value(&mut self, key: &ValueKey) -> Result<u64, Error> {
        self.request(&QueueRequest::StoredValue(*key))
    }

    /// Returns up to `count` messages of `queue` that come after the rank `after_rank`, without
    /// locking them. A rank is the number that orders a message in its queue. Start with a rank of
    /// 0. An empty result means that the queue has no more.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a staging queue, or a [connection error](Self#connection-errors).
    pub fn browse(
        &mut self,
        queue: &QueueName,
        after_rank: u64,
        count: usize,
    ) -> Result<Vec<Browsed>, Error> {
        self.request(&QueueRequest::Browse {
            queue: *queue,
            after_rank,
            count,
        })
    }

    /// Reports on the shared memory and all its queues. With `queue`, the report has just that
    /// queue, with its suspend queue and its cold queue, on which messages are set aside.
    ///
    /// # Errors
    ///
    /// A [connection error](Self#connection-errors).
    pub fn query(&mut self, queue: Option<&QueueName>) -> Result<Report, Error> {
        let queue = queue.copied();
        let report: Box<Report> = self.request(&QueueRequest::Query { queue })?;
        Ok(*report)
    }

    /// Reports the room that stored keys take, and the queues that refuse work for lack of room.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the queue server is of an earlier release, or a
    /// [connection error](Self#connection-errors).
    pub fn room(&mut self) -> Result<RoomReport, Error> {
        self.request_if_understood(&QueueRequest::Room, "its room")
    }

    /// Reports on the memory budget, and on the messages that are spilled to disk.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the queue server is of an earlier release, or a
    /// [connection error](Self#connection-errors).
    pub fn spill_status(&mut self) -> Result<SpillReport, Error> {
        self.request_if_understood(&QueueRequest::Spill, "its backlog on disk")
    }

    /// Reports on the shared memory and on some of its queues. Each call goes on where the last one
    /// stopped, so a periodic task meets every queue in time, at a cost that does not grow with
    /// their number.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the queue server is of an earlier release, or a
    /// [connection error](Self#connection-errors).
    pub fn query_next(&mut self) -> Result<Report, Error> {
        let report: Box<Report> =
            self.request_if_understood(&QueueRequest::QueryNext, "a few queues at a time")?;
        Ok(*report)
    }

    /// Makes a request for a report on `subject`, which a server of an earlier release may not
    /// know.
    fn request_if_understood<T: FromReply>(
        &mut self,
        request: &QueueRequest<'_>,
        subject: &str,
    ) -> Result<T, Error> {
        let mut attempts = 0;
        self.retry_if_interrupted(|connection| {
            attempts += 1;
            if attempts > NEW_REQUEST_ATTEMPTS {
                return Err(Error::Failed(format!(
                    "the queue server does not report {subject}\n  \
                     help: restart the group with this release"
                )));
            }
            connection.request(request)
        })
    }

    /// Counts a failure for each message that is held (left locked by a dead process) for the
    /// session's system, and lets the message be tried again. Only the system's control region, its
    /// main process, calls this. The dead process was therefore one of the dependent regions, which
    /// run the system's programs.
    ///
    /// # Errors
    ///
    /// [`Error::Denied`] on the SVC path, if the user may not give commands. Otherwise a
    /// [connection error](Self#connection-errors).
    pub fn fail_held(&mut self) -> Result<(), Error> {
        self.request(&QueueRequest::FailHeld)
    }

    /// Deletes the ready messages of `queue` that have `ids`. Without ids, this deletes every
    /// message at once, locked and delayed messages too. Returns how many were deleted.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for a staging queue, or a [connection error](Self#connection-errors).
    pub fn purge(&mut self, queue: &QueueName, ids: Option<&[u64]>) -> Result<u64, Error> {
        self.request(&QueueRequest::Purge {
            queue: *queue,
            ids: ids.map(to_message_ids),
        })
    }

    /// Moves the ready messages of `from` that have `ids`, or all of them, to the back of `to`.
    /// Returns how many were moved.
    ///
    /// # Errors
    ///
    /// [`Error::Full`] if `to` or the disk runs out of room, in which case some messages may have
    /// moved. [`Error::Invalid`] for a staging queue, or a
    /// [connection error](Self#connection-errors).
    pub fn transfer(
        &mut self,
        from: &QueueName,
        to: &QueueName,
        ids: Option<&[u64]>,
    ) -> Result<u64, Error> {
        self.request(&QueueRequest::Transfer {
            from: *from,
            to: *to,
            ids: ids.map(to_message_ids),
        })
    }

    /// Returns the messages that are held for `system` to their queues or, with `is_cold`, moves
    /// them to the cold queue, where they wait for an operator. Returns how many there were.
    ///
    /// # Errors
    ///
    /// [`Error::Full`] if the disk has no room to log the moves, [`Error::Denied`] on the SVC path
    /// if the user may not give commands, or a [connection error](Self#connection-errors).
    pub fn resolve_held(&mut self, system: Name, is_cold: bool) -> Result<u64, Error> {
        self.request(&QueueRequest::ResolveHeld {
            system: system.padded(),
            to_cold_queue: is_cold,
        })
    }

    /// Returns once all that has been committed is on disk, whatever the group's durability.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the log cannot be written, or a
    /// [connection error](Self#connection-errors).
    pub fn flush(&mut self) -> Result<(), Error> {
        self.request(&QueueRequest::Flush)
    }

    /// Has all queued messages written to a structure checkpoint, and waits for that.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the checkpoint cannot be written, [`Error::Denied`] on the SVC path if
    /// the user may not give commands, or a [connection error](Self#connection-errors).
    pub fn checkpoint(&mut self) -> Result<(), Error> {
        self.request(&QueueRequest::Checkpoint)
    }

    /// Has every queue server record its state in a system checkpoint, and waits for the first.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if no server does so within a minute, [`Error::Denied`] if the user may
    /// not ask for that on this path, or a [connection error](Self#connection-errors).
    pub fn system_checkpoint(&mut self) -> Result<(), Error> {
        self.request(&QueueRequest::SystemCheckpoint)
    }

    fn request<T: FromReply>(&mut self, request: &QueueRequest<'_>) -> Result<T, Error> {
        self.retry_if_interrupted(|connection| connection.request(request))
    }

    /// Runs `attempt`, and runs it again on a new connection each time that it is interrupted.
    #[inline]
    pub(super) fn retry_if_interrupted<T>(
        &mut self,
        mut attempt: impl FnMut(&mut QueueConnection) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.fork_guard.has_forked() {
            return Err(Error::Forked);
        }
        loop {
            if !self.connection.is_established() {
                self.establish()?;
            }
            match attempt(&mut self.connection) {
                Err(Error::Interrupted | Error::NotRunning(_)) => {
                    self.connection.note_interruption();
                }
                result => return result,
            }
        }
    }

    #[cold]
    fn establish(&mut self) -> Result<(), Error> {
        let locked = self.locked.make_contiguous();
        let state = SessionState {
            locked,
            interests: &self.interests,
            guard_key: &self.guard.key,
        };
        self.connection.establish(state)
    }

    /// Claims the locks on `messages` whenever the session connects again.
    #[inline]
    pub(super) fn remember_locks(&mut self, messages: &[Message]) {
        let ids = messages.iter().map(|message| MessageId(message.id));
        self.locked.extend(ids);
    }

    /// Stops claiming `locks` when the session connects again.
    #[inline]
    fn forget_locks(&mut self, locks: &[MessageLock]) {
        for lock in locks {
            // Messages are mostly finished newest first or oldest first, and both are found at
            // once.
            if self.locked.back() == Some(&lock.id) {
                self.locked.pop_back();
            } else if let Some(index) = self.locked.iter().position(|&id| id == lock.id) {
                self.locked.remove(index);
            }
        }
    }
}

fn to_message_ids(ids: &[u64]) -> Vec<MessageId> {
    ids.iter().copied().map(MessageId).collect()
}

impl Drop for Session {
    /// Deletes the session's sequence guard, and disconnects. If either step fails, the group
    /// treats the session as dead, and the guard expires.
    fn drop(&mut self) {
        if self.fork_guard.has_forked() || !self.connection.is_established() {
            return;
        }
        let mut unit = UnitOfWork::default();
        if self.guard.last_number.is_some() && unit.delete_value(&self.guard.key).is_ok() {
            let _ = self
                .connection
                .commit(&unit.operations, Acknowledge::WhenApplied);
        }
        let _ = self.connection.request::<()>(&QueueRequest::Disconnect);
    }
}
