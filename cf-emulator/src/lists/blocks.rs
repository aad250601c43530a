//! Allocating and freeing the blocks of a structure's shared memory.
//!
//! A block holds a control record, and often a whole message. Blocks are cut from pages, and all
//! the blocks of a page have one size, their *class*. A page that has a free block is *open*, and
//! is on its class's list. A page whose blocks are all free returns to the pool of pages, from
//! where it can serve another class or give its memory back.
//!
//! A word that is written through `hold` is *journaled*: its old value is saved for a rollback.

use shm_layout::{Shared, Word};

use crate::change::Change;
use crate::error::Error;
use crate::freed::ItemChain;
use crate::layout::{BlockNode, NONE, PageHeader, target_of};
use crate::size_class::SizeClass;
use crate::structure::Structure;
use crate::units::GRANULES_PER_PAGE;

const BROKEN_PAGE: Error = Error::Damaged("a page disagrees with its blocks");

/// What a block holds. The values are large and arbitrary, so that a damaged word seldom passes for
/// a valid kind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BlockKind {
    Free = 0x4652_4545,
    Entry = 0x454e_5452,
    Extension = 0x4558_544e,
    Run = 0x5255_4e53,
    Sublist = 0x5355_424c,
    Monitor = 0x4d4f_4e49,
    StoredValue = 0x4d41_524b,
}

/// The number of the page that holds the block `number`.
#[inline]
pub(super) fn page_of(number: u32) -> u32 {
    number / GRANULES_PER_PAGE
}

impl Structure {
    /// The block `number` as a `T`, whatever it holds.
    #[inline]
    pub(super) fn unchecked_block<T: Shared>(&self, number: u32) -> Result<&T, Error> {
        match self.granules.overlay(number as usize) {
            Some(block) if self.has_ever_used(page_of(number)) => Ok(block),
            _ => Err(Error::Damaged("a link points outside the blocks")),
        }
    }

    /// The start of the block `number`.
    #[inline]
    pub(super) fn node(&self, number: u32) -> Result<&BlockNode, Error> {
        self.unchecked_block(number)
    }

    /// The block `number`, after a check that it holds a `kind`.
    #[inline]
    pub(super) fn checked_block<T: Shared>(
        &self,
        number: u32,
        kind: BlockKind,
    ) -> Result<&T, Error> {
        if self.node(number)?.kind.get() != kind as u32 {
            return Err(Error::Damaged("a link points to the wrong kind of block"));
        }
        self.unchecked_block(number)
    }

    /// Whether a block starts at `number` now. This must be checked before the use of a number that
    /// was noted in an earlier change, because its page may have been cut up anew since. The number
    /// could then point into a message, whose bytes can look like any block.
    pub(super) fn is_block(&self, number: u32) -> bool {
        let Ok(page) = self.page(page_of(number)) else {
            return false;
        };
        let Some(class) = SizeClass::from_granules(page.class.get()) else {
            return false;
        };
        let offset = number % GRANULES_PER_PAGE;
        offset.is_multiple_of(class.granules())
            && offset / class.granules() < page.blocks_carved.get()
    }
}

impl<'s> Change<'s> {
    /// Allocates a block of at least `bytes`, and returns its number. Only the block's
    /// [`BlockNode`] is journaled. The caller writes the rest directly, because a rollback makes
    /// the block unreachable.
    #[inline]
    pub(super) fn allocate_block(&mut self, kind: BlockKind, bytes: usize) -> Result<u32, Error> {
        debug_assert!(kind != BlockKind::Free, "an allocated block is not free");
        let structure = self.structure;
        let guarded = &structure.header.guarded;
        let class = SizeClass::holding(bytes);
        let page_number = match target_of(&guarded.open_pages[class.index()]) {
            Some(page_number) => page_number,
            None => self.add_page(class)?,
        };
        let page = structure.page(page_number)?;
        let used = page.used.get();
        if page.class.get() != class.granules() || used >= class.blocks_per_page() {
            return Err(BROKEN_PAGE);
        }
        let number = match target_of(&page.free) {
            Some(number) if page_of(number) == page_number => {
                let node: &BlockNode = structure.checked_block(number, BlockKind::Free)?;
                self.hold.set(&page.free, node.next.get());
                number
            }
            None if page.blocks_carved.get() == used => {
                self.hold.set(&page.blocks_carved, used + 1);
                page_number * GRANULES_PER_PAGE + used * class.granules()
            }
            _ => return Err(BROKEN_PAGE),
        };
        self.hold.set(&page.used, used + 1);
        if used + 1 == class.blocks_per_page() {
            self.close_page(page, class)?;
        }
        self.add_to(&guarded.blocks, 1);
        self.hold.set(&structure.node(number)?.kind, kind as u32);
        Ok(number)
    }

    /// Takes a page from the pool for blocks of `class`, and returns its number.
    #[cold]
    fn add_page(&mut self, class: SizeClass) -> Result<u32, Error> {
        let page_number = self.allocate_pages(1)?.first;
        let page = self.structure.page(page_number)?;
        self.hold.set(&page.class, class.granules());
        page.free.init(NONE);
        page.used.init(0);
        page.blocks_carved.init(0);
        self.open_page(page_number, class)?;
        Ok(page_number)
    }

    /// Puts a page first on the list of its class's open pages.
    fn open_page(&mut self, page_number: u32, class: SizeClass) -> Result<(), Error> {
        let structure = self.structure;
        let head = &structure.header.guarded.open_pages[class.index()];
        if let Some(next) = target_of(head) {
            self.set_previous_page(next, page_number)?;
        }
        self.set_previous_page(page_number, NONE)?;
        self.link_page(page_number, head.get())?;
        self.hold.set(head, page_number);
        Ok(())
    }

    /// Takes a page off the list of its class's open pages.
    fn close_page(&mut self, page: &PageHeader, class: SizeClass) -> Result<(), Error> {
        let structure = self.structure;
        let forward = match target_of(&page.previous) {
            Some(previous) => &structure.page(previous)?.next,
            None => &structure.header.guarded.open_pages[class.index()],
        };
        self.hold.set(forward, page.next.get());
        match target_of(&page.next) {
            Some(next) => self.set_previous_page(next, page.previous.get()),
            None => Ok(()),
        }
    }

    fn set_previous_page(&mut self, page_number: u32, previous: u32) -> Result<(), Error> {
        self.hold
            .set(&self.structure.page(page_number)?.previous, previous);
        Ok(())
    }

    /// Frees a block that is on no list. It can be allocated again after the commit.
    #[inline]
    pub(super) fn free_block(&mut self, number: u32) -> Result<(), Error> {
        let node = self.structure.node(number)?;
        self.hold.set(&node.kind, BlockKind::Free as u32);
        self.hold.set(&node.next, self.freed.blocks.first);
        self.freed.blocks.prepend(ItemChain {
            first: number,
            last: number,
            len: 1,
        });
        Ok(())
    }

    /// Returns the blocks that this change has freed to their pages, just before a commit.
    #[inline]
    pub(crate) fn return_freed_blocks(&mut self) -> Result<(), Error> {
        if self.freed.blocks.is_empty() {
            return Ok(());
        }
        let chain = std::mem::take(&mut self.freed.blocks);
        self.add_to(
            &self.structure.header.guarded.blocks,
            -chain.len.cast_signed(),
        );
        let mut number = chain.first;
        for _ in 0..chain.len {
            let node = self.structure.node(number)?;
            let next = node.next.get();
            self.return_block(number, node)?;
            number = next;
        }
        Ok(())
    }

    #[inline]
    fn return_block(&mut self, number: u32, node: &'s BlockNode) -> Result<(), Error> {
        let page_number = page_of(number);
        let page = self.structure.page(page_number)?;
        let class = SizeClass::from_granules(page.class.get()).ok_or(BROKEN_PAGE)?;
        let used = page.used.get().checked_sub(1).ok_or(BROKEN_PAGE)?;
        self.hold.set(&node.next, page.free.get());
        self.hold.set(&page.free, number);
        self.hold.set(&page.used, used);
        if used + 1 == class.blocks_per_page() {
            return self.open_page(page_number, class);
        }
        // A class keeps its last open page, because a busy queue empties all the time.
        let is_last_open_page = page.next.get() == NONE && page.previous.get() == NONE;
        if used != 0 || is_last_open_page {
            return Ok(());
        }
        self.close_page(page, class)?;
        self.hold.set(&page.class, 0);
        self.free_pages(ItemChain {
            first: page_number,
            last: page_number,
            len: 1,
        })
    }
}
