//! Checking every invariant of the queues in a structure's shared memory.
//!
//! The audit walks every list, and notes each block and page that it meets. No item may be met
//! twice, and all the others must be free. It also counts what it meets, and compares that with the
//! counters that the structure keeps.
//!
//! A *block* holds a control record, such as an *entry* (a message), a *sublist* (a queue), a *run*
//! (messages that are spilled to disk) or a *monitor* (a request to be woken for a message). A
//! *connector* is a thread that uses the queues.

use std::collections::HashMap;

use shm_layout::Word;

use super::handles::{Entry, Sublist};
use super::linked_list::BROKEN_LIST;
use super::memory_audit::{MemoryAudit, require};
use super::place::Place;
use super::stored_values::VALUE_NOT_IN_TABLE;
use super::sublist::SUBLIST_NOT_IN_TABLE;
use crate::change::Change;
use crate::connector_id::ConnectorId;
use crate::error::Error;
use crate::layout::{BlockList, target_of};
use crate::structure::Structure;

impl<'s> Change<'s> {
    /// Checks that every block and page is in exactly one place, and that every pointer and
    /// counter agrees with that. Returns the entry of each message.
    ///
    /// It takes time in proportion to the contents, and everyone else waits meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`], with the first fault that it finds.
    pub fn audit(&mut self) -> Result<Vec<Entry<'s>>, Error> {
        let mut audit = StructureAudit::new(self)?;
        let sublists = audit.check_sublists()?;
        audit.check_connectors()?;
        audit.check_held_and_delayed_entries()?;
        audit.check_stored_values()?;
        audit.check_sublist_counters(&sublists)?;
        audit.check_message_totals()?;
        audit.check_spill_totals()?;
        audit.memory.check_rest_is_free()?;
        Ok(audit.messages)
    }
}

/// The counters of one sublist.
#[derive(Default, PartialEq, Eq)]
struct SublistCounters {
    references: u32,
    locked: u32,
    delayed: u32,
    units: u64,
    spilled: u32,
    spilled_units: u64,
}

impl SublistCounters {
    fn stored_in(sublist: Sublist<'_>) -> Self {
        Self {
            references: sublist.block.references.get(),
            locked: sublist.locked(),
            delayed: sublist.delayed(),
            units: sublist.block.units.get(),
            spilled: sublist.spilled(),
            spilled_units: sublist.block.spilled_units.get(),
        }
    }
}

/// What an audit has found so far.
struct StructureAudit<'c, 's> {
    change: &'c Change<'s>,
    structure: &'s Structure,
    memory: MemoryAudit<'s>,
    /// The messages, units and bytes of all runs.
    spill_totals: [u64; 3],
    /// What the counters of each sublist should say, by the number of its block.
    expected_counters: HashMap<u32, SublistCounters>,
    /// The first entry of each message.
    messages: Vec<Entry<'s>>,
    /// How many entries hold the second part of a long message.
    remainder_count: usize,
}

impl<'c, 's> StructureAudit<'c, 's> {
    fn new(change: &'c Change<'s>) -> Result<Self, Error> {
        let structure = change.structure;
        Ok(Self {
            change,
            structure,
            memory: MemoryAudit::new(structure)?,
            spill_totals: [0; 3],
            expected_counters: HashMap::new(),
            messages: Vec::new(),
            remainder_count: 0,
        })
    }

    /// Checks each sublist, with its ready entries, its runs and its armed monitors. Returns the
    /// sublists.
    fn check_sublists(&mut self) -> Result<Vec<Sublist<'s>>, Error> {
        let structure = self.structure;
        let mut sublists = Vec::new();
        for number in self.visit_list(&structure.header.guarded.sublists)? {
            sublists.push(structure.sublist(number)?);
        }
        for &sublist in &sublists {
            let found = self.change.find(&sublist.key())?;
            if found.map(|found| found.number) != Some(sublist.number) {
                return Err(SUBLIST_NOT_IN_TABLE);
            }
            self.check_ready_entries(sublist)?;
            self.check_runs(sublist)?;
            self.visit_monitors(&sublist.block.armed)?;
        }
        Ok(sublists)
    }

    fn check_ready_entries(&mut self, sublist: Sublist<'s>) -> Result<(), Error> {
        let entries = self.visit_entries(&sublist.block.ready, |place| place == Place::Ready)?;
        require(
            entries.iter().all(|entry| entry.belongs_to(sublist)),
            "an entry is on the wrong sublist",
        )?;
        require(
            entries.is_sorted_by_key(|entry| entry.block.order.get()),
            "a sublist is out of order",
        )
    }

    fn check_runs(&mut self, sublist: Sublist<'s>) -> Result<(), Error> {
        let structure = self.structure;
        for number in self.visit_list(&sublist.block.runs)? {
            let run = structure.noted_run(sublist, number)?.run;
            let counters = self.counters_of(sublist.number);
            counters.references += 1;
            counters.spilled = counters.spilled.wrapping_add(run.count);
            counters.spilled_units += u64::from(run.units);
            if structure.settings.charges_spilled() {
                counters.units += u64::from(run.units);
            }
            let amounts = [run.count, run.units, run.bytes()];
            for (total, amount) in self.spill_totals.iter_mut().zip(amounts) {
                *total += u64::from(amount);
            }
        }
        Ok(())
    }

    fn check_spill_totals(&self) -> Result<(), Error> {
        let totals = &self.structure.header.guarded.spilled;
        let stored = [&totals.messages, &totals.units, &totals.bytes].map(Word::get);
        require(
            stored == self.spill_totals,
            "the counts of spilled messages are wrong",
        )
    }

    /// Checks each connector's locked and staged entries, and its monitors that have fired.
    fn check_connectors(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        for id in structure.connectors() {
            let slot = structure.slot(id);
            self.visit_entries(&slot.locked, |place| match place {
                Place::Locked { by, .. } | Place::Handed(by) => by == id,
                _ => false,
            })?;
            self.visit_entries(&slot.staging, |place| place == Place::Staging(id))?;
            self.visit_monitors(&slot.events)?;
            // A temporary monitor that has fired is on no list.
            if let Some(number) = target_of(&slot.temporary_monitor)
                && structure.monitor(number)?.is_armed.get() == 0
            {
                self.memory.visit_block(number)?;
                self.check_monitor(number)?;
            }
        }
        Ok(())
    }

    fn check_held_and_delayed_entries(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        let held = &structure.header.guarded.held;
        self.visit_entries(held, |place| matches!(place, Place::Held { .. }))?;
        for (wheel, level) in structure.header.timer_buckets.iter().zip(0..) {
            for bucket in wheel {
                let entries = self.visit_entries(bucket, |place| match place {
                    Place::Delayed { until_ms } => {
                        std::ptr::eq(structure.timer_bucket(level, until_ms), bucket)
                    }
                    _ => false,
                })?;
                require(
                    entries.iter().all(|entry| entry.block.owner.get() == level),
                    "an entry is on the wrong timer wheel",
                )?;
            }
        }
        Ok(())
    }

    fn check_stored_values(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        let guarded = &structure.header.guarded;
        let mut charged_count = 0;
        for number in self.visit_list(&guarded.stored_values)? {
            structure.show_progress();
            let block = structure.sealed_value_block(number)?;
            let pointer = structure.pointer_to_value(&block.key.to_array())?;
            if pointer.map(Word::get) != Some(number) {
                return Err(VALUE_NOT_IN_TABLE);
            }
            if let Some(owner) = target_of(&block.sublist) {
                let counters = self.counters_of(owner);
                counters.references += 1;
                counters.units += 1;
                charged_count += 1;
            }
        }
        require(
            guarded.charged_values.get() == charged_count,
            "the count of charged stored values is wrong",
        )
    }

    /// Compares the counters of each sublist, and their sums, with what the audit has met.
    fn check_sublist_counters(&mut self, sublists: &[Sublist<'s>]) -> Result<(), Error> {
        let mut tier_units = [0_u64; 3];
        let mut delayed_count = 0;
        for &sublist in sublists {
            let expected = self.expected_counters.remove(&sublist.number);
            let expected = expected.unwrap_or_default();
            require(
                SublistCounters::stored_in(sublist) == expected,
                "a sublist's counters are wrong",
            )?;
            let account = &mut tier_units[sublist.tier() as usize];
            *account = account.wrapping_add(expected.units);
            delayed_count += expected.delayed;
        }
        require(
            self.expected_counters.is_empty(),
            "a block belongs to a sublist that is gone",
        )?;
        let guarded = &self.structure.header.guarded;
        require(
            guarded.tier_units.each_ref().map(Word::get) == tier_units,
            "the space accounts are wrong",
        )?;
        require(
            guarded.timers.get() == delayed_count,
            "the count of timers is wrong",
        )
    }

    fn check_message_totals(&self) -> Result<(), Error> {
        let mut body_bytes = 0;
        let mut long_message_count = 0;
        for entry in &self.messages {
            body_bytes += u64::from(entry.block.total_len.get());
            if target_of(&entry.block.remainder).is_some() {
                long_message_count += 1;
            }
        }
        require(
            self.structure.header.guarded.body_bytes.get() == body_bytes,
            "the count of bytes is wrong",
        )?;
        require(
            long_message_count == self.remainder_count,
            "a staged part has leaked",
        )
    }

    /// Checks the pointers of a list, and visits its blocks. Returns their numbers.
    fn visit_list(&mut self, list: &BlockList) -> Result<Vec<u32>, Error> {
        let numbers: Vec<u32> = self.structure.walk(list).collect::<Result<_, _>>()?;
        let mut previous = None;
        let mut next = target_of(&list.head);
        for &number in &numbers {
            let node = self.structure.node(number)?;
            if target_of(&node.previous) != previous {
                return Err(BROKEN_LIST);
            }
            self.memory.visit_block(number)?;
            previous = Some(number);
            next = target_of(&node.next);
        }
        let is_whole = next.is_none()
            && target_of(&list.tail) == previous
            && numbers.len() == list.len.get() as usize;
        require(is_whole, "a list's length or tail is wrong")?;
        Ok(numbers)
    }

    fn visit_monitors(&mut self, list: &BlockList) -> Result<(), Error> {
        for number in self.visit_list(list)? {
            self.check_monitor(number)?;
        }
        Ok(())
    }

    fn check_monitor(&mut self, number: u32) -> Result<(), Error> {
        let structure = self.structure;
        let monitor = structure.monitor(number)?;
        self.counters_of(monitor.sublist.get()).references += 1;
        let owner = ConnectorId::new(monitor.owner.get());
        require(
            owner.is_some_and(|owner| structure.has_connector(owner)),
            "a monitor has outlived its connector",
        )
    }

    /// Checks and counts the entries of `list`, each of which must name a place that `is_this_list`
    /// accepts. Returns the entries.
    fn visit_entries(
        &mut self,
        list: &BlockList,
        is_this_list: impl Fn(Place) -> bool,
    ) -> Result<Vec<Entry<'s>>, Error> {
        let numbers = self.visit_list(list)?;
        let mut entries = Vec::with_capacity(numbers.len());
        for number in numbers {
            entries.push(self.structure.entry(number)?);
        }
        for &entry in &entries {
            let place = entry.place()?;
            require(
                is_this_list(place),
                "an entry is not where it says that it is",
            )?;
            self.memory.visit_bytes_of(entry)?;
            // A staged entry is still being filled with the later part of a long message. It has no
            // sublist yet, and no seal (the checksum of its metadata).
            if !matches!(place, Place::Staging(_)) {
                self.change.verify_seal(entry)?;
                self.count_entry(entry, place);
            }
        }
        Ok(entries)
    }

    fn count_entry(&mut self, entry: Entry<'s>, place: Place) {
        let counters = self.counters_of(entry.block.sublist.get());
        counters.references += 1;
        counters.units = counters.units.wrapping_add(entry.units().into());
        match place {
            Place::Ready | Place::Staging(_) => {}
            Place::Delayed { .. } => counters.delayed += 1,
            Place::Locked { .. } | Place::Handed(_) | Place::Held { .. } => counters.locked += 1,
        }
        // Only a remainder, the second entry of a long message, is charged nothing.
        if entry.units() == 0 {
            self.remainder_count += 1;
        } else {
            self.messages.push(entry);
        }
    }

    fn counters_of(&mut self, sublist_number: u32) -> &mut SublistCounters {
        self.expected_counters.entry(sublist_number).or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::Ordering;

    use sharedq_config::{Durability, Name};
    use sharedq_group::Home;

    use super::*;
    use crate::layout::NONE;
    use crate::lists::blocks::BlockKind;
    use crate::{Connector, MessageMetadata, Profile, Store, StructureSettings};

    /// Audits a structure of three messages, after `damage` has been given the second of them.
    /// Returns how many messages the audit found.
    fn audit_after(damage: impl for<'s> Fn(&mut Change<'s>, Entry<'s>)) -> Result<usize, Error> {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::create(&Home::at(folder.path())).unwrap());
        let settings = StructureSettings::new(
            &sharedq_config::StructureConfig::default(),
            Durability::Memory,
            Name::literal("CF"),
        );
        let structure = Structure::create(store, tempfile::tempfile().unwrap(), settings).unwrap();
        let capacity = &structure.header.published.capacity;
        capacity.store(100, Ordering::Relaxed);
        let connector = Connector::join(Arc::new(structure), None, &Profile::default()).unwrap();
        let mut change = connector.lock().unwrap();
        let sublist = change.find_or_make(&[1; _]).unwrap();
        let entries = [1, 2, 3, 4].map(|id| {
            let metadata = MessageMetadata {
                id,
                order: id,
                len: 20_000,
                ..MessageMetadata::default()
            };
            change
                .insert(sublist, &metadata, &[0; 20_000], None, Place::Ready)
                .unwrap()
        });
        // The fourth message is deleted, so that there are free blocks and a free page.
        change.delete(entries[3]).unwrap();
        change.save().unwrap();
        damage(&mut change, entries[1]);
        Ok(change.audit()?.len())
    }

    fn assert_audit_finds(fault: &str, damage: impl for<'s> Fn(&mut Change<'s>, Entry<'s>)) {
        let error = audit_after(damage).unwrap_err().to_string();
        assert!(error.contains(fault), "{error}");
    }

    #[test]
    fn the_audit_finds_leaks_sharing_and_wrong_counts() {
        assert_eq!(audit_after(|_, _| {}).unwrap(), 3);
        assert_audit_finds("has leaked", |change, _| {
            change.structure.header.guarded.pages.free.init(NONE);
        });
        assert_audit_finds("count of used blocks", |change, _| {
            change.allocate_block(BlockKind::StoredValue, 1).unwrap();
        });
        assert_audit_finds("in two places", |_, entry| {
            entry.block.first_page.init(1);
        });
        assert_audit_finds("counters are wrong", |change, entry| {
            change.sublist_of(entry).unwrap().block.locked.init(1);
        });
        assert_audit_finds("overwritten", |_, entry| entry.block.order.init(9));
    }
}
