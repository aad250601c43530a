//! Putting messages into the shared queues, moving them between queues, and deleting them.
//!
//! An *entry* is the control record of one message, and a *sublist* is one queue. A message that is
//! too long for one change is *staged* first: its later bytes are added bit by bit to a second
//! entry, which then becomes the message's *remainder*.
//!
//! Each entry has a *seal*, a checksum of its metadata and of its sublist's key. An overwritten
//! entry is thus noticed before its message is delivered.
//!
//! All of this is a part of a `Change`, which holds the lock on the queues. A write through `hold`
//! goes to the undo journal, and so can be rolled back. A write with `init` does not.

use shm_layout::{Word, crash_point};
use zerocopy::IntoBytes;

use super::handles::{Entry, Sublist};
use super::hash::hash;
use super::metadata::{MessageMetadata, NONRECOVERABLE};
use super::place::Place;
use crate::change::Change;
use crate::error::Error;
use crate::layout::{NONE, target_of};

impl<'s> Change<'s> {
    /// Adds a message whose first bytes are `head`. If that is not all of it, `remainder` is the
    /// staged entry that has the rest, and the sublist on which that entry is to be kept.
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is too little free memory, and [`Error::Damaged`] if a list that
    /// the entry joins has been overwritten.
    #[inline]
    pub fn insert(
        &mut self,
        sublist: Sublist<'s>,
        metadata: &MessageMetadata,
        head: &[u8],
        remainder: Option<(Entry<'s>, Sublist<'s>)>,
        place: Place,
    ) -> Result<Entry<'s>, Error> {
        let guarded = &self.structure.header.guarded;
        // The new entry will be linked behind the last one, and the next read may take the first.
        self.structure.prefetch(&sublist.block.ready.tail, 1);
        self.structure.prefetch(&sublist.block.ready.head, 1);
        let entry = self.make_entry(metadata, head)?;
        if let Some((staged, remainders)) = remainder {
            entry.block.remainder.init(staged.number);
            self.leave_place(staged)?;
            self.hold.set(&staged.block.order, metadata.id);
            self.join_sublist(staged, remainders);
            self.enter_place(staged, Place::Ready)?;
        }
        if metadata.flags & NONRECOVERABLE != 0 {
            // The flag is only a hint, so it does no harm if a rollback leaves it set.
            guarded.had_nonrecoverable.init(1);
        }
        self.add_to_wide(&guarded.body_bytes, metadata.len.into());
        // A rollback frees the new entry, so its own words need no journal. With its place written
        // here, `enter_place` finds nothing to journal.
        entry.block.sublist.init(sublist.number);
        entry.block.seal.init(seal_of(entry, sublist));
        entry.init_place(place);
        crash_point();
        self.count_in_sublist(entry, sublist);
        self.enter_place(entry, place)?;
        Ok(entry)
    }

    /// Whether the structure has ever held a message whose bytes are not in the log.
    pub(crate) fn has_had_nonrecoverable(&self) -> bool {
        self.structure.header.guarded.had_nonrecoverable.get() != 0
    }

    /// Starts an entry with `bytes`, which must not be empty, on the caller's staging list. More
    /// bytes can be added with [`extend`](Self::extend).
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is no free block, and [`Error::Damaged`] if the staging list has
    /// been overwritten.
    pub fn begin_staging(&mut self, id: u64, bytes: &[u8]) -> Result<Entry<'s>, Error> {
        debug_assert!(!bytes.is_empty(), "a remainder is known by having bytes");
        let metadata = MessageMetadata {
            id,
            ..MessageMetadata::default()
        };
        let entry = self.make_entry(&metadata, bytes)?;
        self.enter_place(entry, Place::Staging(self.connector_id))?;
        Ok(entry)
    }

    /// Makes an entry that holds `bytes`, and is on no list.
    #[inline]
    fn make_entry(&mut self, metadata: &MessageMetadata, bytes: &[u8]) -> Result<Entry<'s>, Error> {
        let entry = self.allocate_entry(bytes)?;
        let block = entry.block;
        block.id.init(metadata.id);
        block.order.init(metadata.order);
        block.origin.init(metadata.origin);
        block.put_ms.init(metadata.put_ms);
        block.total_len.init(metadata.len);
        block.checksum.init(metadata.checksum);
        block.deliveries.init(metadata.deliveries);
        block.failures.init(metadata.failures);
        block.flags.init(metadata.flags);
        block.sublist.init(NONE);

        block.remainder.init(NONE);
        Ok(entry)
    }

    /// Deletes an entry, wherever it is, with its remainder.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry or the list that it is on has been overwritten.
    #[inline]
    pub fn delete(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let body_bytes = &self.structure.header.guarded.body_bytes;
        self.add_to_wide(body_bytes, -i64::from(entry.block.total_len.get()));
        if let Some(remainder) = self.structure.entry_at(&entry.block.remainder)? {
            self.free_entry(remainder)?;
        }
        self.free_entry(entry)
    }

    #[inline]
    fn free_entry(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        self.leave_place(entry)?;
        // An entry that is still being staged has no sublist.
        if target_of(&entry.block.sublist).is_some() {
            self.leave_sublist(entry)?;
        }
        self.free_entry_memory(entry)
    }

    /// Moves an entry to `sublist`, where it is ready and is sorted by `order`.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry or either list has been overwritten.
    pub fn transfer(
        &mut self,
        entry: Entry<'s>,
        sublist: Sublist<'s>,
        order: u64,
    ) -> Result<(), Error> {
        // The entry gets a new seal below, which would hide any earlier damage.
        self.verify_seal(entry)?;
        self.leave_place(entry)?;
        self.leave_sublist(entry)?;
        self.hold.set(&entry.block.order, order);
        self.join_sublist(entry, sublist);
        self.enter_place(entry, Place::Ready)
    }

    /// Makes the entry one of the sublist's, and charges its space to that sublist.
    #[inline]
    fn join_sublist(&mut self, entry: Entry<'s>, sublist: Sublist<'s>) {
        self.hold.set(&entry.block.sublist, sublist.number);
        self.hold.set(&entry.block.seal, seal_of(entry, sublist));
        self.count_in_sublist(entry, sublist);
    }

    #[inline]
    fn count_in_sublist(&mut self, entry: Entry<'s>, sublist: Sublist<'s>) {
        self.add_to(&sublist.block.references, 1);
        self.charge(sublist, entry.units().into());
    }

    #[inline]
    fn leave_sublist(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let sublist = self.sublist_of(entry)?;
        self.add_to(&sublist.block.references, -1);
        self.charge(sublist, -i64::from(entry.units()));
        Ok(())
    }

    /// Checks an entry against its seal.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry's metadata or its sublist's key has been overwritten.
    #[inline]
    pub fn verify_seal(&self, entry: Entry<'s>) -> Result<(), Error> {
        let sublist = self.sublist_of(entry)?;
        if entry.block.seal.get() == seal_of(entry, sublist) {
            Ok(())
        } else {
            Err(Error::Damaged("an entry or its key was overwritten"))
        }
    }

    /// The sublist that an entry belongs to, be it ready, locked or delayed.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry does not point to a sublist.
    #[inline]
    pub fn sublist_of(&self, entry: Entry<'s>) -> Result<Sublist<'s>, Error> {
        self.structure.sublist(entry.block.sublist.get())
    }

    /// Sets how often a message has been delivered, and how often that failed.
    #[inline]
    pub fn set_counts(&mut self, entry: Entry<'s>, deliveries: u32, failures: u32) {
        self.hold.set(&entry.block.deliveries, deliveries);
        self.hold.set(&entry.block.failures, failures);
    }
}

/// The seal that `entry` should have on `sublist`. It leaves out the counts of deliveries and
/// failures, which change.
#[inline]
fn seal_of(entry: Entry<'_>, sublist: Sublist<'_>) -> u32 {
    let metadata = entry.metadata();
    let short_fields =
        u64::from(metadata.len) << 32 | u64::from(metadata.checksum ^ metadata.flags);
    let words = [
        metadata.id,
        metadata.order,
        metadata.origin,
        metadata.put_ms,
        short_fields,
        hash(&sublist.key()),
    ];
    hash(words.as_bytes()) as u32
}
