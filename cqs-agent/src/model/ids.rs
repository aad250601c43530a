//! Positions in the log, and the message ids that are derived from them.
//!
//! Both types wrap a `u64`, and are stored and sent exactly as that number is.

use std::fmt;

use bincode::{Decode, Encode};
use cf_emulator::MessageMetadata;

/// A byte offset in the log. Positions only grow, even across restarts and rebuilds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[repr(transparent)]
pub(crate) struct LogPosition(pub(crate) u64);

impl LogPosition {
    /// The very beginning of the log.
    pub(crate) const START: Self = Self(0);

    /// The position as the number that `cf-emulator` uses.
    #[inline]
    pub(crate) fn get(self) -> u64 {
        self.0
    }
}

impl fmt::LowerHex for LogPosition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::LowerHex::fmt(&self.0, formatter)
    }
}

/// Names a message for ever. The staged pieces of a long message, which are sent ahead of its
/// commit, also have an id of this type, until the message is committed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[repr(transparent)]
pub(crate) struct MessageId(pub(crate) u64);

impl MessageId {
    /// The id of the message that the operation at `position` creates.
    #[inline]
    pub(crate) fn created_at(position: LogPosition) -> Self {
        Self(position.get())
    }

    /// The id of the message that `metadata` describes.
    #[inline]
    pub(crate) fn of(metadata: &MessageMetadata) -> Self {
        Self(metadata.id)
    }

    /// Decodes an id that may be absent. No message has the id 0, so 0 stands for `None`.
    #[inline]
    pub(crate) fn decode_optional(word: u64) -> Option<Self> {
        (word != 0).then_some(Self(word))
    }

    /// The reverse of [`decode_optional`](Self::decode_optional).
    #[inline]
    pub(crate) fn encode_optional(id: Option<Self>) -> u64 {
        id.map_or(0, Self::get)
    }

    /// The id as the number that `cf-emulator` and the public API use.
    #[inline]
    pub(crate) fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Debug for MessageId {
    /// Shows the bare number, as the public types show an id.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, formatter)
    }
}
