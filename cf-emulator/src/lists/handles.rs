//! Handles to a message and to a queue in shared memory, and what can be read through them.
//!
//! A handle is made from a block's number, after a check that the block holds the right kind of
//! thing. A block is one piece of that memory. A handle is valid only while the latch,
//! the lock on all the queues, is held.

use shm_layout::{Word, Word32};

use super::blocks::BlockKind;
use super::metadata::MessageMetadata;
use super::tier::Tier;
use crate::error::Error;
use crate::layout::{BlockList, EntryBlock, KEY_BYTES, SublistBlock, target_of};
use crate::structure::Structure;
use crate::units::{UNITS_MASK, units_of_message};

/// The name of a sublist. A shorter name is padded with zeros.
pub type SublistKey = [u8; KEY_BYTES];

/// One message, or the second part of a long one (IBM: a list entry). The handle is valid while the
/// latch is held.
#[derive(Clone, Copy)]
pub struct Entry<'s> {
    pub(super) number: u32,
    pub(super) block: &'s EntryBlock,
}

impl Entry<'_> {
    /// Whether the entry is one of `sublist`'s, be it ready, locked or delayed.
    pub fn belongs_to(self, sublist: Sublist<'_>) -> bool {
        self.block.sublist.get() == sublist.number
    }

    /// The description of the entry's message.
    #[inline]
    pub fn metadata(self) -> MessageMetadata {
        let block = self.block;
        MessageMetadata {
            id: block.id.get(),
            order: block.order.get(),
            origin: block.origin.get(),
            put_ms: block.put_ms.get(),
            len: block.total_len.get(),
            checksum: block.checksum.get(),
            deliveries: block.deliveries.get(),
            failures: block.failures.get(),
            flags: block.flags.get(),
        }
    }

    /// How many bytes the entry itself holds. The rest of a long message is in a second entry.
    pub fn own_len(self) -> u32 {
        self.block.len.get()
    }

    /// The units of space that the entry is charged to its sublist, or queue. The second part of a
    /// long message is charged nothing, because the first part pays for all of its bytes.
    #[inline]
    pub fn units(self) -> u32 {
        let total_len = self.block.total_len.get();
        // A second part holds bytes, but its total length stays zero.
        if total_len < self.block.len.get() {
            0
        } else {
            units_of_message(total_len)
        }
    }
}

/// One queue: the entries that have one key. The handle is valid while the latch is held.
#[derive(Clone, Copy)]
pub struct Sublist<'s> {
    pub(super) number: u32,
    pub(super) block: &'s SublistBlock,
}

impl Sublist<'_> {
    /// The key that names the sublist.
    #[inline]
    pub fn key(self) -> SublistKey {
        self.block.key.to_array()
    }

    /// How many messages can be read, in memory and on disk together.
    #[inline]
    pub fn ready(self) -> u32 {
        self.ready_in_memory().saturating_add(self.spilled())
    }

    /// How many of the ready messages are in memory.
    #[inline]
    pub fn ready_in_memory(self) -> u32 {
        self.block.ready.len.get()
    }

    /// How many of the ready messages have been spilled, and so are on disk alone.
    #[inline]
    pub fn spilled(self) -> u32 {
        self.block.spilled.get()
    }

    /// How many entries are locked, or held (kept locked) for a transaction manager that has died.
    pub fn locked(self) -> u32 {
        self.block.locked.get()
    }

    /// How many entries wait for a time.
    pub fn delayed(self) -> u32 {
        self.block.delayed.get()
    }

    /// The space that is charged to the sublist, in units that each hold one short message.
    #[inline]
    pub fn units(self) -> u64 {
        self.block.units.get() & UNITS_MASK
    }

    /// The account that the sublist's space is charged to.
    #[inline]
    pub fn tier(self) -> Tier {
        Tier::from_word(self.block.tier.get())
    }
}

impl Structure {
    /// The entry in the block `number`.
    #[inline]
    pub(super) fn entry(&self, number: u32) -> Result<Entry<'_>, Error> {
        let block = self.checked_block(number, BlockKind::Entry)?;
        Ok(Entry { number, block })
    }

    /// The entry in the block `number`, which was noted earlier and may have been freed since.
    #[inline]
    pub(super) fn entry_if_alive(&self, number: u32) -> Option<Entry<'_>> {
        if !self.is_block(number) {
            return None;
        }
        self.entry(number).ok()
    }

    /// The entry that `pointer` points to, if it points to any.
    #[inline]
    pub(super) fn entry_at(&self, pointer: &Word32) -> Result<Option<Entry<'_>>, Error> {
        match target_of(pointer) {
            Some(number) => self.entry(number).map(Some),
            None => Ok(None),
        }
    }

    /// The entries on `list`, in order.
    #[inline]
    pub(super) fn entries_on(
        &self,
        list: &BlockList,
    ) -> impl Iterator<Item = Result<Entry<'_>, Error>> + use<'_> {
        self.walk(list).map(|number| self.entry(number?))
    }

    /// The sublist in the block `number`.
    #[inline]
    pub(super) fn sublist(&self, number: u32) -> Result<Sublist<'_>, Error> {
        let block = self.checked_block(number, BlockKind::Sublist)?;
        Ok(Sublist { number, block })
    }

    /// The sublist in the block `number`, which was noted earlier and may have been freed since.
    pub(super) fn sublist_if_alive(&self, number: u32) -> Option<Sublist<'_>> {
        if !self.is_block(number) {
            return None;
        }
        self.sublist(number).ok()
    }
}
