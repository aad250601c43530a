//! The memory budget: when messages should be spilled to disk, and when producers must wait for
//! that.
//!
//! One thread of a queue server, the *spiller*, moves the deep parts of long queues to files. It
//! starts before the budget is used up, so that producers seldom wait.
//!
//! Some things cannot be spilled, such as delayed messages. The spiller publishes how much of the
//! budget was still in use when it found nothing more to spill. The thresholds for spilling and for
//! waiting are kept above that amount. So such things make nobody wait, and are limited only by the
//! structure's size.

use std::io;
use std::sync::atomic::Ordering;

use sharedq_group::now_ms;
use shm_layout::Word;

use super::handles::Sublist;
use crate::change::Change;
use crate::duty::Duty;
use crate::error::{Error, Shortage};
use crate::purpose::Purpose;
use crate::size_class::MIN_BLOCK_BYTES;
use crate::structure::Structure;
use crate::units::UNIT_BYTES;

/// The budget is at most this percentage of the memory that the structure could have. That is below
/// the lowest threshold, so a queue is spilled before it is limited.
const MAX_BUDGET_PERCENT: u64 = 40;

/// A queue that is charged fewer units than this for its messages in memory is never spilled.
const MIN_SPILLED_UNITS: u64 = 32;

/// A queue counts as long once it has this fraction of the budget.
const LONG_QUEUE_DIVISOR: u64 = 16;

/// Stands in place of the amount that cannot be spilled, while the spiller does not answer.
const SUSPENDED: u64 = u64::MAX;

/// An unreadable spill file is reported for this long. The report ends by itself, because a purge
/// of the file's queue also ends the problem.
const UNREADABLE_REPORT_MS: u64 = 5 * 60 * 1000;

/// Which queues should be spilled now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpillScope {
    /// Only the queues that have more on disk than the budget could hold. Their newest messages
    /// would have to be spilled sooner or later. Doing it early keeps checkpoints and restarts
    /// short.
    DeepQueues,
    /// The largest queues, until half of the budget is free.
    LargestQueues,
}

/// The memory budget and its use, at one moment.
#[derive(Clone, Copy, Debug)]
pub struct BudgetUse {
    /// The budget, which is below the configured one if the machine has little memory.
    pub budget_bytes: u64,
    /// How much of the budget is in use.
    pub used_bytes: u64,
    /// How much was still in use when the spiller last found nothing to spill.
    unspillable_bytes: u64,
    /// How much is in spill files.
    spilled_bytes: u64,
}

impl BudgetUse {
    /// Which queues should be spilled, if any.
    #[inline]
    pub fn scope(&self) -> Option<SpillScope> {
        if self.used_bytes < self.unspillable_bytes.saturating_add(self.budget_bytes / 8) {
            None
        } else if self.used_bytes >= self.budget_bytes / 4 * 3 {
            Some(SpillScope::LargestQueues)
        } else if self.spilled_bytes > self.budget_bytes {
            Some(SpillScope::DeepQueues)
        } else {
            None
        }
    }

    /// The use at which the producers of long queues wait for the spiller.
    fn waiting_level(&self) -> u64 {
        let above_unspillable = self.unspillable_bytes.saturating_add(self.budget_bytes / 4);
        self.budget_bytes.max(above_unspillable)
    }
}

/// How much of a structure's contents is in spill files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpillUsage {
    /// How many messages are on disk alone.
    pub messages: u64,
    /// What those messages take in their files.
    pub bytes: u64,
    /// How much of the files has been read back or purged, in the life of this structure.
    pub fetched_or_purged_bytes: u64,
}

impl Structure {
    /// The memory budget and its use. Without the structure's lock the figures are only estimates.
    #[inline]
    pub fn budget_use(&self) -> BudgetUse {
        let guarded = &self.header.guarded;
        let mut limit_bytes = self.attainable_bytes();
        if !self.settings.charges_spilled() {
            limit_bytes = limit_bytes.min(self.settings.primary_units * UNIT_BYTES);
        }
        let largest_budget = (limit_bytes * MAX_BUDGET_PERCENT / 100).max(1);
        let budget_bytes = self.settings.budget_bytes.min(largest_budget);
        let block_bytes = u64::from(guarded.blocks.get()) * MIN_BLOCK_BYTES as u64;
        let memory_bytes = guarded.body_bytes.get().saturating_add(block_bytes);
        // Short messages are charged several times the memory that they take, so their charge can
        // reach the limit first. If the charge is at 50% of `largest_budget`, the budget counts as
        // at least 50% used.
        let charged_fraction = (self.units_in_memory() * UNIT_BYTES) as f64 / largest_budget as f64;
        BudgetUse {
            budget_bytes,
            used_bytes: memory_bytes.max((charged_fraction * budget_bytes as f64) as u64),
            unspillable_bytes: self
                .header
                .published
                .unspillable_bytes
                .load(Ordering::Relaxed),
            spilled_bytes: guarded.spilled.bytes.get(),
        }
    }

    /// How much is in spill files. Without the structure's lock the figures may not agree exactly.
    pub fn spill_usage(&self) -> SpillUsage {
        let totals = &self.header.guarded.spilled;
        SpillUsage {
            messages: totals.messages.get(),
            bytes: totals.bytes.get(),
            fetched_or_purged_bytes: totals.fetched_or_purged_bytes.get(),
        }
    }

    /// Records that nothing which is in memory now can be spilled.
    pub fn note_nothing_to_spill(&self) {
        self.set_unspillable_bytes(self.budget_use().used_bytes);
    }

    /// Lowers the amount that cannot be spilled, if less than that is in memory now, and lets the
    /// waiting producers look again.
    pub fn note_spill_progress(&self) {
        let budget_use = self.budget_use();
        if budget_use.unspillable_bytes == SUSPENDED {
            self.note_more_may_spill();
        } else if budget_use.used_bytes < budget_use.unspillable_bytes {
            self.set_unspillable_bytes(budget_use.used_bytes);
        }
        let tickets = &self.header.requests.spills;
        tickets.serve(tickets.latest());
    }

    /// Records that some of what could not be spilled before may have become ready to be.
    pub fn note_more_may_spill(&self) {
        self.set_unspillable_bytes(0);
    }

    /// Lets producers pass the budget, until the spiller next reports progress.
    pub(crate) fn suspend_budget(&self) {
        self.set_unspillable_bytes(SUSPENDED);
    }

    fn set_unspillable_bytes(&self, bytes: u64) {
        self.header
            .published
            .unspillable_bytes
            .store(bytes, Ordering::Relaxed);
    }

    /// Records the `errno` with which a full disk has stopped the spiller, or that it works again.
    pub fn set_spill_refusal(&self, errno: Option<i32>) {
        let word = errno.unwrap_or(0).cast_unsigned();
        self.header
            .published
            .spill_refusal
            .store(word, Ordering::Relaxed);
    }

    /// The error of the full disk that has stopped the spiller, if one has.
    pub fn spill_refusal(&self) -> Option<io::Error> {
        match self.header.published.spill_refusal.load(Ordering::Relaxed) {
            0 => None,
            errno => Some(io::Error::from_raw_os_error(errno.cast_signed())),
        }
    }

    /// Records that a reader has found a spill file damaged or missing.
    pub fn note_unreadable_spill_file(&self) {
        let time = &self.header.published.spill_unreadable_ms;
        time.store(now_ms(), Ordering::Relaxed);
    }

    /// Whether a reader has found a spill file damaged or missing in the last few minutes.
    pub fn has_unreadable_spill_file(&self) -> bool {
        let time = &self.header.published.spill_unreadable_ms;
        now_ms().saturating_sub(time.load(Ordering::Relaxed)) < UNREADABLE_REPORT_MS
    }

    /// The units that a sublist is charged for what it has in memory.
    #[inline]
    pub fn units_in_memory_of(&self, sublist: Sublist<'_>) -> u64 {
        if sublist.spilled() == 0 || !self.settings.charges_spilled() {
            return sublist.units();
        }
        sublist
            .units()
            .saturating_sub(sublist.block.spilled_units.get())
    }

    /// Whether a sublist has enough in memory to be worth a spill file.
    #[inline]
    pub fn is_worth_spilling(&self, sublist: Sublist<'_>) -> bool {
        sublist.ready_in_memory() > 1 && self.units_in_memory_of(sublist) >= MIN_SPILLED_UNITS
    }
}

impl<'s> Change<'s> {
    /// Checks the memory budget, before a change of `purpose` adds any message to `sublist`. It
    /// wakes the spiller if there is work for it.
    ///
    /// The check comes first, because a commit that is larger than the budget could never pass it
    /// afterwards.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Short`] if the change must wait for the spiller, and with
    /// [`Error::Full`] if a full disk keeps the sublist from being spilled any further.
    #[inline]
    pub fn check_budget(&mut self, sublist: Sublist<'s>, purpose: Purpose) -> Result<(), Error> {
        if sublist.spilled() == 0 && !self.structure.is_worth_spilling(sublist) {
            return Ok(());
        }
        self.check_budget_for_long(sublist, purpose)
    }

    fn check_budget_for_long(
        &mut self,
        sublist: Sublist<'s>,
        purpose: Purpose,
    ) -> Result<(), Error> {
        let structure = self.structure;
        let budget_use = structure.budget_use();
        let mut waiting_level = budget_use.waiting_level();
        if let Some(cause) = structure.spill_refusal() {
            // The disk has room for a checkpoint of about the budget, and a spilled queue cannot be
            // drained without checkpoints. So such a queue must not go on growing in memory.
            let may_grow = purpose != Purpose::Produce && budget_use.used_bytes < waiting_level;
            if sublist.spilled() == 0 || may_grow {
                return Ok(());
            }
            return Err(spill_refused_error(structure, &cause));
        }
        if budget_use.scope().is_none() {
            return Ok(());
        }
        let long_bytes = budget_use.budget_bytes / LONG_QUEUE_DIVISOR;
        if sublist.spilled() == 0 && sublist.units() * UNIT_BYTES < long_bytes {
            // A short queue is not held up by a long one, but only by a great many like itself.
            waiting_level = waiting_level.saturating_add(budget_use.budget_bytes / 2);
        }
        if budget_use.used_bytes >= waiting_level {
            return Err(Error::Short(Shortage::Spill));
        }
        self.wake_holder_of(Duty::Spill);
        Ok(())
    }
}

fn spill_refused_error(structure: &Structure, cause: &io::Error) -> Error {
    Error::Full(format!(
        "the backlog of structure {} cannot grow on disk: {cause}\n  \
         help: free some space in {:?}, or consume messages, which still works",
        structure.settings.name(),
        structure.store.spill_folder()
    ))
}
