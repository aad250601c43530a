//! Monitors: waking one waiting consumer when a queue goes from empty to nonempty.
//!
//! A *monitor* ties a connector (a thread that uses the queues) to a sublist (one queue). A monitor
//! is *armed* only while its sublist is empty. When an entry (a message) arrives, armed monitors
//! *fire* until one belongs to a connector that is really waiting, and only that connector is
//! woken. If the woken connector leaves entries on the sublist, that connector fires the next
//! monitor. So one message wakes one worker, and no message waits while a worker sleeps.
//!
//! There are two kinds of monitor:
//!
//! - An *interest* lasts until its connector withdraws it. When an interest fires, it goes onto the
//!   connector's list of events, so that the connector knows which of its sublists to look at.
//! - A *temporary* monitor lasts for one wait on a single sublist.
//!
//! A monitor's *terms* are its *rank*, which is its priority among its connector's interests, and a
//! limit on how many connectors may work on the sublist at once. That limit can keep a connector
//! waiting although the sublist has entries, and no monitor is armed for such a wait. Once the
//! limit *admits* the connector, [`Change::wake_admitted_waiter`] wakes the connector.
//!
//! Each connector's monitors and state of waiting are in its *slot*, a row of a table in shared
//! memory. Writes go through `hold`, the held lock on that memory, which saves the old values in an
//! undo journal. `save` commits the writes so far and empties the journal, but keeps the lock.

use shm_layout::Word;

use super::blocks::BlockKind;
use super::concurrency::Concurrency;
use super::handles::Sublist;
use super::interest::InterestTerms;
use crate::change::Change;
use crate::connector_id::{ConnectorId, MAX_CONNECTORS};
use crate::error::Error;
use crate::layout::{MonitorBlock, NONE, target_of};
use crate::structure::Structure;

// The values of a connector's `waiting` word, and of a monitor's `wait_kind`.
const NOT_WAITING: u32 = 0;
const WAIT_ON_INTERESTS: u32 = 1;
const WAIT_ON_ONE_SUBLIST: u32 = 2;

/// A connector has at most two monitors on a sublist: an interest and a temporary one.
const MAX_MONITORS_PER_SUBLIST: usize = 2 * MAX_CONNECTORS;

/// What a connector waits for.
#[derive(Clone, Copy)]
pub enum Waiting<'s> {
    /// An entry on any sublist in which the connector has registered interest.
    OnInterests,
    /// An entry on this sublist alone, which the connector may take within this limit.
    On(Sublist<'s>, Concurrency),
}

impl Structure {
    pub(super) fn monitor(&self, number: u32) -> Result<&MonitorBlock, Error> {
        self.checked_block(number, BlockKind::Monitor)
    }

    /// The sublist in the block `number` of shared memory, if that sublist has a ready entry. The
    /// caller noted `number` earlier, and the sublist may have been freed since. So it is no error
    /// if the block now holds something else.
    #[inline]
    fn sublist_if_nonempty(&self, number: u32) -> Option<Sublist<'_>> {
        let sublist = self.sublist_if_alive(number)?;
        (sublist.ready() != 0).then_some(sublist)
    }
}

fn owner_of(monitor: &MonitorBlock) -> Result<ConnectorId, Error> {
    ConnectorId::new(monitor.owner.get()).ok_or(Error::Damaged("a monitor has no owner"))
}

impl<'s> Change<'s> {
    /// Registers the caller's interest in a sublist, in which it must not have one already.
    ///
    /// # Errors
    ///
    /// [`Error::Short`], a shortage that may pass, if no block is free for the monitor, and
    /// [`Error::Damaged`] if the caller's list of events has been overwritten.
    pub fn register_interest(
        &mut self,
        sublist: Sublist<'s>,
        terms: InterestTerms,
    ) -> Result<(), Error> {
        let slot = self.structure.slot(self.connector_id);
        let number = self.make_monitor(sublist, WAIT_ON_INTERESTS)?;
        let monitor = self.structure.monitor(number)?;
        monitor.next_of_owner.init(slot.monitors.get());
        monitor.terms.init(terms.to_word());
        self.hold.set(&slot.monitors, number);
        // The monitor starts as fired, so that the next read checks the sublist, and arms the
        // monitor if the sublist is empty.
        self.push_back(&slot.events, number)
    }

    /// Withdraws all of a connector's interests, and ends its wait. This commits as it goes.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if one of the connector's monitors has been overwritten.
    pub fn drop_monitors(&mut self, id: ConnectorId) -> Result<(), Error> {
        self.stop_waiting(id)?;
        let first_interest = &self.structure.slot(id).monitors;
        while let Some(number) = target_of(first_interest) {
            let monitor = self.structure.monitor(number)?;
            self.hold.set(first_interest, monitor.next_of_owner.get());
            self.free_monitor(number)?;
            self.save()?;
        }
        Ok(())
    }

    /// Records that the caller has found no entry, and is about to sleep.
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is no free block for a temporary monitor, and [`Error::Damaged`]
    /// if the sublist's monitors have been overwritten.
    pub fn start_waiting(&mut self, waiting: Waiting<'s>) -> Result<(), Error> {
        let slot = self.structure.slot(self.connector_id);
        let wait_kind = match waiting {
            Waiting::OnInterests => WAIT_ON_INTERESTS,
            Waiting::On(sublist, concurrency) => {
                let number = self.make_monitor(sublist, WAIT_ON_ONE_SUBLIST)?;
                let terms = InterestTerms {
                    rank: 0,
                    concurrency,
                };
                self.structure.monitor(number)?.terms.init(terms.to_word());
                if sublist.ready() == 0 {
                    self.arm(number, sublist)?;
                }
                self.hold.set(&slot.temporary_monitor, number);
                WAIT_ON_ONE_SUBLIST
            }
        };
        self.hold.set(&slot.waiting, wait_kind);
        Ok(())
    }

    /// Ends a connector's wait, if it had one. Call this after taking entries: if the sublist that
    /// the connector was woken for still has some, the next waiter is woken.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a monitor has been overwritten.
    #[inline]
    pub fn stop_waiting(&mut self, id: ConnectorId) -> Result<(), Error> {
        let slot = self.structure.slot(id);
        self.hold.set(&slot.waiting, NOT_WAITING);
        if let Some(monitor) = target_of(&slot.temporary_monitor) {
            self.hold.set(&slot.temporary_monitor, NONE);
            self.free_monitor(monitor)?;
        }
        if let Some(woken_for) = target_of(&slot.woken_for) {
            self.hold.set(&slot.woken_for, NONE);
            if let Some(sublist) = self.structure.sublist_if_nonempty(woken_for) {
                self.notify_waiter(sublist)?;
            }
        }
        Ok(())
    }

    /// If `sublist` is empty, wakes a connector that waits for it and that works for the same
    /// system (transaction manager) as the caller. The caller must then put an entry straight on
    /// that connector's locked list.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if one of the sublist's monitors has been overwritten.
    pub fn wake_local_waiter(
        &mut self,
        sublist: Sublist<'s>,
    ) -> Result<Option<ConnectorId>, Error> {
        let structure = self.structure;
        if sublist.ready() != 0 {
            return Ok(None);
        }
        for number in structure.walk(&sublist.block.armed) {
            let monitor = structure.monitor(number?)?;
            let owner = owner_of(monitor)?;
            let concurrency = InterestTerms::from_word(monitor.terms.get()).concurrency;
            if self.is_waiting_on(owner, monitor)
                && structure.profile(owner).system == self.system
                && self.admits(owner, sublist, concurrency)?
            {
                self.wake_waiter(owner);
                return Ok(Some(owner));
            }
        }
        Ok(None)
    }

    /// Wakes one connector that a limit on concurrency has kept waiting, and that may now go on.
    ///
    /// A connector that has finished an entry of a limited sublist does not call this when it
    /// commits, but after its next read. That read usually takes the sublist's next entry, so a
    /// waiter that was woken at the commit would have found the limit reached again.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a waiting connector's monitors have been overwritten.
    #[cold]
    pub fn wake_admitted_waiter(&mut self) -> Result<(), Error> {
        for id in self.structure.connectors() {
            if self.may_stop_waiting(id)? && !self.structure.is_marked_dead(id) {
                self.wake_waiter(id);
                break;
            }
        }
        Ok(())
    }

    /// Whether the connector `id` is waiting, although there is an entry that it may take.
    fn may_stop_waiting(&self, id: ConnectorId) -> Result<bool, Error> {
        let slot = self.structure.slot(id);
        if slot.waiting.get() == NOT_WAITING {
            return Ok(false);
        }
        if let Some(number) = target_of(&slot.temporary_monitor) {
            return self.has_entry_for(id, number);
        }
        for number in self.structure.walk(&slot.events) {
            if self.has_entry_for(id, number?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the sublist of the monitor `number` has an entry that the monitor's owner may take.
    fn has_entry_for(&self, owner: ConnectorId, number: u32) -> Result<bool, Error> {
        let monitor = self.structure.monitor(number)?;
        let sublist = self.structure.sublist(monitor.sublist.get())?;
        let concurrency = InterestTerms::from_word(monitor.terms.get()).concurrency;
        Ok(sublist.ready() != 0 && self.admits(owner, sublist, concurrency)?)
    }

    /// Wakes one connector that waits for `sublist`, if any does.
    #[inline]
    pub(super) fn notify_waiter(&mut self, sublist: Sublist<'s>) -> Result<(), Error> {
        if target_of(&sublist.block.armed.head).is_some() {
            self.fire_monitors(sublist)?;
        }
        Ok(())
    }

    /// Fires the sublist's armed monitors in turn, until one has woken its owner.
    fn fire_monitors(&mut self, sublist: Sublist<'s>) -> Result<(), Error> {
        let armed = &sublist.block.armed;
        for _ in 0..=MAX_MONITORS_PER_SUBLIST {
            let Some(number) = target_of(&armed.head) else {
                return Ok(());
            };
            if self.hold.is_filling() {
                // The undo journal is filling up. The remaining monitors are fired after the
                // commit, which empties the journal.
                self.postponed_sublists.push(sublist.number);
                self.structure.header.guarded.has_postponed_monitors.init(1);
                return Ok(());
            }
            let monitor = self.structure.monitor(number)?;
            let owner = owner_of(monitor)?;
            let slot = self.structure.slot(owner);
            self.unlink(armed, number)?;
            self.hold.set(&monitor.is_armed, 0);
            if monitor.wait_kind.get() == WAIT_ON_INTERESTS {
                self.push_back(&slot.events, number)?;
            }
            if self.is_waiting_on(owner, monitor) {
                self.hold.set(&slot.woken_for, sublist.number);
                self.wake_waiter(owner);
                return Ok(());
            }
        }
        Err(Error::Damaged(
            "a sublist has more monitors than there are connectors",
        ))
    }

    /// Fires the monitors for which the journal had no room before the last commit.
    #[cold]
    pub(crate) fn fire_postponed_monitors(&mut self) -> Result<(), Error> {
        while let Some(number) = self.postponed_sublists.pop() {
            if let Some(sublist) = self.structure.sublist_if_nonempty(number) {
                self.fire_monitors(sublist)?;
                self.hold.commit();
            }
        }
        Ok(())
    }

    /// Fires the monitors that are still armed although their sublists have entries. Such monitors
    /// remain when a connector dies or is paused while it owes a wake-up: after being woken itself,
    /// or before firing the monitors that it postponed. This commits as it goes.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a sublist or a monitor has been overwritten.
    pub fn fire_overdue_monitors(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        for id in structure.connectors() {
            if let Some(number) = target_of(&structure.slot(id).woken_for)
                && let Some(sublist) = structure.sublist_if_nonempty(number)
            {
                self.notify_waiter(sublist)?;
                self.save()?;
            }
        }
        // Only a change that nearly fills the journal postpones monitors, so this walk is rare.
        let has_postponed = &structure.header.guarded.has_postponed_monitors;
        if has_postponed.get() != 0 {
            for sublist in self.sublists() {
                let sublist = sublist?;
                if sublist.ready() != 0 {
                    self.notify_waiter(sublist)?;
                    self.save()?;
                }
            }
            has_postponed.init(0);
        }
        Ok(())
    }

    /// Whether `owner` is alive, and is in the kind of wait that `monitor` ends.
    fn is_waiting_on(&self, owner: ConnectorId, monitor: &MonitorBlock) -> bool {
        self.structure.slot(owner).waiting.get() == monitor.wait_kind.get()
            && !self.structure.is_marked_dead(owner)
    }

    fn wake_waiter(&mut self, id: ConnectorId) {
        let slot = self.structure.slot(id);
        self.hold.set(&slot.waiting, NOT_WAITING);
        self.wake_ups.push(&slot.ecb);
    }

    /// Makes a monitor for the caller that is on no list yet, and returns its number.
    fn make_monitor(&mut self, sublist: Sublist<'s>, wait_kind: u32) -> Result<u32, Error> {
        debug_assert_ne!(wait_kind, NOT_WAITING, "a monitor ends some kind of wait");
        let number = self.allocate_block(BlockKind::Monitor, size_of::<MonitorBlock>())?;
        let monitor = self.structure.monitor(number)?;
        monitor.sublist.init(sublist.number);
        monitor.owner.init(self.connector_id.get());
        monitor.wait_kind.init(wait_kind);
        monitor.is_armed.init(0);
        self.add_to(&sublist.block.references, 1);
        Ok(number)
    }

    /// Arms the monitor `number`, which is on no list.
    pub(super) fn arm(&mut self, number: u32, sublist: Sublist<'s>) -> Result<(), Error> {
        self.hold.set(&self.structure.monitor(number)?.is_armed, 1);
        self.push_back(&sublist.block.armed, number)
    }

    fn free_monitor(&mut self, number: u32) -> Result<(), Error> {
        let monitor = self.structure.monitor(number)?;
        let sublist = self.structure.sublist(monitor.sublist.get())?;
        // A temporary monitor that is not armed is on no list.
        if monitor.is_armed.get() != 0 {
            self.unlink(&sublist.block.armed, number)?;
        } else if monitor.wait_kind.get() == WAIT_ON_INTERESTS {
            let slot = self.structure.slot(owner_of(monitor)?);
            self.unlink(&slot.events, number)?;
        }
        self.add_to(&sublist.block.references, -1);
        self.free_block(number)
    }
}
