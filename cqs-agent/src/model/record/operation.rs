//! The operations that log records and checkpoints hold, as Rust values.
//!
//! An operation borrows its queue name and its data from the bytes that it was decoded from. All
//! times are in milliseconds since 1970. A *system* is a transaction manager, and its name is
//! padded with blanks. A *connector* is one connection to the *structure*, the shared memory of the
//! queues.

use cf_emulator::{MessageMetadata, Run, ValueKey};

use super::format::{LogEvent, PutFlags, ReadFlags, TERMS_WORDS, code};
use crate::model::ids::{LogPosition, MessageId};

/// One change to the queues, or one event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation<'a> {
    /// Adds a message.
    Put(PutOp<'a>),
    /// Stores a piece of a long message, ahead of the put that uses the piece.
    Stage {
        /// The staged data to extend. The first piece has `None`, and its position becomes the id.
        id: Option<MessageId>,
        flags: PutFlags,
        bytes: &'a [u8],
    },
    /// Discards staged data that no put has used.
    Unstage { id: MessageId },
    /// Locks a message for a reader.
    Read {
        id: MessageId,
        connector_id: u32,
        flags: ReadFlags,
        /// When the lock times out, if it ever does.
        until_ms: Option<u64>,
    },
    /// Deletes a message. `delivery` is how often the message had been read.
    Delete { id: MessageId, delivery: u32 },
    /// Moves a message to the back of `queue`, and sets its count of failures.
    Move {
        id: MessageId,
        delivery: u32,
        failures: u32,
        queue: &'a [u8],
    },
    /// Ends a message's lock or delay, and sets its count of failures.
    Release {
        id: MessageId,
        failures: u32,
        new_state: LoggedState,
        /// Whether the message joins the back of its queue. Otherwise it keeps its position.
        to_back: bool,
    },
    /// Deletes every message of a queue.
    Purge { queue: &'a [u8] },
    /// Stores or deletes a number under a key.
    StoreValue(StoreValueOp<'a>),
    /// Records the terms on which a connector takes its locks.
    ReaderTerms(ReaderTermsOp),
    /// Describes a whole message. Only checkpoints and spill files hold this operation.
    Restore {
        metadata: MessageMetadata,
        state: LoggedState,
        queue: &'a [u8],
        body: &'a [u8],
    },
    /// Moves ready messages out of memory, to a part of a spill file that is on disk already. In a
    /// checkpoint, this only describes a run of messages that are in such a file.
    Spill {
        queue: &'a [u8],
        run: Run,
        /// Whether `run` lengthens the run before it in its file.
        is_joined: bool,
        /// The ids of the messages, of 8 bytes each.
        ids: &'a [u8],
    },
    /// Brings one record of a spill file back into memory.
    Fetch {
        queue: &'a [u8],
        /// The messages of that record.
        taken: Run,
        /// The part of their run that comes before them and stays on disk. It is usually empty.
        skipped: Run,
    },
    /// Records an event, with a text for people to read.
    Event { event: LogEvent, text: &'a [u8] },
}

/// The state of a message, as far as the log knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoggedState {
    /// A read can get the message.
    Ready,
    /// A reader has the message.
    Locked {
        connector_id: u32,
        /// The system that the reader works for.
        system: [u8; 8],
        /// Whether the message becomes `Held` if the reader dies.
        is_held_on_death: bool,
        /// When the lock times out, if it ever does.
        until_ms: Option<u64>,
    },
    /// The message becomes ready at a later time.
    Delayed { until_ms: u64 },
    /// The reader has died, and the message stays locked until `system` decides what to do.
    Held { system: [u8; 8] },
}

/// A new message. The position of the operation becomes the message's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PutOp<'a> {
    pub(crate) queue: &'a [u8],
    pub(crate) flags: PutFlags,
    /// The length of the whole message, staged data included.
    pub(crate) len: u32,
    /// The checksum of the whole message.
    pub(crate) checksum: u32,
    pub(crate) put_ms: u64,
    /// The first message of the chain of messages that this one continues (IBM: its unit of work).
    /// With `None`, this message begins a chain.
    pub(crate) origin: Option<MessageId>,
    /// When the message becomes ready. With `None`, it is ready at once.
    pub(crate) delayed_until_ms: Option<u64>,
    /// The staged data that follows `head`, if `head` is not the whole message.
    pub(crate) staged_id: Option<MessageId>,
    /// The first bytes of the message.
    pub(crate) head: &'a [u8],
}

/// Stores a number under a key, in the same commit as the messages.
///
/// With a `refuse_from` that the number can reach, the stored value is a sequence guard: it makes a
/// commit fail that repeats earlier work. `sharedq log` shows this operation as "mark".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StoreValueOp<'a> {
    pub(crate) key: &'a ValueKey,
    /// The commit is refused if the value that is already stored is this high or higher. A recovery
    /// does not check this again.
    pub(crate) refuse_from: u64,
    pub(crate) value: u64,
    /// When the value expires. `None` deletes the value at once.
    pub(crate) expires_ms: Option<u64>,
    /// For an idempotency key: the queue whose share of the structure the key takes up.
    pub(crate) charged_queue: Option<&'a [u8]>,
}

/// The terms on which a connector takes its locks, such as its retry policy. They are logged before
/// the connector's first read, so that a recovery can restore its locks on the same terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReaderTermsOp {
    pub(crate) connector_id: u32,
    /// The structure's incarnation when the terms were logged. The terms name a process, so they
    /// mean nothing after a reboot, which changes the incarnation.
    pub(crate) incarnation: u64,
    /// The terms, encoded as the structure keeps them.
    pub(crate) terms: [u64; TERMS_WORDS],
}

impl Operation<'_> {
    /// The operation's first byte, which `sharedq log` shows as the record type.
    pub(crate) fn code(&self) -> u8 {
        match self {
            Self::Put(_) => code::PUT,
            Self::Stage { .. } => code::STAGE,
            Self::Unstage { .. } => code::UNSTAGE,
            Self::Read { .. } => code::READ,
            Self::Delete { .. } => code::DELETE,
            Self::Move { .. } => code::MOVE,
            Self::Release { .. } => code::RELEASE,
            Self::Purge { .. } => code::PURGE,
            Self::StoreValue(_) => code::STORE_VALUE,
            Self::ReaderTerms(_) => code::READER_TERMS,
            Self::Restore { .. } => code::RESTORE,
            Self::Spill { .. } => code::SPILL,
            Self::Fetch { .. } => code::FETCH,
            Self::Event { event, .. } => *event as u8,
        }
    }
}

impl PutOp<'_> {
    /// The metadata of the new message, if this operation is logged at `position`.
    #[inline]
    pub(crate) fn metadata(&self, position: LogPosition) -> MessageMetadata {
        let id = MessageId::created_at(position);
        MessageMetadata {
            id: id.get(),
            order: position.get(),
            origin: self.origin.unwrap_or(id).get(),
            put_ms: self.put_ms,
            len: self.len,
            checksum: self.checksum,
            deliveries: 0,
            failures: 0,
            flags: self.flags.of_body().0.into(),
        }
    }

    /// The state in which the new message starts.
    #[inline]
    pub(crate) fn initial_state(&self) -> LoggedState {
        match self.delayed_until_ms {
            Some(until_ms) => LoggedState::Delayed { until_ms },
            None => LoggedState::Ready,
        }
    }
}
