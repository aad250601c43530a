//! The part of a structure's audit that accounts for its memory: every block and every page must be
//! in exactly one place, or else be free.
//!
//! A page is either cut into blocks of one size, its *class*, or is on a chain: of a long message's
//! bytes, of free pages, or of released pages, whose memory has been given back. A page that has a
//! free block is *open*.

use shm_layout::{Word, Word32};

use super::blocks::{BlockKind, page_of};
use super::handles::Entry;
use crate::error::Error;
use crate::layout::{BlockNode, NONE, PageHeader, target_of};
use crate::size_class::SizeClass;
use crate::structure::Structure;
use crate::units::GRANULES_PER_PAGE;

const IN_TWO_PLACES: &str = "a block or a page is in two places";
const LEAKED: &str = "a block or a page has leaked";

/// Fails with `fault` unless `condition` holds.
pub(super) fn require(condition: bool, fault: &'static str) -> Result<(), Error> {
    if condition {
        Ok(())
    } else {
        Err(Error::Damaged(fault))
    }
}

/// What the audit has met of one page.
#[derive(Clone, Copy, Default)]
struct VisitedPage {
    /// Whether the page has been met on a chain, or on a list of open pages.
    is_linked: bool,
    /// A bit for each granule at which a visited block starts.
    blocks: [u64; GRANULES_PER_PAGE as usize / 64],
}

impl VisitedPage {
    fn block_count(&self) -> u32 {
        self.blocks.iter().map(|bits| bits.count_ones()).sum()
    }
}

/// Which blocks and pages the audit has met.
pub(super) struct MemoryAudit<'s> {
    structure: &'s Structure,
    /// One item for each page that has ever been used, and one for the unused number 0.
    pages: Vec<VisitedPage>,
}

impl<'s> MemoryAudit<'s> {
    pub(super) fn new(structure: &'s Structure) -> Result<Self, Error> {
        let high_water = structure.header.guarded.pages.high_water.get();
        require(
            high_water <= structure.capacity(),
            "more pages are in use than there are",
        )?;
        Ok(Self {
            structure,
            pages: vec![VisitedPage::default(); high_water as usize + 1],
        })
    }

    pub(super) fn visit_block(&mut self, number: u32) -> Result<(), Error> {
        require(self.structure.is_block(number), "a link points to no block")?;
        let granule = (number % GRANULES_PER_PAGE) as usize;
        let bits = &mut self.visited(page_of(number))?.blocks[granule / 64];
        let bit = 1 << (granule % 64);
        require(*bits & bit == 0, IN_TWO_PLACES)?;
        *bits |= bit;
        Ok(())
    }

    /// Visits the extension and the pages that hold the later bytes of an entry.
    pub(super) fn visit_bytes_of(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let structure = self.structure;
        structure.show_progress();
        if let Some(extension) = target_of(&entry.block.extension) {
            self.visit_block(extension)?;
        }
        let chain = structure.pages_of(entry)?;
        let numbers = structure.chain_of_pages(chain.first, chain.len)?;
        for &number in &numbers {
            self.visit_chained_page(number)?;
        }
        let last = numbers.last().copied().unwrap_or(NONE);
        require(last == chain.last, "an entry's last page is wrong")
    }

    /// Checks that what has not been visited is exactly what is free, and that the counters agree.
    pub(super) fn check_rest_is_free(&mut self) -> Result<(), Error> {
        let guarded = &self.structure.header.guarded;
        let used_blocks: u32 = self.pages.iter().map(VisitedPage::block_count).sum();
        require(
            used_blocks == guarded.blocks.get(),
            "the count of used blocks is wrong",
        )?;
        let free_count = self.visit_unused_pages(&guarded.pages.free)?;
        let released_count = self.visit_unused_pages(&guarded.pages.released)?;
        for class in SizeClass::all() {
            self.visit_open_pages(class)?;
        }
        let high_water = guarded.pages.high_water.get();
        for number in 1..=high_water {
            self.check_page(number)?;
        }
        let are_counts_right = released_count == guarded.pages.released_count.get()
            && high_water - free_count - released_count == guarded.pages.used.get();
        require(are_counts_right, "the counts of pages are wrong")
    }

    /// Visits a chain of the pool, and returns its length.
    fn visit_unused_pages(&mut self, head: &Word32) -> Result<u32, Error> {
        let mut count = 0;
        let mut next = target_of(head);
        while let Some(number) = next {
            next = target_of(&self.visit_chained_page(number)?.next);
            count += 1;
        }
        Ok(count)
    }

    fn visit_open_pages(&mut self, class: SizeClass) -> Result<(), Error> {
        let mut previous = NONE;
        let mut next = target_of(&self.structure.header.guarded.open_pages[class.index()]);
        while let Some(number) = next {
            let page = self.visit_linked_page(number)?;
            let is_in_place =
                page.class.get() == class.granules() && page.previous.get() == previous;
            require(is_in_place, "a list of open pages is broken")?;
            previous = number;
            next = target_of(&page.next);
        }
        Ok(())
    }

    /// Checks that a page is on the right list, and that its blocks are in use or on its free
    /// chain.
    fn check_page(&mut self, number: u32) -> Result<(), Error> {
        let structure = self.structure;
        structure.show_progress();
        let page = structure.page(number)?;
        let visited = *self.visited(number)?;
        let Some(class) = SizeClass::from_granules(page.class.get()) else {
            return require(visited.is_linked, LEAKED);
        };
        let used = page.used.get();
        let is_open = used < class.blocks_per_page();
        let is_sound = used == visited.block_count()
            && visited.is_linked == is_open
            && page.blocks_carved.get() <= class.blocks_per_page();
        require(is_sound, "a page's counts are wrong")?;
        let mut next = target_of(&page.free);
        while let Some(block) = next {
            require(page_of(block) == number, "a free block is in another page")?;
            self.visit_block(block)?;
            let node: &BlockNode = structure.checked_block(block, BlockKind::Free)?;
            next = target_of(&node.next);
        }
        require(
            self.visited(number)?.block_count() == page.blocks_carved.get(),
            LEAKED,
        )
    }

    /// Visits a page that must not be cut into blocks.
    fn visit_chained_page(&mut self, number: u32) -> Result<&'s PageHeader, Error> {
        let page = self.visit_linked_page(number)?;
        require(page.class.get() == 0, IN_TWO_PLACES)?;
        Ok(page)
    }

    fn visit_linked_page(&mut self, number: u32) -> Result<&'s PageHeader, Error> {
        let page = self.structure.page(number)?;
        let visited = self.visited(number)?;
        require(!visited.is_linked, IN_TWO_PLACES)?;
        visited.is_linked = true;
        Ok(page)
    }

    fn visited(&mut self, number: u32) -> Result<&mut VisitedPage, Error> {
        let visited = self.pages.get_mut(number as usize);
        visited.ok_or(Error::Damaged("pages were added during the audit"))
    }
}
