//! Reading messages. A message that is read stays on its queue, locked, until it is finished.
//!
//! To *finish* a message is to delete it in a commit. The *group* is the running copy of sharedq
//! that has the queues.

use cqs_agent::limits::REUSED_BODY_BYTES;
use cqs_agent::{
    Error, Interest, Message, MessageLock, QueueName, ReadRequest, ReadSource, Release,
};

use crate::client::Client;
use crate::options::{AsQueue, Wait};

impl Client {
    /// Locks the first message of a queue. `None` means that the wait ended without a message.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] for a bad queue name, or if the client already has
    /// [the most](crate::limits) locked messages that it may.
    #[inline]
    pub fn read(&self, queue: impl AsQueue, wait: Wait) -> Result<Option<Locked<'_>>, Error> {
        self.read_one(ReadSource::Queue(queue.as_queue()?), wait)
    }

    /// Locks the first message of whichever of `queues` has one. The queues take turns.
    ///
    /// # Errors
    ///
    /// Fails as [`read`](Self::read) does, and with [`Error::Invalid`] for over 65,536 queues.
    pub fn read_any(
        &self,
        queues: &[impl AsQueue],
        wait: Wait,
    ) -> Result<Option<Locked<'_>>, Error> {
        let mut interests = Vec::with_capacity(queues.len());
        for queue in queues {
            interests.push(Interest::from(queue.as_queue()?));
        }
        self.session.borrow_mut().set_interests(&interests)?;
        self.read_one(ReadSource::Interests, wait)
    }

    /// Locks up to `count` messages, and waits only for the first. One call returns at most
    /// [`READ_MESSAGES`](crate::limits::READ_MESSAGES) messages, and stops early once they have
    /// [`READ_BYTES`](crate::limits::READ_BYTES).
    ///
    /// # Errors
    ///
    /// Fails as [`read`](Self::read) does.
    pub fn read_many(
        &self,
        queue: impl AsQueue,
        count: usize,
        wait: Wait,
    ) -> Result<Vec<Locked<'_>>, Error> {
        let read = ReadRequest {
            source: ReadSource::Queue(queue.as_queue()?),
            count,
            wait: wait.duration(),
        };
        if count == 0 {
            return Ok(Vec::new());
        }
        let mut messages = self.read_buffer.borrow_mut();
        messages.clear();
        self.session.borrow_mut().read(&read, &mut messages)?;
        let locked = messages.drain(..).map(|message| Locked::new(self, message));
        Ok(locked.collect())
    }

    #[inline]
    fn read_one(&self, source: ReadSource, wait: Wait) -> Result<Option<Locked<'_>>, Error> {
        let read = ReadRequest {
            source,
            count: 1,
            wait: wait.duration(),
        };
        let mut messages = self.read_buffer.borrow_mut();
        messages.clear();
        self.session.borrow_mut().read(&read, &mut messages)?;
        Ok(messages.pop().map(|message| Locked::new(self, message)))
    }

    /// Takes back a message that this client has [detached](Locked::detach). For any other message,
    /// the commit that finishes it fails with [`Error::LockLost`].
    pub fn attach(&self, message: Message) -> Locked<'_> {
        Locked::new(self, message)
    }
}

/// A message that has been read, and that only this client can finish.
///
/// Dropping it returns the message to the front of its queue. If the thread is panicking, or the
/// process dies, that counts as a failure, as [`retry`](Self::retry) does.
#[must_use = "a message that is dropped goes back to its queue"]
pub struct Locked<'c> {
    pub(crate) client: &'c Client,
    message: Message,
    /// Whether the lock has been passed on, so that dropping this value must not release it.
    is_lock_passed_on: bool,
}

impl<'c> Locked<'c> {
    #[inline]
    fn new(client: &'c Client, message: Message) -> Self {
        Self {
            client,
            message,
            is_lock_passed_on: false,
        }
    }

    /// The message's bytes.
    #[inline]
    pub fn body(&self) -> &[u8] {
        &self.message.body
    }

    /// The message's id, which is unique in the group for ever, and the same at each delivery.
    pub fn id(&self) -> u64 {
        self.message.id
    }

    /// The queue that the message came from.
    pub fn queue(&self) -> &QueueName {
        &self.message.queue
    }

    /// How often the message has been read, this time included.
    pub fn deliveries(&self) -> u32 {
        self.message.deliveries
    }

    /// The message with all its fields.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// Returns the message to the front of its queue.
    ///
    /// # Errors
    ///
    /// Fails if the group cannot be reached. Dropping the message would hide that error.
    pub fn unlock(self) -> Result<(), Error> {
        self.release(Release::Unlock)?;
        Ok(())
    }

    /// Counts a failure, and has the message tried again as the client's
    /// [`RetryPolicy`](crate::RetryPolicy) says. Returns false if that was the last attempt, and
    /// the message is now suspended: set aside until someone requeues it.
    ///
    /// # Errors
    ///
    /// Fails if the group cannot be reached.
    pub fn retry(self) -> Result<bool, Error> {
        let suspended_count = self.release(Release::Fail)?;
        Ok(suspended_count == 0)
    }

    /// Gives the message back without counting a failure, and lets later messages go first for two
    /// seconds. If the client's back-off is zero, this is the same as [`unlock`](Self::unlock).
    ///
    /// # Errors
    ///
    /// Fails if the group cannot be reached.
    pub fn postpone(self) -> Result<(), Error> {
        let client = self.client;
        let lock = self.into_lock();
        client.session.borrow_mut().postpone(lock)
    }

    /// Keeps the message locked without borrowing the client, until [`Client::attach`] takes it
    /// back or the client is dropped.
    pub fn detach(mut self) -> Message {
        self.is_lock_passed_on = true;
        // A field cannot be moved out of a type with a destructor. Only the body is costly to copy.
        let body = std::mem::take(&mut self.message.body);
        let mut message = self.message.clone();
        message.body = body;
        message
    }

    /// Returns how many messages were suspended, which is 0 or 1.
    fn release(self, how: Release) -> Result<u64, Error> {
        let client = self.client;
        let lock = self.into_lock();
        client.session.borrow_mut().release(&[lock], how)
    }

    /// Passes the lock to the caller, who must commit or release it.
    #[inline]
    pub(crate) fn into_lock(mut self) -> MessageLock {
        self.is_lock_passed_on = true;
        self.message.lock()
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_lock_passed_on {
            release_on_drop(self.client, &[self.message.lock()]);
        }
        if self.message.body.capacity() >= REUSED_BODY_BYTES
            && let Ok(mut session) = self.client.session.try_borrow_mut()
        {
            session.reuse_body(std::mem::take(&mut self.message.body));
        }
    }
}

/// Releases locks from a destructor. If that fails, they are released when the client is dropped.
#[cold]
pub(crate) fn release_on_drop(client: &Client, locks: &[MessageLock]) {
    let how = if std::thread::panicking() {
        Release::Fail
    } else {
        Release::Unlock
    };
    if let Ok(mut session) = client.session.try_borrow_mut() {
        let _ = session.release(locks, how);
    }
}

impl std::fmt::Debug for Locked<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.message.fmt(formatter)
    }
}
