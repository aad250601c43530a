//! A unit of work: puts, deletes and moves that commit together or not at all.
//!
//! A unit can also store numbers under keys. Such a stored value changes in the same commit as the
//! messages, so it can serve as a sequence guard, which refuses a commit that repeats earlier work.
//!
//! IBM also says "unit of work" for a chain of messages: one message, and all that come of it over
//! any number of commits. The fields that are named `unit_of_work` hold the id of such a chain, and
//! have nothing to do with the type `UnitOfWork`.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use bincode::{Decode, Encode};
use cf_emulator::ValueKey;
use sha2::{Digest, Sha256};
use sharedq_group::now_ms;

use super::ids::MessageId;
use super::message::MessageLock;
use super::queue_kind::QueueKind;
use super::queue_name::QueueName;
use super::record::{Operation, PutFlags, PutOp, StoreValueOp};
use crate::error::Error;
use crate::limits::{
    ENTRY_BYTES, MESSAGE_BYTES, PREFIX_BYTES, UNIT_INLINE_BYTES, UNIT_OPERATIONS, capped_ms,
    check_time,
};

/// A threshold that no stored value reaches, for an operation that must not refuse its commit.
const NEVER_REFUSE: u64 = u64::MAX;

/// How a message is put. The default is an ordinary put that begins a new chain of messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PutSettings {
    /// How long the message stays out of its queue. The message then joins at the back.
    pub delay: Duration,
    /// Leaves the message's bytes out of the log, and does not wait for the disk. Such a message
    /// survives the death of every process, but not the loss of the shared memory.
    pub is_nonrecoverable: bool,
    /// Hands the message straight to a waiting reader of the same system (transaction manager), if
    /// the queue is empty.
    pub prefers_local: bool,
    /// The chain of messages that this message continues: the `unit_of_work` id of the message
    /// whose processing led to this put. The id does not name a commit. With `None`, the message
    /// begins a chain, under its own id.
    pub unit_of_work: Option<u64>,
}

impl PutSettings {
    #[inline]
    fn flags(&self) -> PutFlags {
        let mut flags = PutFlags::default();
        if self.is_nonrecoverable {
            flags.insert(PutFlags::NONRECOVERABLE);
        }
        if self.prefers_local {
            flags.insert(PutFlags::PREFER_LOCAL);
        }
        flags
    }
}

/// When a commit returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Acknowledge {
    /// Once the commit is as safe as the durability setting promises.
    WhenDurable,
    /// Without waiting for the disk. Use this only if the caller tells nobody of the commit.
    /// Whoever reads one of the commit's messages still waits for the flush.
    WhenApplied,
}

/// What a commit did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum CommitOutcome {
    /// The commit made all its changes.
    Committed,
    /// The commit changed nothing, because a sequence guard shows that the work was done before.
    Duplicate {
        /// The key of the sequence guard.
        key: ValueKey,
        /// The number that is stored under the key.
        value: u64,
    },
}

/// The part of a long message that does not fit in the commit's own record. The session stages
/// this part, which means that it sends the bytes in pieces before the commit.
#[derive(Debug)]
pub(crate) struct Remainder {
    /// Where the message's put starts in [`UnitOfWork::operations`].
    pub(crate) put_offset: usize,
    pub(crate) flags: PutFlags,
    /// Where the bytes are in [`UnitOfWork::remainder_bytes`].
    pub(crate) range: Range<usize>,
}

/// The changes of one commit, collected and not yet committed. A unit can be cleared and used
/// again. A message's `unit_of_work` id is another thing: it marks a chain of messages, which can
/// span many commits.
#[derive(Debug, Default)]
pub struct UnitOfWork {
    /// The operations, already encoded as the log will hold them.
    pub(crate) operations: Vec<u8>,
    pub(crate) remainders: Vec<Remainder>,
    /// The bytes of all the remainders. One buffer that is used again saves mapping new pages.
    pub(crate) remainder_bytes: Vec<u8>,
    pub(crate) consumed: Vec<MessageLock>,
    operation_count: usize,
    /// How many message bytes are in `operations`.
    inline_bytes: usize,
}

impl UnitOfWork {
    /// How many operations the unit has.
    pub fn len(&self) -> usize {
        self.operation_count
    }

    /// Whether the unit has no operations.
    pub fn is_empty(&self) -> bool {
        self.operation_count == 0
    }

    /// The locked messages that the unit deletes or moves.
    pub fn consumed(&self) -> &[MessageLock] {
        &self.consumed
    }

    /// Removes all operations.
    #[inline]
    pub fn clear(&mut self) {
        self.operations.clear();
        self.remainders.clear();
        self.remainder_bytes.clear();
        self.remainder_bytes.shrink_to(MESSAGE_BYTES);
        self.consumed.clear();
        self.operation_count = 0;
        self.inline_bytes = 0;
    }

    /// Adds a message to the back of `queue`.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] if `body` is over the limit. [`Error::Invalid`] if `queue` is a staging
    /// queue (one for parts of long messages), the delay is over ten years, or the unit has
    /// [`UNIT_OPERATIONS`] operations already.
    #[inline]
    pub fn put(
        &mut self,
        queue: &QueueName,
        body: &[u8],
        settings: PutSettings,
    ) -> Result<(), Error> {
        check_length(queue, body.len())?;
        queue.ensure_not_staging()?;
        let is_delayed = !settings.delay.is_zero();
        if is_delayed {
            check_time("a delay", settings.delay)?;
        }
        let inline_room = ENTRY_BYTES.min(UNIT_INLINE_BYTES - self.inline_bytes);
        let (head, rest) = body.split_at(body.len().min(inline_room));
        let flags = settings.flags();
        let put_ms = now_ms();
        let put_offset = self.operations.len();
        self.add(Operation::Put(PutOp {
            queue: queue.as_bytes(),
            flags,
            len: body.len() as u32,
            checksum: shm_layout::checksum(body),
            put_ms,
            origin: settings.unit_of_work.map(MessageId),
            delayed_until_ms: is_delayed.then(|| put_ms + capped_ms(settings.delay)),
            staged_id: None,
            head,
        }))?;
        self.inline_bytes += head.len();
        debug_assert!(
            self.inline_bytes <= UNIT_INLINE_BYTES,
            "a unit must fit in one log record"
        );
        if !rest.is_empty() {
            let start = self.remainder_bytes.len();
            self.remainder_bytes.extend_from_slice(rest);
            self.remainders.push(Remainder {
                put_offset,
                flags: flags.of_body(),
                range: start..start + rest.len(),
            });
        }
        Ok(())
    }

    /// Deletes a locked message.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the unit has [`UNIT_OPERATIONS`] operations already.
    #[inline]
    pub fn delete(&mut self, lock: MessageLock) -> Result<(), Error> {
        self.consumed.push(lock);
        self.add(Operation::Delete {
            id: lock.id,
            delivery: lock.delivery,
        })
    }

    /// Moves a locked message to the back of `queue`, and resets its count of failures.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if `queue` is a staging queue, or the unit is full.
    pub fn move_to(&mut self, lock: MessageLock, queue: &QueueName) -> Result<(), Error> {
        self.consumed.push(lock);
        queue.ensure_not_staging()?;
        self.add(Operation::Move {
            id: lock.id,
            delivery: lock.delivery,
            failures: 0,
            queue: queue.as_bytes(),
        })
    }

    /// Adds a sequence guard. The unit commits only if the value under `key` is below all of
    /// `numbers`, and the commit stores the last of them for the time `retention`. A key without a
    /// value counts as 0.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if `retention` is over ten years, or the unit is full.
    pub fn guard_sequence(
        &mut self,
        key: &ValueKey,
        numbers: RangeInclusive<u64>,
        retention: Duration,
    ) -> Result<(), Error> {
        self.add(Operation::StoreValue(StoreValueOp {
            key,
            refuse_from: *numbers.start(),
            value: *numbers.end(),
            expires_ms: Some(expiry_ms_after(retention)?),
            charged_queue: None,
        }))
    }

    /// Makes the unit commit only if `queue` has not seen the idempotency key `key`. The commit
    /// stores the key for the time `retention`. A queue's keys have a limited share of the room.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if `retention` is over ten years, or the unit is full.
    pub fn use_idempotency_key(
        &mut self,
        queue: &QueueName,
        key: &[u8],
        retention: Duration,
    ) -> Result<(), Error> {
        let expires_ms = expiry_ms_after(retention)?;
        self.add(Operation::StoreValue(StoreValueOp {
            key: &idempotency_key(queue, key),
            refuse_from: 1,
            value: 1,
            expires_ms: Some(expires_ms),
            charged_queue: Some(queue.as_bytes()),
        }))
    }

    /// Stores `value` under `key` for the time `retention`, in place of any earlier value.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if `retention` is over ten years, or the unit is full.
    pub fn store_value(
        &mut self,
        key: &ValueKey,
        value: u64,
        retention: Duration,
    ) -> Result<(), Error> {
        self.add(Operation::StoreValue(StoreValueOp {
            key,
            refuse_from: NEVER_REFUSE,
            value: value.min(NEVER_REFUSE - 1),
            expires_ms: Some(expiry_ms_after(retention)?),
            charged_queue: None,
        }))
    }

    /// Deletes the value that is stored under `key`.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the unit has [`UNIT_OPERATIONS`] operations already.
    pub fn delete_value(&mut self, key: &ValueKey) -> Result<(), Error> {
        self.add(Operation::StoreValue(StoreValueOp {
            key,
            refuse_from: NEVER_REFUSE,
            value: 0,
            expires_ms: None,
            charged_queue: None,
        }))
    }

    #[inline(always)]
    fn add(&mut self, operation: Operation<'_>) -> Result<(), Error> {
        if self.operation_count == UNIT_OPERATIONS {
            return Err(Error::Invalid(format!(
                "a unit of work cannot have more than {UNIT_OPERATIONS} operations\n  \
                 help: commit in smaller batches"
            )));
        }
        operation.write_to(&mut self.operations);
        self.operation_count += 1;
        Ok(())
    }
}

fn expiry_ms_after(retention: Duration) -> Result<u64, Error> {
    check_time("a key's memory", retention)?;
    Ok(now_ms() + capped_ms(retention))
}

/// Fails if a message of `len` bytes is too long for `queue`. The transaction manager's queues
/// allow extra bytes, for the prefix that it adds to each message.
#[inline]
pub(crate) fn check_length(queue: &QueueName, len: usize) -> Result<(), Error> {
    if len <= MESSAGE_BYTES {
        return Ok(());
    }
    if queue.kind() != QueueKind::Plain && len <= MESSAGE_BYTES + PREFIX_BYTES {
        return Ok(());
    }
    Err(Error::TooLarge { len: len as u64 })
}

/// The key under which a user's idempotency key is stored. Each queue has its own keys.
pub fn idempotency_key(queue: &QueueName, key: &[u8]) -> ValueKey {
    let digest = Sha256::new()
        .chain_update(queue.key())
        .chain_update(key)
        .finalize();
    // A `ValueKey` is shorter than the digest, and takes its first bytes.
    std::array::from_fn(|index| digest[index])
}
