//! Linked lists of the blocks in a structure's shared memory.
//!
//! Queues and the like are doubly linked lists. The buckets of the hash tables are singly linked
//! chains. The memory may be damaged, so each operation checks the pointers that it uses, and no
//! loop is unbounded.
//!
//! A block is one control record, known by its number. Lists are changed through `hold`,
//! which saves each word's old value in the undo journal.

use shm_layout::{Word, Word32, Word64};

use crate::change::Change;
use crate::error::Error;
use crate::layout::{BlockList, NONE, target_of};
use crate::structure::Structure;
use crate::units::GRANULES_PER_PAGE;

pub(super) const BROKEN_LIST: Error = Error::Damaged("a list's links disagree");

/// A long walk shows its progress after this many blocks, so that it is not taken for a stall.
const PROGRESS_INTERVAL: u32 = 4096;

/// What the search of a bucket has found in one block.
pub(super) enum BucketProbe<'a> {
    /// This is the wanted block.
    Found,
    /// This is another block, which points to the next one with this word.
    Next(&'a Word32),
}

impl Structure {
    /// No sound list has more blocks than this.
    #[inline]
    pub(super) fn max_list_len(&self) -> u32 {
        let pages = self.header.guarded.pages.high_water.get();
        pages.min(self.settings.max_pages) * (GRANULES_PER_PAGE / 2)
    }

    /// The numbers of the blocks on `list`, in order. The caller may unlink the block that it has
    /// just been given.
    pub(super) fn walk(
        &self,
        list: &BlockList,
    ) -> impl Iterator<Item = Result<u32, Error>> + use<'_> {
        let mut next = list.head.get();
        let len = list.len.get().min(self.max_list_len());
        (0..len).map(move |index| {
            if (index + 1).is_multiple_of(PROGRESS_INTERVAL) {
                self.show_progress();
            }
            let number = next;
            next = self.node(number)?.next.get();
            Ok(number)
        })
    }

    /// Calls `probe` on each block of a hash bucket, until it finds the wanted one. Returns the
    /// word that points to that block, so that the caller can also take the block out of the chain.
    #[inline]
    pub(super) fn search_bucket<'a>(
        &self,
        bucket: &'a Word32,
        mut probe: impl FnMut(u32) -> Result<BucketProbe<'a>, Error>,
    ) -> Result<Option<&'a Word32>, Error> {
        let mut pointer = bucket;
        for _ in 0..=self.max_list_len() {
            let Some(number) = target_of(pointer) else {
                return Ok(None);
            };
            match probe(number)? {
                BucketProbe::Found => return Ok(Some(pointer)),
                BucketProbe::Next(next) => pointer = next,
            }
        }
        Err(Error::Damaged("a chain loops"))
    }

    /// The word that points forward from the block `from`. With no block, that is the list's head.
    #[inline]
    fn forward_pointer<'a>(
        &'a self,
        list: &'a BlockList,
        from: Option<u32>,
    ) -> Result<&'a Word32, Error> {
        match from {
            Some(number) => Ok(&self.node(number)?.next),
            None => Ok(&list.head),
        }
    }

    /// The word that points back from the block `from`. With no block, that is the list's tail.
    #[inline]
    fn backward_pointer<'a>(
        &'a self,
        list: &'a BlockList,
        from: Option<u32>,
    ) -> Result<&'a Word32, Error> {
        match from {
            Some(number) => Ok(&self.node(number)?.previous),
            None => Ok(&list.tail),
        }
    }
}

impl Change<'_> {
    #[inline]
    pub(super) fn push_back(&mut self, list: &BlockList, number: u32) -> Result<(), Error> {
        self.insert_after(list, target_of(&list.tail), number)
    }

    /// Puts the block `number` after the block `previous`, or at the front if that is `None`.
    #[inline]
    pub(super) fn insert_after(
        &mut self,
        list: &BlockList,
        previous: Option<u32>,
        number: u32,
    ) -> Result<(), Error> {
        let structure = self.structure;
        let node = structure.node(number)?;
        let forward = structure.forward_pointer(list, previous)?;
        let next = target_of(forward);
        let backward = structure.backward_pointer(list, next)?;
        if target_of(backward) != previous {
            return Err(BROKEN_LIST);
        }
        self.hold.set(&node.previous, previous.unwrap_or(NONE));
        self.hold.set(&node.next, next.unwrap_or(NONE));
        self.hold.set(forward, number);
        self.hold.set(backward, number);
        self.hold.set(&list.len, list.len.get().wrapping_add(1));
        Ok(())
    }

    /// Takes the block `number` off `list`.
    #[inline]
    pub(super) fn unlink(&mut self, list: &BlockList, number: u32) -> Result<(), Error> {
        let structure = self.structure;
        let node = structure.node(number)?;
        let previous = target_of(&node.previous);
        let next = target_of(&node.next);
        let forward = structure.forward_pointer(list, previous)?;
        let backward = structure.backward_pointer(list, next)?;
        let is_only_block = previous.is_none() && next.is_none();
        if forward.get() != number
            || backward.get() != number
            || is_only_block != (list.len.get() == 1)
        {
            return Err(BROKEN_LIST);
        }
        self.hold.set(forward, next.unwrap_or(NONE));
        self.hold.set(backward, previous.unwrap_or(NONE));
        self.hold.set(&list.len, list.len.get().wrapping_sub(1));
        Ok(())
    }

    /// Moves the block `number` to the back of the list that it is on.
    #[inline]
    pub(super) fn move_to_back(&mut self, list: &BlockList, number: u32) -> Result<(), Error> {
        self.unlink(list, number)?;
        self.push_back(list, number)
    }

    /// Adds `amount` to a counter. The sum wraps, because a damaged counter must cause no panic.
    #[inline]
    pub(super) fn add_to(&mut self, counter: &Word32, amount: i32) {
        let sum = counter.get().wrapping_add_signed(amount);
        self.hold.set(counter, sum);
    }

    /// As [`add_to`](Self::add_to), for a counter of 64 bits.
    #[inline]
    pub(super) fn add_to_wide(&mut self, counter: &Word64, amount: i64) {
        let sum = counter.get().wrapping_add_signed(amount);
        self.hold.set(counter, sum);
    }
}
