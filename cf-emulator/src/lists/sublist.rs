//! Finding, making and freeing sublists, which are the queues of a structure.
//!
//! A sublist is found by its key through a hash table. It is made when it is first used, and a
//! periodic sweep frees it once nothing refers to it.
//!
//! The structure is the shared memory. A sublist takes one *block* of it, and so does
//! each of the sublist's *entries*, or messages.

use shm_layout::{Word, Word32};

use super::blocks::BlockKind;
use super::handles::{Entry, Sublist, SublistKey};
use super::hash::hash;
use super::linked_list::BucketProbe;
use super::tier::Tier;
use crate::change::Change;
use crate::error::Error;
use crate::layout::{NONE, SUBLIST_BUCKETS, SublistBlock, target_of};
use crate::structure::Structure;
use crate::units::GRANULE_BYTES;

pub(super) const SUBLIST_NOT_IN_TABLE: Error =
    Error::Damaged("a sublist cannot be found by its key");

/// So many granules, each of one cache line, hold an entry with a message of 256 bytes.
const ENTRY_GRANULES: usize = 6;

const SUBLIST_GRANULES: usize = size_of::<SublistBlock>().div_ceil(GRANULE_BYTES);

impl Structure {
    /// Asks the processor for the first `granules` of the block that `pointer` names.
    ///
    /// In a long queue, or among many, a block is seldom in the cache. Asking early for all that
    /// will be needed saves waiting for one line after the other.
    #[inline]
    pub(super) fn prefetch(&self, pointer: &Word32, granules: usize) {
        let first = pointer.get() as usize;
        self.granules.prefetch(first..first + granules);
    }

    #[inline]
    fn sublist_bucket(&self, key: &SublistKey) -> &Word32 {
        &self.header.sublist_buckets[hash(key) as usize % SUBLIST_BUCKETS]
    }

    /// The word of the hash table that points to the sublist of `key`, if there is such a sublist.
    #[inline]
    fn pointer_to_sublist(&self, key: &SublistKey) -> Result<Option<&Word32>, Error> {
        let bucket = self.sublist_bucket(key);
        self.prefetch(bucket, SUBLIST_GRANULES);
        self.search_bucket(bucket, |number| {
            let sublist = self.sublist(number)?;
            if sublist.key() == *key {
                Ok(BucketProbe::Found)
            } else {
                Ok(BucketProbe::Next(&sublist.block.next_in_bucket))
            }
        })
    }
}

impl<'s> Change<'s> {
    /// The sublist of `key`, if there is one.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the hash table of sublists has been overwritten.
    #[inline]
    pub fn find(&self, key: &SublistKey) -> Result<Option<Sublist<'s>>, Error> {
        match self.structure.pointer_to_sublist(key)? {
            Some(pointer) => self.structure.sublist(pointer.get()).map(Some),
            None => Ok(None),
        }
    }

    /// The sublist of `key`, which is made if there is none.
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is no free block, and otherwise as [`find`](Self::find).
    #[inline]
    pub fn find_or_make(&mut self, key: &SublistKey) -> Result<Sublist<'s>, Error> {
        match self.find(key)? {
            Some(sublist) => Ok(sublist),
            None => self.make_sublist(key),
        }
    }

    #[cold]
    fn make_sublist(&mut self, key: &SublistKey) -> Result<Sublist<'s>, Error> {
        let structure = self.structure;
        let number = self.allocate_block(BlockKind::Sublist, size_of::<SublistBlock>())?;
        let sublist = structure.sublist(number)?;
        let block = sublist.block;
        for list in [&block.ready, &block.armed, &block.runs] {
            list.head.init(NONE);
            list.tail.init(NONE);
            list.len.init(0);
        }
        block.references.init(0);
        block.locked.init(0);
        block.delayed.init(0);
        block.units.init(0);
        block.spilled.init(0);
        block.spilled_units.init(0);
        block.read_ahead_order.init(0);
        block.last_returned.init(NONE);
        block.tier.init(Tier::Primary as u32);
        block.key.write(key);
        let bucket = structure.sublist_bucket(key);
        block.next_in_bucket.init(bucket.get());
        self.hold.set(bucket, number);
        self.push_back(&structure.header.guarded.sublists, number)?;
        Ok(sublist)
    }

    /// Every sublist, even the empty ones.
    pub fn sublists(&self) -> impl Iterator<Item = Result<Sublist<'s>, Error>> + use<'s> {
        let structure = self.structure;
        structure
            .walk(&structure.header.guarded.sublists)
            .map(|number| structure.sublist(number?))
    }

    /// Passes up to `limit` sublists to `visit`, starting at `from` or else at the first. Returns
    /// where to go on, if there are more.
    ///
    /// Others may change the sublists between two calls, so a series of calls may miss some
    /// sublists, or meet some twice.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn visit_sublists(
        &self,
        from: Option<&SublistKey>,
        limit: usize,
        mut visit: impl FnMut(Sublist<'s>),
    ) -> Result<Option<SublistKey>, Error> {
        let mut next = match from {
            Some(key) => self.find(key)?,
            None => self.sublists().next().transpose()?,
        };
        for _ in 0..limit {
            let Some(sublist) = next else {
                break;
            };
            visit(sublist);
            let next_number = target_of(&sublist.block.node.next);
            next = next_number
                .map(|number| self.structure.sublist(number))
                .transpose()?;
        }
        Ok(next.map(Sublist::key))
    }

    /// The ready entries of a sublist, in the order in which they would be read. Spilled messages
    /// have no entries, and may belong before, between or after these.
    pub fn ready_entries(
        &self,
        sublist: Sublist<'s>,
    ) -> impl Iterator<Item = Result<Entry<'s>, Error>> + use<'s> {
        self.structure.entries_on(&sublist.block.ready)
    }

    /// The first of the ready entries. A read gets it, unless a spilled message comes before it.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the sublist and its first entry disagree.
    #[inline]
    pub fn first_ready(&self, sublist: Sublist<'s>) -> Result<Option<Entry<'s>>, Error> {
        self.structure
            .prefetch(&sublist.block.ready.head, ENTRY_GRANULES);
        let first = self.structure.entry_at(&sublist.block.ready.head)?;
        let is_sound = match first {
            Some(entry) => {
                // Taking this entry changes the next one.
                self.structure.prefetch(&entry.block.node.next, 1);
                entry.belongs_to(sublist) && target_of(&entry.block.node.previous).is_none()
            }
            None => sublist.ready_in_memory() == 0,
        };
        if is_sound {
            Ok(first)
        } else {
            Err(Error::Damaged("a sublist's head disagrees with it"))
        }
    }

    /// The entry after `entry`, which must be ready, among the ready entries of its sublist.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    #[inline]
    pub fn next_ready(&self, entry: Entry<'s>) -> Result<Option<Entry<'s>>, Error> {
        self.structure.entry_at(&entry.block.node.next)
    }

    /// The last of the ready entries.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the sublist's tail does not point to an entry.
    pub fn last_ready(&self, sublist: Sublist<'s>) -> Result<Option<Entry<'s>>, Error> {
        self.structure.entry_at(&sublist.block.ready.tail)
    }

    /// Looks at up to `limit` sublists, taking turns among all, and frees those that are unused.
    /// Returns how many it freed.
    ///
    /// A sublist is not freed as soon as it empties, because a busy queue empties all the time.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if one of those sublists, or its first entry, has been overwritten.
    pub fn sweep_sublists(&mut self, limit: u32) -> Result<u32, Error> {
        let structure = self.structure;
        let all_sublists = &structure.header.guarded.sublists;
        let mut freed_count = 0;
        for _ in 0..all_sublists.len.get().min(limit) {
            let sublist = structure.sublist(all_sublists.head.get())?;
            self.unlink(all_sublists, sublist.number)?;
            // The sweep also checks for damage that only hides a queue from its readers, because
            // nobody else would notice it.
            let pointer = match structure.pointer_to_sublist(&sublist.key())? {
                Some(pointer) if pointer.get() == sublist.number => pointer,
                _ => return Err(SUBLIST_NOT_IN_TABLE),
            };
            let first = self.first_ready(sublist)?;
            if let Some(first) = first {
                self.verify_seal(first)?;
            }
            let is_in_use = first.is_some() || sublist.block.references.get() != 0;
            if is_in_use {
                self.push_back(all_sublists, sublist.number)?;
            } else {
                self.hold.set(pointer, sublist.block.next_in_bucket.get());
                self.free_block(sublist.number)?;
                freed_count += 1;
            }
        }
        Ok(freed_count)
    }
}
