//! The blocks and pages of shared memory that a change has freed and not yet committed.
//!
//! A block holds a control record, such as a message's, and a page holds a part of a long message.
//!
//! Freed items can be allocated again only after the commit. The bytes of a new message are written
//! without the undo journal, so if the same change reused the space, a rollback would bring the old
//! message back with the new one's bytes.

use crate::layout::NONE;

/// What one change has freed so far.
#[derive(Default)]
pub(crate) struct Freed {
    pub(crate) blocks: ItemChain,
    pub(crate) pages: ItemChain,
}

/// A singly linked chain of blocks or of pages. The pointers between the items are in shared
/// memory, and this records only the two ends.
#[derive(Clone, Copy)]
pub(crate) struct ItemChain {
    /// The number of the first item, or [`NONE`].
    pub(crate) first: u32,
    /// The number of the last item, or [`NONE`].
    pub(crate) last: u32,
    pub(crate) len: u32,
}

impl Default for ItemChain {
    #[inline]
    fn default() -> Self {
        Self {
            first: NONE,
            last: NONE,
            len: 0,
        }
    }
}

impl ItemChain {
    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.len == 0
    }

    /// Adds `front` before this chain. The caller has already pointed the last item of `front` to
    /// the first item of this chain.
    pub(crate) fn prepend(&mut self, front: Self) {
        debug_assert!(!front.is_empty(), "only a chain with items is prepended");
        if self.is_empty() {
            self.last = front.last;
        }
        self.first = front.first;
        self.len += front.len;
    }
}
