//! A change to the shared queues that happens wholly or not at all.
//!
//! A [`Change`] holds the structure's latch, which is its one lock, and writes through an undo
//! journal. This file has the commit and the rollback. The operations on the queues and on the
//! log are further `impl Change` blocks, in the folders `lists` and `log`.
//!
//! The structure is the shared memory that holds the queues, and a connector is a thread that uses
//! it. The journal keeps the old value of each word that the change writes.

use shm_layout::{Ecb, Hold, Word, crash_point};

use crate::connector_id::ConnectorId;
use crate::error::Error;
use crate::freed::Freed;
use crate::structure::Structure;

/// The error for an undo journal that cannot be rolled back.
pub(crate) const DAMAGED_JOURNAL: Error = Error::Damaged("its journal points outside it");

/// A change to a structure, made under its latch. It is undone unless it is committed.
pub struct Change<'s> {
    pub(crate) structure: &'s Structure,
    /// The held latch, through which every journaled word is written.
    pub(crate) hold: Hold<'s>,
    /// The connector that makes the change.
    pub(crate) connector_id: ConnectorId,
    /// The name of the system (the transaction manager) that the connector works for, padded with
    /// blanks.
    pub(crate) system: [u8; 8],
    pub(crate) freed: Freed,
    /// The position after the last log record that this change has appended.
    pub(crate) logged_to: Option<u64>,
    /// The wake-ups to send. They wait until the latch is released, so that those who wake do not
    /// find it held.
    pub(crate) wake_ups: Vec<&'s Ecb>,
    /// The sublists (queues) whose waiting readers have yet to be notified, because the journal had
    /// no room to fire the readers' monitors, which are their requests for a wake-up.
    pub(crate) postponed_sublists: Vec<u32>,
}

impl<'s> Change<'s> {
    #[inline]
    pub(crate) fn new(
        structure: &'s Structure,
        hold: Hold<'s>,
        connector_id: ConnectorId,
        system: [u8; 8],
    ) -> Self {
        Self {
            structure,
            hold,
            connector_id,
            system,
            freed: Freed::default(),
            logged_to: None,
            wake_ups: Vec::new(),
            postponed_sublists: Vec::new(),
        }
    }

    /// The structure that is being changed.
    #[inline]
    pub fn structure(&self) -> &'s Structure {
        self.structure
    }

    /// The id of the connector that makes the change.
    #[inline]
    pub fn connector_id(&self) -> ConnectorId {
        self.connector_id
    }

    /// Commits what has been done so far, and keeps the latch. A long job calls this between its
    /// steps, to empty the journal and to show waiters that the holder has not stalled.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a freed block or a monitor has been overwritten.
    #[inline]
    pub fn save(&mut self) -> Result<(), Error> {
        self.return_freed_blocks()?;
        self.return_freed_pages()?;
        self.hold.commit();
        if !self.postponed_sublists.is_empty() {
            self.fire_postponed_monitors()?;
        }
        debug_assert!(
            self.freed.blocks.is_empty() && self.freed.pages.is_empty(),
            "a commit returns all freed space to the pools"
        );
        self.structure.show_progress();
        Ok(())
    }

    /// Completes a change that is too long for the journal. It commits what has been done so far,
    /// and then runs `rest`, which may call [`save`](Self::save) as often as it needs.
    ///
    /// The log must describe the whole change already. If `rest` is cut short, the structure is
    /// rebuilt from the log.
    ///
    /// # Errors
    ///
    /// Any error of `save` or of `rest`.
    pub fn finish_logged(
        &mut self,
        rest: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let is_unfinished = &self.structure.header.guarded.is_unfinished;
        self.hold.set(is_unfinished, 1);
        self.save()?;
        rest(self)?;
        self.hold.set(is_unfinished, 0);
        Ok(())
    }

    /// Undoes everything since the last [`save`](Self::save), and keeps the latch.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the journal has been overwritten.
    #[cold]
    pub fn undo(&mut self) -> Result<(), Error> {
        self.freed = Freed::default();
        self.hold.undo().map_err(|_| DAMAGED_JOURNAL)
    }

    /// Commits, releases the latch, and then wakes those who wait for the result.
    #[inline]
    pub(crate) fn commit(mut self) -> Result<(), Error> {
        self.save()?;
        debug_assert!(
            self.postponed_sublists.is_empty(),
            "no monitor is left to fire when the latch is released"
        );
        drop(self.hold);
        for ecb in self.wake_ups {
            crash_point();
            ecb.post();
        }
        Ok(())
    }

    /// How many puts have been counted since the structure was allocated.
    pub fn puts(&self) -> u64 {
        self.structure.header.guarded.puts.get()
    }

    /// Adds to the count of puts, by which observers notice new messages.
    #[inline]
    pub fn count_puts(&mut self, count: u32) {
        let puts = &self.structure.header.guarded.puts;
        self.hold.set(puts, puts.get().wrapping_add(count.into()));
    }
}
