//! The sizes of the blocks into which pages of shared memory are cut.
//!
//! All the blocks of one page have the same size, their *class*. A request for a block is rounded
//! up to the next class. Blocks are sized and numbered in *granules* of 64 bytes.

use crate::units::{GRANULE_BYTES, PAGE_BYTES};

/// The size of each class. The larger ones are chosen to leave little of a page unused.
const CLASS_BYTES: [usize; 21] = [
    128, 192, 256, 320, 384, 448, 512, 640, 768, 896, 1024, 1152, 1344, 1600, 2048, 2304, 2688,
    3264, 4096, 5440, 8192,
];

pub(crate) const CLASS_COUNT: usize = CLASS_BYTES.len();

pub(crate) const MIN_BLOCK_BYTES: usize = CLASS_BYTES[0];
pub(crate) const MAX_BLOCK_BYTES: usize = CLASS_BYTES[CLASS_COUNT - 1];

/// For each number of granules, the smallest class that holds so many.
const CLASS_BY_GRANULES: [SizeClass; MAX_BLOCK_BYTES / GRANULE_BYTES + 1] = {
    let mut classes = [SizeClass::at(0); _];
    let mut index = 0;
    let mut granules = 0;
    while granules < classes.len() {
        if granules * GRANULE_BYTES > CLASS_BYTES[index] {
            index += 1;
        }
        classes[granules] = SizeClass::at(index);
        granules += 1;
    }
    classes
};

/// One size of block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SizeClass {
    index: u8,
    granules: u8,
    blocks_per_page: u8,
}

impl SizeClass {
    const fn at(index: usize) -> Self {
        Self {
            index: index as u8,
            granules: (CLASS_BYTES[index] / GRANULE_BYTES) as u8,
            blocks_per_page: (PAGE_BYTES / CLASS_BYTES[index]) as u8,
        }
    }

    /// The smallest class whose blocks hold `bytes`, which must be at most [`MAX_BLOCK_BYTES`].
    #[inline]
    pub(crate) fn holding(bytes: usize) -> Self {
        CLASS_BY_GRANULES[bytes.div_ceil(GRANULE_BYTES)]
    }

    /// Reads a class that was stored as its [`granules`](Self::granules). Returns `None` for any
    /// other number, such as the 0 of a page that is not cut into blocks.
    #[inline]
    pub(crate) fn from_granules(granules: u32) -> Option<Self> {
        let class = *CLASS_BY_GRANULES.get(granules as usize)?;
        (class.granules() == granules).then_some(class)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..CLASS_COUNT).map(Self::at)
    }

    /// The position of the class among [`all`](Self::all).
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.index.into()
    }

    /// The size of a block, which is also the distance between the numbers of two neighbours.
    #[inline]
    pub(crate) fn granules(self) -> u32 {
        self.granules.into()
    }

    #[inline]
    pub(crate) fn blocks_per_page(self) -> u32 {
        self.blocks_per_page.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for bytes in 0..=MAX_BLOCK_BYTES {
            let class = SizeClass::holding(bytes);
            let smallest = CLASS_BYTES.into_iter().find(|&size| size >= bytes);
            assert_eq!(Some(class.granules() as usize * GRANULE_BYTES), smallest);
            assert_eq!(SizeClass::from_granules(class.granules()), Some(class));
        }
        assert_eq!(SizeClass::from_granules(0), None);
    }
}
