//! The two stages of a structure's memory: compact, and then expanded.
//!
//! A structure is the shared memory of the queues. Most of its log buffer and of its undo journal
//! is needed only under load, so a new structure is *compact*: only their first parts have memory.
//! The facility, the process that provides the memory, *expands* the structure once it has some
//! use, and before it grows in any other way. A structure never becomes compact again.

use std::sync::atomic::Ordering;

use shm_layout::Word;

use super::mapping::Structure;
use crate::error::{Error, Shortage};
use crate::geometry::COMPACT_LOG_BYTES;
use crate::purpose::Purpose;

/// The facility expands a structure, without being asked, once it has logged this much.
const EARLY_EXPANSION_BYTES: u64 = 64 << 10;

/// A compact structure takes new messages until it has logged this much. The rest of its buffer is
/// enough to consume them all, should the memory for the expansion be lacking.
const COMPACT_PRODUCE_BYTES: u64 = 192 << 10;

/// A compact structure logs reads and moves up to here.
const COMPACT_BOOKKEEPING_BYTES: u64 = 320 << 10;

/// A compact structure's journal has room for a commit of this many puts.
const COMPACT_PUTS: u32 = 600;

/// How the last attempt to expand a structure has ended. Before any attempt, its word holds 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expansion {
    /// The memory was lacking.
    Refused = 1,
    /// The value is arbitrary, so that a damaged word seldom passes for it.
    Done = 0x4558_5044,
}

impl Structure {
    #[inline]
    pub(crate) fn is_expanded(&self) -> bool {
        // Pairs with the store in `set_expansion`, which follows the reservation of the memory.
        self.header.published.expansion.load(Ordering::Acquire) == Expansion::Done as u32
    }

    pub(crate) fn is_expansion_refused(&self) -> bool {
        self.header.published.expansion.load(Ordering::Relaxed) == Expansion::Refused as u32
    }

    pub(crate) fn set_expansion(&self, expansion: Expansion) {
        self.header
            .published
            .expansion
            .store(expansion as u32, Ordering::Release);
    }

    /// Whether a compact structure should be expanded now.
    pub(crate) fn wants_expansion(&self) -> bool {
        self.header
            .requests
            .is_expansion_wanted
            .load(Ordering::Relaxed)
            != 0
            || self.header.guarded.log_tail.get() % self.settings.log_bytes > EARLY_EXPANSION_BYTES
    }

    /// Whether the log buffer has memory for a record of `purpose` that ends at the position `end`.
    #[inline]
    pub(crate) fn has_buffer_for(&self, end: u64, purpose: Purpose) -> bool {
        if self.is_expanded() {
            return true;
        }
        let limit = match purpose {
            Purpose::Produce | Purpose::Forward | Purpose::Fetch => COMPACT_PRODUCE_BYTES,
            Purpose::Bookkeeping | Purpose::Rearrange => COMPACT_BOOKKEEPING_BYTES,
            Purpose::Release | Purpose::Consume => COMPACT_LOG_BYTES,
        };
        // A new structure's log starts at the beginning of a file, and so of the buffer.
        end.wrapping_sub(
            self.settings
                .log_file_start(self.header.guarded.log_tail.get()),
        ) < limit
    }

    /// Checks that the undo journal has memory for a commit that costs as much as so many puts.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Short`] if the structure must be expanded first.
    #[inline]
    pub fn check_journal_for(&self, puts: u32) -> Result<(), Error> {
        if puts > COMPACT_PUTS && !self.is_expanded() {
            return Err(Error::Short(Shortage::Expansion));
        }
        Ok(())
    }
}
