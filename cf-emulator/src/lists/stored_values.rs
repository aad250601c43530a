//! Stored values: numbers that are remembered in shared memory, under a key and for a time.
//!
//! A stored value changes in the same commit as the messages. A client that has crashed can
//! therefore read one to learn whether its last commit took effect.
//!
//! Each value takes one *block* of that memory, which can be charged to a *sublist*, or queue.

use shm_layout::{Word, Word32};

use super::blocks::BlockKind;
use super::handles::Sublist;
use super::hash::hash;
use super::linked_list::BucketProbe;
use crate::change::Change;
use crate::error::Error;
use crate::layout::{NONE, StoredValueBlock, VALUE_BUCKETS, target_of};
use crate::structure::Structure;

pub(super) const VALUE_NOT_IN_TABLE: Error =
    Error::Damaged("a stored value cannot be found by its key");

/// The name of a stored value.
pub type ValueKey = [u8; 16];

impl Structure {
    fn value_block(&self, number: u32) -> Result<&StoredValueBlock, Error> {
        self.checked_block(number, BlockKind::StoredValue)
    }

    /// The block `number`, checked against its seal. An overwritten value could otherwise make a
    /// new commit look like a repeat, which would be acknowledged and dropped.
    pub(super) fn sealed_value_block(&self, number: u32) -> Result<&StoredValueBlock, Error> {
        let block = self.value_block(number)?;
        if block.seal.get() != seal_of(block) {
            return Err(Error::Damaged("a stored value was overwritten"));
        }
        Ok(block)
    }

    fn value_bucket(&self, key: &ValueKey) -> &Word32 {
        &self.header.value_buckets[hash(key) as usize % VALUE_BUCKETS]
    }

    /// The word of the hash table that points to the value of `key`, if there is such a value.
    pub(super) fn pointer_to_value(&self, key: &ValueKey) -> Result<Option<&Word32>, Error> {
        self.search_bucket(self.value_bucket(key), |number| {
            let block = self.sealed_value_block(number)?;
            if block.key.to_array() == *key {
                Ok(BucketProbe::Found)
            } else {
                Ok(BucketProbe::Next(&block.next_in_bucket))
            }
        })
    }
}

#[inline]
fn seal_of(block: &StoredValueBlock) -> u32 {
    let numbers = [block.value.get(), block.expires_ms.get()].map(u64::to_le_bytes);
    (hash(numbers.as_flattened()) ^ hash(&block.key.to_array())) as u32
}

impl<'s> Change<'s> {
    /// The value under `key`, or 0 if there is none or it has expired.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the hash table of stored values has been overwritten.
    pub fn stored_value(&self, key: &ValueKey, now_ms: u64) -> Result<u64, Error> {
        let Some(pointer) = self.structure.pointer_to_value(key)? else {
            return Ok(0);
        };
        let block = self.structure.value_block(pointer.get())?;
        if block.expires_ms.get() > now_ms {
            Ok(block.value.get())
        } else {
            Ok(0)
        }
    }

    /// Remembers `value` under `key` until `expires_ms`. An expiry of 0 forgets the key.
    ///
    /// If the key is new, its space is charged to the queue `owner`.
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is no free block, and [`Error::Damaged`] if the hash table of
    /// stored values has been overwritten.
    pub fn store_value(
        &mut self,
        key: &ValueKey,
        value: u64,
        expires_ms: u64,
        owner: Option<Sublist<'s>>,
    ) -> Result<(), Error> {
        let existing = self.structure.pointer_to_value(key)?;
        if expires_ms == 0 {
            if let Some(pointer) = existing {
                self.free_value(pointer)?;
            }
            return Ok(());
        }
        let number = match existing {
            Some(pointer) => pointer.get(),
            None => self.make_value(key, owner)?,
        };
        let block = self.structure.value_block(number)?;
        self.hold.set(&block.value, value);
        self.hold.set(&block.expires_ms, expires_ms);
        self.hold.set(&block.seal, seal_of(block));
        Ok(())
    }

    /// Adds a block for `key`, and returns its number. The caller sets the value and the expiry.
    fn make_value(&mut self, key: &ValueKey, owner: Option<Sublist<'s>>) -> Result<u32, Error> {
        let structure = self.structure;
        let number = self.allocate_block(BlockKind::StoredValue, size_of::<StoredValueBlock>())?;
        let block = structure.value_block(number)?;
        let bucket = structure.value_bucket(key);
        block.key.write(key);
        block.next_in_bucket.init(bucket.get());
        block.sublist.init(owner.map_or(NONE, |owner| owner.number));
        self.charge_owner(block, 1)?;
        self.hold.set(bucket, number);
        self.push_back(&structure.header.guarded.stored_values, number)?;
        Ok(number)
    }

    /// Looks at up to `limit` stored values, taking turns among all, and frees those that have
    /// expired. Returns how many it freed.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if one of those values, or the hash table, has been overwritten.
    pub fn sweep_values(&mut self, now_ms: u64, limit: u32) -> Result<u32, Error> {
        let structure = self.structure;
        let all_values = &structure.header.guarded.stored_values;
        let mut freed_count = 0;
        for _ in 0..all_values.len.get().min(limit) {
            let number = all_values.head.get();
            let block = structure.sealed_value_block(number)?;
            if block.expires_ms.get() > now_ms {
                self.move_to_back(all_values, number)?;
            } else {
                let pointer = structure.pointer_to_value(&block.key.to_array())?;
                self.free_value(pointer.ok_or(VALUE_NOT_IN_TABLE)?)?;
                freed_count += 1;
            }
        }
        Ok(freed_count)
    }

    /// Frees the value that `pointer`, a word of the hash table, points to.
    fn free_value(&mut self, pointer: &Word32) -> Result<(), Error> {
        let number = pointer.get();
        let block = self.structure.value_block(number)?;
        self.charge_owner(block, -1)?;
        self.hold.set(pointer, block.next_in_bucket.get());
        self.unlink(&self.structure.header.guarded.stored_values, number)?;
        self.free_block(number)
    }

    /// Charges a value to the queue that owns it, if one does. A `delta` of 1 adds the charge, and
    /// a `delta` of -1 takes it off.
    fn charge_owner(&mut self, block: &StoredValueBlock, delta: i32) -> Result<(), Error> {
        debug_assert_eq!(delta.abs(), 1, "a stored value takes one unit");
        let Some(owner) = target_of(&block.sublist) else {
            return Ok(());
        };
        let owner = self.structure.sublist(owner)?;
        self.add_to(&owner.block.references, delta);
        self.add_to(&self.structure.header.guarded.charged_values, delta);
        self.charge(owner, delta.into());
        Ok(())
    }
}
