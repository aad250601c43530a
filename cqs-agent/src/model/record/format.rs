//! The sizes, codes and flags with which operations are stored in the log and in checkpoints.
//! Existing files hold these numbers, so none of them may change.
//!
//! A *system* is the transaction manager that a connection works for. To *stage* a piece of a long
//! message is to store it ahead of the commit.

use bincode::{Decode, Encode};

use crate::model::ids::LogPosition;

/// The size of the header that starts each operation.
pub(super) const HEADER_BYTES: usize = 8;

/// The size of each of the words that follow the header.
pub(super) const WORD_BYTES: usize = 8;

/// How many words describe the terms, such as the retry policy, on which a connection takes its
/// locks.
pub(super) const TERMS_WORDS: usize = 8;

/// The first byte of each operation that is not a [`LogEvent`]. Where IBM has a log record type for
/// the same thing, the code is that type.
pub(super) mod code {
    /// A connect event has the same code. Only the reader's terms have words.
    pub(crate) const READER_TERMS: u8 = super::LogEvent::Connect as u8;
    pub(crate) const UNSTAGE: u8 = 0x05;
    pub(crate) const STAGE: u8 = 0x06;
    pub(crate) const PUT: u8 = 0x07;
    pub(crate) const READ: u8 = 0x08;
    pub(crate) const RELEASE: u8 = 0x09;
    pub(crate) const MOVE: u8 = 0x0B;
    pub(crate) const PURGE: u8 = 0x0C;
    pub(crate) const DELETE: u8 = 0x0D;
    pub(crate) const STORE_VALUE: u8 = 0x0E;
    pub(crate) const RESTORE: u8 = 0x41;
    pub(crate) const SPILL: u8 = 0x45;
    pub(crate) const FETCH: u8 = 0x46;
}

/// The numbers that tell which state a message is in.
pub(super) mod state_tag {
    pub(crate) const READY: u32 = 0;
    pub(crate) const LOCKED: u32 = 1;
    pub(crate) const LOCKED_AND_HELD_ON_DEATH: u32 = 2;
    pub(crate) const DELAYED: u32 = 3;
    pub(crate) const HELD: u32 = 4;
}

/// Something that is logged for people to read, and changes no message. Each number is the code of
/// the event's operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogEvent {
    Connect = 0x03,
    Disconnect = 0x04,
    Shutdown = 0x10,
    SystemCheckpoint = 0x32,
    StructureCheckpoint = 0x42,
    Overflow = 0x44,
    Statistics = 0x60,
}

impl LogEvent {
    const ALL: [Self; 7] = [
        Self::Connect,
        Self::Disconnect,
        Self::Shutdown,
        Self::SystemCheckpoint,
        Self::StructureCheckpoint,
        Self::Overflow,
        Self::Statistics,
    ];

    pub(super) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&event| event as u8 == code)
    }
}

/// The flags of a put, and of a staged piece of a long message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct PutFlags(pub(super) u8);

impl PutFlags {
    /// The message's bytes are left out of the log.
    pub(crate) const NONRECOVERABLE: Self = Self(cf_emulator::NONRECOVERABLE as u8);

    /// The message goes straight to a waiting reader of the same system, if there is such a reader.
    pub(crate) const PREFER_LOCAL: Self = Self(2);

    #[inline]
    pub(crate) fn insert(&mut self, flag: Self) {
        self.0 |= flag.0;
    }

    #[inline]
    pub(crate) fn is_recoverable(self) -> bool {
        self.0 & Self::NONRECOVERABLE.0 == 0
    }

    #[inline]
    pub(crate) fn prefers_local(self) -> bool {
        self.0 & Self::PREFER_LOCAL.0 != 0
    }

    /// The flags that describe the message's bytes. Only these are kept after the put, and only
    /// these go with a staged piece.
    #[inline]
    pub(crate) fn of_body(self) -> Self {
        Self(self.0 & Self::NONRECOVERABLE.0)
    }
}

/// The flags of a read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReadFlags(pub(super) u8);

impl ReadFlags {
    /// If the reader dies, the message stays locked for the reader's system.
    pub(crate) const HELD_ON_DEATH: Self = Self(1);

    /// The lock only passes to a new connection of the same session, so no delivery is counted.
    pub(crate) const ADOPTED: Self = Self(2);

    #[inline]
    pub(crate) fn insert(&mut self, flag: Self) {
        self.0 |= flag.0;
    }

    #[inline]
    pub(crate) fn contains(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

/// Two 32-bit numbers that are stored in one word.
#[derive(Clone, Copy)]
pub(super) struct Halves {
    pub(super) low: u32,
    pub(super) high: u32,
}

impl Halves {
    #[inline]
    pub(super) fn split(word: u64) -> Self {
        Self {
            low: word as u32,
            high: (word >> 32) as u32,
        }
    }

    #[inline]
    pub(super) fn join(low: u32, high: u32) -> u64 {
        u64::from(low) | (u64::from(high) << 32)
    }
}

/// The position that stands for operation number `index` of the record at `record_position`. It
/// serves as a new message's id, and as the rank (the sort key) of a message that joins the back of
/// a queue.
///
/// The result is not the operation's exact offset, but it lies within the record. It is therefore
/// unique, and the operation is on disk once the log has been flushed up to it.
#[inline]
pub(crate) fn operation_position(record_position: LogPosition, index: usize) -> LogPosition {
    LogPosition(record_position.get() + ((index + 1) * HEADER_BYTES) as u64)
}
