//! The measures of a structure, which is the shared memory of the queues.
//!
//! Real memory is counted in *pages*. A page is either cut into *blocks* of one size, each of
//! which holds a control record and often a whole message, or it holds a part of a long message.
//!
//! The limits that users set are counted in *units*. What a message is charged depends only on its
//! length, and is mostly more than the memory that it takes.

pub(crate) const PAGE_BYTES: usize = 16 << 10;

/// Blocks start at multiples of this, and a block's number is its offset divided by this.
pub(crate) const GRANULE_BYTES: usize = 64;

pub(crate) const GRANULES_PER_PAGE: u32 = (PAGE_BYTES / GRANULE_BYTES) as u32;

/// The most pages in a structure, about 256 GiB. With more, block numbers would pass 32 bits.
pub(crate) const MAX_PAGES: u32 = u32::MAX / GRANULES_PER_PAGE;

/// What one unit counts as, in the `size` setting and in reports.
pub const UNIT_BYTES: u64 = 644;

/// How many bytes of a message one unit pays for.
pub(crate) const UNIT_BODY_BYTES: u32 = 512;

/// The units that a message of `len` bytes is charged.
#[inline]
pub fn units_of_message(len: u32) -> u32 {
    len.div_ceil(UNIT_BODY_BYTES).max(1)
}

/// How many whole units fit in `bytes`.
#[inline]
pub(crate) fn units_in(bytes: u64) -> u64 {
    bytes / UNIT_BYTES
}

/// How many whole pages fit in `bytes`.
pub(crate) fn pages_in(bytes: u64) -> u32 {
    u32::try_from(bytes / PAGE_BYTES as u64).unwrap_or(u32::MAX)
}

/// How many bytes `pages` take.
#[inline]
pub(crate) fn bytes_of(pages: u32) -> u64 {
    u64::from(pages) * PAGE_BYTES as u64
}

/// No real count of units has more bits than this. Ignoring the others keeps a damaged count from
/// overflowing the sums and percentages that are made of it.
pub(crate) const UNITS_MASK: u64 = (1 << 48) - 1;
