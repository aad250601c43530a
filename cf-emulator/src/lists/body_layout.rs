//! How the bytes of a message are divided among pieces of shared memory, so that little is wasted.
//!
//! An *entry* is a message's control record. Its bytes are in up to three places, in this order:
//!
//! 1. *Inline*, after the control record and in the same block. Most messages need no more.
//! 2. In an *extension*, a second block that they fill completely.
//! 3. In a chain of whole pages.

use crate::layout::{EntryBlock, ExtensionBlock, RunBlock, StoredValueBlock, SublistBlock};
use crate::size_class::{CLASS_COUNT, MAX_BLOCK_BYTES, SizeClass};
use crate::units::PAGE_BYTES;

pub(super) const MAX_INLINE_BYTES: usize = MAX_BLOCK_BYTES - size_of::<EntryBlock>();

/// What the two sizes of extension hold. Their blocks are a half and a quarter of a page.
pub(super) const LARGE_EXTENSION_BYTES: usize = PAGE_BYTES / 2 - size_of::<ExtensionBlock>();
const SMALL_EXTENSION_BYTES: usize = PAGE_BYTES / 4 - size_of::<ExtensionBlock>();

/// How many bytes of one entry go to each place.
#[derive(Clone, Copy, Debug)]
pub(super) struct BodyLayout {
    pub(super) inline_len: usize,
    pub(super) extension_len: usize,
    pub(super) paged_len: usize,
}

impl BodyLayout {
    #[inline]
    pub(super) fn of(len: usize) -> Self {
        let beyond_pages = len % PAGE_BYTES;
        let extension_len = match beyond_pages {
            LARGE_EXTENSION_BYTES.. => LARGE_EXTENSION_BYTES,
            SMALL_EXTENSION_BYTES.. => SMALL_EXTENSION_BYTES,
            _ => 0,
        };
        let inline_len = beyond_pages - extension_len;
        if inline_len > MAX_INLINE_BYTES {
            return Self {
                inline_len: 0,
                extension_len: 0,
                paged_len: len,
            };
        }
        Self {
            inline_len,
            extension_len,
            paged_len: len - beyond_pages,
        }
    }
}

/// Adds up the memory that a load will need, before the load allocates any.
#[derive(Default)]
pub struct MemoryEstimate {
    blocks_by_class: [u64; CLASS_COUNT],
    whole_pages: u64,
}

impl MemoryEstimate {
    /// Counts an entry that holds `len` bytes.
    #[inline]
    pub fn add_entry(&mut self, len: usize) {
        let layout = BodyLayout::of(len);
        self.add_blocks(size_of::<EntryBlock>() + layout.inline_len, 1);
        if layout.extension_len != 0 {
            self.add_blocks(size_of::<ExtensionBlock>() + layout.extension_len, 1);
        }
        self.whole_pages += layout.paged_len.div_ceil(PAGE_BYTES) as u64;
    }

    /// Counts queues.
    pub fn add_sublists(&mut self, count: usize) {
        self.add_blocks(size_of::<SublistBlock>(), count);
    }

    /// Counts stored values, or runs of spilled messages.
    pub fn add_small_records(&mut self, count: usize) {
        let bytes = size_of::<StoredValueBlock>().max(size_of::<RunBlock>());
        self.add_blocks(bytes, count);
    }

    #[inline]
    fn add_blocks(&mut self, bytes: usize, count: usize) {
        self.blocks_by_class[SizeClass::holding(bytes).index()] += count as u64;
    }

    /// The pages that hold all that has been counted.
    pub fn pages(&self) -> u32 {
        let mut pages = self.whole_pages;
        for class in SizeClass::all() {
            pages += self.blocks_by_class[class.index()].div_ceil(class.blocks_per_page().into());
        }
        u32::try_from(pages).unwrap_or(u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{UNIT_BYTES, bytes_of, units_of_message};

    /// A home that was full under its limits must fit into the same memory after a restart.
    #[test]
    fn messages_take_at_most_a_little_more_memory_than_they_are_charged() {
        for len in 0..40_000 {
            let layout = BodyLayout::of(len);
            assert_eq!(
                layout.inline_len + layout.extension_len + layout.paged_len,
                len
            );
            let mut estimate = MemoryEstimate::default();
            for _ in 0..500 {
                estimate.add_entry(len);
            }
            let charged = 500 * u64::from(units_of_message(len as u32)) * UNIT_BYTES;
            assert!(
                bytes_of(estimate.pages()) * 100 <= charged * 110,
                "{len} bytes"
            );
        }
    }
}
