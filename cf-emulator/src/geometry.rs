//! Where each area of a structure's shared memory starts, and which parts need real memory.
//!
//! A structure holds queues. Its segment is a sparse file that has its largest possible size from
//! the start. A structure grows by reserving memory for more of its *pages*, so nothing ever moves
//! or is mapped again.

use std::mem::offset_of;
use std::ops::{Range, RangeInclusive};

use crate::layout::{PageHeader, StructureHeader};
use crate::settings::StructureSettings;
use crate::units::PAGE_BYTES;

/// How much of the log buffer has memory in a compact structure. No log buffer is smaller.
pub(crate) const COMPACT_LOG_BYTES: u64 = 1 << 20;

/// How much of the undo journal has memory in a compact structure. That is enough for 40,000 words.
const COMPACT_JOURNAL_BYTES: usize = 640 << 10;

/// The offsets of the areas that follow the header. Each is a multiple of the size of a page.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub(crate) log_buffer: usize,
    pub(crate) page_headers: usize,
    pub(crate) pages: usize,
    /// The size of the segment.
    pub(crate) end: usize,
    /// How many pages the segment has room for, with the unused number 0.
    pub(crate) page_count: usize,
}

impl Geometry {
    pub(crate) fn of(settings: &StructureSettings) -> Self {
        let page_count = settings.max_pages as usize + 1;
        let log_buffer = page_after(0, size_of::<StructureHeader>());
        let page_headers = page_after(log_buffer, settings.log_bytes as usize);
        let pages = page_after(page_headers, page_count * size_of::<PageHeader>());
        Self {
            log_buffer,
            page_headers,
            pages,
            end: pages + page_count * PAGE_BYTES,
            page_count,
        }
    }

    /// The bytes that need memory from the start. They include only the first parts of the undo
    /// journal, which ends the header, and of the log buffer.
    pub(crate) fn compact_parts(&self) -> [Range<usize>; 2] {
        let journal = offset_of!(StructureHeader, journal);
        [
            0..journal + COMPACT_JOURNAL_BYTES,
            self.log_buffer..self.log_buffer + COMPACT_LOG_BYTES as usize,
        ]
    }

    /// The bytes that need memory once the structure is expanded, besides its pages.
    pub(crate) fn fixed_part(&self) -> Range<usize> {
        0..self.page_headers
    }

    /// How much more memory the expansion of the structure takes.
    pub(crate) fn expansion_bytes(&self) -> u64 {
        let compact_bytes: usize = self.compact_parts().iter().map(Range::len).sum();
        (self.fixed_part().len() - compact_bytes) as u64
    }

    /// The bytes whose memory can be given back once the structure is retired. Idle clients keep
    /// the segment mapped, and will still read its state, their slots in its table of users, and
    /// the length of its undo journal.
    pub(crate) fn disposable_parts(&self) -> [Range<usize>; 2] {
        let buckets = offset_of!(StructureHeader, sublist_buckets);
        let journal = offset_of!(StructureHeader, journal);
        [buckets..journal, journal + PAGE_BYTES..self.end]
    }

    /// The bytes of the pages with these `numbers`.
    pub(crate) fn page_bytes(&self, numbers: &RangeInclusive<u32>) -> Range<usize> {
        items(self.pages, PAGE_BYTES, numbers)
    }

    /// The bytes of the headers of the pages with these `numbers`.
    pub(crate) fn header_bytes(&self, numbers: &RangeInclusive<u32>) -> Range<usize> {
        items(self.page_headers, size_of::<PageHeader>(), numbers)
    }
}

fn items(area_start: usize, item_bytes: usize, numbers: &RangeInclusive<u32>) -> Range<usize> {
    let start = area_start + *numbers.start() as usize * item_bytes;
    let end = area_start + (*numbers.end() as usize + 1) * item_bytes;
    start..end
}

/// The start of the first page after an area of `len` bytes at `start`.
fn page_after(start: usize, len: usize) -> usize {
    (start + len).next_multiple_of(PAGE_BYTES)
}
