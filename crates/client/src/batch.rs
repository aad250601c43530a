//! Batches: puts, deletes and moves that commit together.

use cqs_agent::{
    Acknowledge, CommitOutcome, CommitTicket, Error, MessageLock, PutSettings, UnitOfWork,
};

use crate::client::Client;
use crate::locked::{Locked, release_on_drop};
use crate::options::{AsQueue, PutOptions};
use crate::pending::PendingCommit;

impl Client {
    /// Starts an empty batch of changes that commit together.
    #[inline]
    pub fn batch(&self) -> Batch<'_> {
        Batch::new(self)
    }
}

impl<'c> Locked<'c> {
    /// Starts a batch that deletes this message. Puts that are added commit together with the delete.
    #[inline]
    pub fn finish(self) -> Batch<'c> {
        self.client.batch().finish(self)
    }
}

/// Puts, deletes and moves that happen together or not at all (IBM: a unit of work).
///
/// Nothing happens before [`commit`](Self::commit), which also reports any mistake made in
/// building the batch. If the batch is dropped or refused, its messages are unlocked. A batch holds
/// at most [`UNIT_OPERATIONS`](crate::limits::UNIT_OPERATIONS) changes.
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch<'c> {
    client: &'c Client,
    unit: UnitOfWork,
    /// The id that the last finished message shares with all the messages that come of it. Later
    /// puts carry this id.
    unit_of_work: Option<u64>,
    /// The first error in building the batch, which the commit returns.
    first_error: Option<Error>,
}

impl<'c> Batch<'c> {
    #[inline]
    fn new(client: &'c Client) -> Self {
        let mut unit = client.spare_unit.take();
        unit.clear();
        Self {
            client,
            unit,
            unit_of_work: None,
            first_error: None,
        }
    }

    /// Adds a message to the back of a queue.
    #[inline]
    pub fn put(self, queue: impl AsQueue, body: impl AsRef<[u8]>) -> Self {
        self.put_with(queue, body, PutOptions::default())
    }

    /// Like [`put`](Self::put), with options: a delay, or no logging of the bytes to disk.
    #[inline]
    pub fn put_with(
        mut self,
        queue: impl AsQueue,
        body: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Self {
        let how = PutSettings {
            unit_of_work: self.unit_of_work,
            ..options.0
        };
        let result = queue
            .as_queue()
            .and_then(|queue| self.unit.put(&queue, body.as_ref(), how));
        self.keep_first_error(result)
    }

    /// Deletes a locked message.
    #[inline]
    pub fn finish(mut self, message: Locked<'c>) -> Self {
        self.unit_of_work = Some(message.message().unit_of_work);
        let result = self
            .take_lock(message)
            .and_then(|lock| self.unit.delete(lock));
        self.keep_first_error(result)
    }

    /// Moves a locked message to the back of a queue, without copying it.
    pub fn move_to(mut self, message: Locked<'c>, queue: impl AsQueue) -> Self {
        let result = queue
            .as_queue()
            .and_then(|queue| self.unit.move_to(self.take_lock(message)?, &queue));
        self.keep_first_error(result)
    }

    /// Makes all the changes. When this returns, the changes survive a crash.
    ///
    /// # Errors
    ///
    /// Fails as [`Client::put_with`] does for any of the puts, with [`Error::LockLost`] if a message
    /// is no longer locked by this client, and with [`Error::Invalid`] if there are too many changes.
    /// Nothing has changed then, unless the error is [`Error::OutcomeUnknown`].
    #[inline]
    pub fn commit(mut self) -> Result<(), Error> {
        self.commit_in_place()
    }

    /// Like [`commit`](Self::commit), but a refused batch comes back with its messages still
    /// locked. After [`Error::Full`] the batch can be tried again.
    ///
    /// # Errors
    ///
    /// Fails as [`commit`](Self::commit) does.
    pub fn try_commit(mut self) -> Result<(), (Box<Self>, Error)> {
        self.commit_in_place()
            .map_err(|error| (Box::new(self), error))
    }

    /// Makes all the changes, and returns without waiting for the disk. Many commits can then share
    /// one flush. No reader gets a message of the batch before the message is on disk.
    ///
    /// A client has at most [`COMMITS_IN_FLIGHT`](crate::limits::COMMITS_IN_FLIGHT) commits that
    /// are not on disk. At that limit, this call first waits for a flush.
    ///
    /// ```no_run
    /// # fn main() -> Result<(), sharedq_client::Error> {
    /// let client = sharedq_client::connect()?;
    /// let first = client.batch().put("jobs", "one").commit_later()?;
    /// let second = client.batch().put("jobs", "two").commit_later()?;
    /// first.wait()?; // flushes both
    /// second.wait()?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`commit`](Self::commit) does.
    pub fn commit_later(mut self) -> Result<PendingCommit<'c>, Error> {
        if let Some(first_error) = self.first_error.take() {
            return Err(first_error);
        }
        let client = self.client;
        let ticket = if self.unit.is_empty() {
            CommitTicket::durable(CommitOutcome::Committed)
        } else {
            client.session.borrow_mut().commit_later(&mut self.unit)?
        };
        self.unit.clear();
        Ok(PendingCommit { client, ticket })
    }

    /// Drops the changes, and leaves the messages locked. This is for a caller that has kept copies
    /// of the messages that it [attached](Client::attach).
    pub fn detach(mut self) {
        self.unit.clear();
    }

    #[inline]
    fn commit_in_place(&mut self) -> Result<(), Error> {
        if let Some(first_error) = &self.first_error {
            return Err(first_error.clone());
        }
        if !self.unit.is_empty() {
            self.client
                .session
                .borrow_mut()
                .commit(&mut self.unit, Acknowledge::WhenDurable)?;
            self.unit.clear();
        }
        Ok(())
    }

    #[inline]
    fn take_lock(&self, message: Locked<'c>) -> Result<MessageLock, Error> {
        if std::ptr::eq(message.client, self.client) {
            return Ok(message.into_lock());
        }
        let text = "a batch cannot finish a message that another client has read\n  \
                    help: use that client's batch";
        Err(Error::Invalid(text.into()))
    }

    #[inline]
    fn keep_first_error(mut self, result: Result<(), Error>) -> Self {
        if let Err(error) = result {
            self.first_error.get_or_insert(error);
        }
        self
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.unit.consumed().is_empty() {
            release_on_drop(self.client, self.unit.consumed());
        }
        // The client uses the unit's buffers again.
        if let Ok(mut spare) = self.client.spare_unit.try_borrow_mut() {
            std::mem::swap(&mut *spare, &mut self.unit);
        }
    }
}
