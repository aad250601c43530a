//! Allocating and freeing the pages of a structure's shared memory.
//!
//! Every page is in use, *free*, *released* or still untouched. A released page has given its
//! memory back to the system. Free pages are used before untouched ones, so that as little memory
//! as possible is touched.
//!
//! A word that is written through `hold` is *journaled*: its old value is saved for a rollback.

use shm_layout::{Word, Word32};

use crate::change::Change;
use crate::error::{Error, Shortage};
use crate::freed::ItemChain;
use crate::layout::{NONE, PageHeader, target_of};
use crate::structure::Structure;

impl Structure {
    /// Whether the page `number` has been allocated at some time. Pages are numbered from 1.
    #[inline]
    pub(super) fn has_ever_used(&self, number: u32) -> bool {
        number.wrapping_sub(1) < self.header.guarded.pages.high_water.get()
    }

    /// The header of a page that has been allocated at some time.
    #[inline]
    pub(super) fn page(&self, number: u32) -> Result<&PageHeader, Error> {
        match self.page_headers.get(number as usize) {
            Some(header) if self.has_ever_used(number) => Ok(header),
            _ => Err(Error::Damaged("a link points outside the pages")),
        }
    }

    /// The numbers of the first `count` pages of the chain that starts at `first`.
    pub(super) fn chain_of_pages(&self, first: u32, count: u32) -> Result<Vec<u32>, Error> {
        let mut numbers = Vec::new();
        let mut number = first;
        for _ in 0..count.min(self.settings.max_pages) {
            numbers.push(number);
            number = self.page(number)?.next.get();
        }
        Ok(numbers)
    }
}

impl Change<'_> {
    /// Allocates a chain of `count` pages. The free pages are chained already, so taking any number
    /// of them journals only a few words.
    pub(super) fn allocate_pages(&mut self, count: u32) -> Result<ItemChain, Error> {
        let structure = self.structure;
        let used_after = structure.used_pages().saturating_add(count);
        if used_after > structure.backed_pages() {
            return Err(Error::Short(Shortage::Storage(used_after)));
        }
        self.hold
            .set(&structure.header.guarded.pages.used, used_after);
        self.take_unused_pages(count)
    }

    /// Takes `count` free or untouched pages out of the pool, which must have so many.
    fn take_unused_pages(&mut self, count: u32) -> Result<ItemChain, Error> {
        debug_assert!(count != 0, "no empty chain is taken");
        let structure = self.structure;
        let free = &structure.header.guarded.pages.free;
        let mut chain = ItemChain {
            first: free.get(),
            ..ItemChain::default()
        };
        let mut next_free = target_of(free);
        while chain.len < count
            && let Some(number) = next_free
        {
            let page = structure.page(number)?;
            if page.class.get() != 0 {
                return Err(Error::Damaged("a free page has blocks"));
            }
            chain.last = number;
            chain.len += 1;
            next_free = target_of(&page.next);
        }
        self.hold.set(free, next_free.unwrap_or(NONE));
        if chain.len < count {
            self.extend_with_untouched_pages(&mut chain, count)?;
        }
        Ok(chain)
    }

    /// Lengthens `chain` to `count` pages, with pages from above the high-water level.
    fn extend_with_untouched_pages(
        &mut self,
        chain: &mut ItemChain,
        count: u32,
    ) -> Result<(), Error> {
        let structure = self.structure;
        let high_water = &structure.header.guarded.pages.high_water;
        let first_new = high_water.get().saturating_add(1);
        let last_new = high_water.get().saturating_add(count - chain.len);
        if last_new > structure.capacity() {
            return Err(Error::Damaged("free pages are missing"));
        }
        self.hold.set(high_water, last_new);
        for number in first_new..last_new {
            structure.page(number)?.next.init(number + 1);
        }
        if chain.is_empty() {
            chain.first = first_new;
        } else {
            self.link_page(chain.last, first_new)?;
        }
        chain.last = last_new;
        chain.len = count;
        Ok(())
    }

    /// Makes the page `from` point to the page `to`.
    pub(super) fn link_page(&mut self, from: u32, to: u32) -> Result<(), Error> {
        self.hold.set(&self.structure.page(from)?.next, to);
        Ok(())
    }

    /// Frees a chain of pages. They can be allocated again after the commit.
    pub(super) fn free_pages(&mut self, chain: ItemChain) -> Result<(), Error> {
        self.link_page(chain.last, self.freed.pages.first)?;
        self.freed.pages.prepend(chain);
        Ok(())
    }

    /// Adds the pages that this change has freed to the pool. It is the last step before a commit.
    #[inline]
    pub(crate) fn return_freed_pages(&mut self) -> Result<(), Error> {
        if self.freed.pages.is_empty() {
            return Ok(());
        }
        let chain = std::mem::take(&mut self.freed.pages);
        let pool = &self.structure.header.guarded.pages;
        self.add_to(&pool.used, chain.len.cast_signed().wrapping_neg());
        self.push_pages(&pool.free, chain)
    }

    /// Puts `chain` before the chain of pages that starts at `head`.
    fn push_pages(&mut self, head: &Word32, chain: ItemChain) -> Result<(), Error> {
        self.link_page(chain.last, head.get())?;
        self.hold.set(head, chain.first);
        Ok(())
    }

    /// Takes up to `count` unused pages out of service, and returns their numbers. The caller, the
    /// facility, gives their memory back after the commit.
    pub(crate) fn release_pages(&mut self, count: u32) -> Result<Vec<u32>, Error> {
        let structure = self.structure;
        // The use may have risen since the caller chose `count`.
        let needed = structure.pages_after_growth(structure.used_pages());
        let unused = structure.backed_pages().saturating_sub(needed);
        if count.min(unused) == 0 {
            return Ok(Vec::new());
        }
        let chain = self.take_unused_pages(count.min(unused))?;
        let pool = &structure.header.guarded.pages;
        self.push_pages(&pool.released, chain)?;
        self.add_to(&pool.released_count, chain.len.cast_signed());
        structure.chain_of_pages(chain.first, chain.len)
    }

    /// The first `count` released pages, or all if there are fewer.
    pub(crate) fn released_pages(&self, count: u32) -> Result<Vec<u32>, Error> {
        let pool = &self.structure.header.guarded.pages;
        let count = count.min(pool.released_count.get());
        self.structure.chain_of_pages(pool.released.get(), count)
    }

    /// Puts the result of [`released_pages`](Self::released_pages) back into service, once the
    /// pages have memory again. Only the facility changes the chain of released pages.
    pub(crate) fn restore_pages(&mut self, numbers: &[u32]) -> Result<(), Error> {
        let Some(&last) = numbers.last() else {
            return Ok(());
        };
        let first = numbers[0];
        let len = numbers.len() as u32;
        let pool = &self.structure.header.guarded.pages;
        self.hold
            .set(&pool.released, self.structure.page(last)?.next.get());
        self.add_to(&pool.released_count, -len.cast_signed());
        self.push_pages(&pool.free, ItemChain { first, last, len })
    }
}
