//! A connection to the queues, with the calls that put messages and manage whole queues.
//!
//! The queues belong to a *group*, which is one running copy of sharedq.

use std::cell::RefCell;
use std::time::Duration;

use cqs_agent::{
    Acknowledge, CommitOutcome, Error, Message, Path, Report, RoomReport, Session, SpillReport,
    UnitOfWork,
};

use crate::options::{AsQueue, PutOptions};

/// A connection to the queues, for one thread at a time. Give each thread its own.
///
/// A queue needs no declaring: it exists while it has messages.
pub struct Client {
    pub(crate) session: RefCell<Session>,
    /// This field and the next are kept between calls, so that their buffers are used again.
    pub(crate) spare_unit: RefCell<UnitOfWork>,
    pub(crate) read_buffer: RefCell<Vec<Message>>,
}

impl Client {
    pub(crate) fn new(session: Session) -> Self {
        Self {
            session: RefCell::new(session),
            spare_unit: RefCell::default(),
            read_buffer: RefCell::default(),
        }
    }

    /// Whether the client reaches the queues through shared memory (XM) or a socket (SVC).
    pub fn path(&self) -> Path {
        self.session.borrow().path()
    }

    /// Why the client uses a socket, or `None` if the client uses shared memory.
    pub fn why_not_xm(&self) -> Option<String> {
        self.session.borrow().why_not_xm().map(str::to_owned)
    }

    /// Adds a message to the back of a queue. When this returns, the message is safe.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name, [`Error::TooLarge`] for a body over
    /// 16 MiB, and [`Error::Full`] if there is no room. After [`Error::OutcomeUnknown`] the message
    /// may have been put; after any other error it has not.
    #[inline]
    pub fn put(&self, queue: impl AsQueue, body: impl AsRef<[u8]>) -> Result<(), Error> {
        self.put_with(queue, body, PutOptions::default())
    }

    /// Like [`put`](Self::put), with options: a delay, or no logging of the bytes to disk.
    ///
    /// # Errors
    ///
    /// Fails as [`put`](Self::put) does, and with [`Error::Invalid`] for a delay over ten years.
    #[inline]
    pub fn put_with(
        &self,
        queue: impl AsQueue,
        body: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Result<(), Error> {
        let queue = queue.as_queue()?;
        let body = body.as_ref();
        self.fill_and_commit(|unit| unit.put(&queue, body, options.0))?;
        Ok(())
    }

    /// Puts a message, unless a message with the same `key` was put on this queue and that key is
    /// still remembered. Returns whether it put the message.
    ///
    /// The key is remembered for the time `memory`, even after the message has been consumed. A
    /// producer that may die and start again uses this to put each message once.
    ///
    /// # Errors
    ///
    /// Fails as [`put_with`](Self::put_with) does, and with [`Error::Full`] if the queue's keys
    /// have used up their share of the room.
    pub fn put_once(
        &self,
        queue: impl AsQueue,
        key: impl AsRef<[u8]>,
        memory: Duration,
        body: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Result<bool, Error> {
        let queue = queue.as_queue()?;
        let key = key.as_ref();
        let body = body.as_ref();
        let outcome = self.fill_and_commit(|unit| {
            unit.use_idempotency_key(&queue, key, memory)?;
            unit.put(&queue, body, options.0)
        })?;
        Ok(outcome == CommitOutcome::Committed)
    }

    #[inline]
    fn fill_and_commit(
        &self,
        fill: impl FnOnce(&mut UnitOfWork) -> Result<(), Error>,
    ) -> Result<CommitOutcome, Error> {
        let mut unit = self.spare_unit.borrow_mut();
        unit.clear();
        fill(&mut unit)?;
        self.session
            .borrow_mut()
            .commit(&mut unit, Acknowledge::WhenDurable)
    }

    /// Reports on the shared memory, and on every queue that has messages.
    ///
    /// # Errors
    ///
    /// Fails only if the group cannot be reached.
    pub fn status(&self) -> Result<Report, Error> {
        self.session.borrow_mut().query(None)
    }

    /// Reports on the shared memory, and on one queue. That includes the queue's messages that were
    /// set aside, after too many failures (suspended) or when a transaction manager started afresh
    /// (cold).
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name.
    pub fn status_of(&self, queue: impl AsQueue) -> Result<Report, Error> {
        let queue = queue.as_queue()?;
        self.session.borrow_mut().query(Some(&queue))
    }

    /// Reports on the keys that `put_once` has stored, and on the queues whose puts are refused for
    /// lack of room.
    ///
    /// # Errors
    ///
    /// Fails only if the group cannot be reached.
    pub fn room(&self) -> Result<RoomReport, Error> {
        self.session.borrow_mut().room()
    }

    /// Reports on the memory budget, and on the messages that are on disk alone because they did
    /// not fit in it.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] if the group runs an earlier release.
    pub fn spill_status(&self) -> Result<SpillReport, Error> {
        self.session.borrow_mut().spill_status()
    }

    /// Deletes every message of a queue in one step, and returns how many there were. A reader that
    /// has one of them locked gets [`Error::LockLost`] from its commit.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name.
    pub fn purge(&self, queue: impl AsQueue) -> Result<u64, Error> {
        let queue = queue.as_queue()?;
        self.session.borrow_mut().purge(&queue, None)
    }

    /// Deletes the ready messages of a queue that have these ids, and returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name.
    pub fn delete(&self, queue: impl AsQueue, ids: &[u64]) -> Result<u64, Error> {
        let queue = queue.as_queue()?;
        self.session.borrow_mut().purge(&queue, Some(ids))
    }

    /// Moves ready messages to the back of another queue, and returns how many. With no `ids`, it
    /// moves them all. To requeue, move from a queue's suspended or cold [`Shelf`](crate::Shelf).
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name, and [`Error::Full`] if there is no room.
    pub fn transfer(
        &self,
        from: impl AsQueue,
        to: impl AsQueue,
        ids: Option<&[u64]>,
    ) -> Result<u64, Error> {
        let from = from.as_queue()?;
        let to = to.as_queue()?;
        self.session.borrow_mut().transfer(&from, &to, ids)
    }

    /// Has all the messages written to a checkpoint, so that older log files can be deleted, and
    /// waits until that is done. Checkpoints are also taken automatically.
    ///
    /// # Errors
    ///
    /// Fails if the checkpoint cannot be written, as on a full disk.
    pub fn checkpoint(&self) -> Result<(), Error> {
        self.session.borrow_mut().checkpoint()
    }

    /// Has the queue server note how much of the log is on disk (IBM: a system checkpoint). This is
    /// for the command line.
    #[doc(hidden)]
    pub fn system_checkpoint(&self) -> Result<(), Error> {
        self.session.borrow_mut().system_checkpoint()
    }
}
