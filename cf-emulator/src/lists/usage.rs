//! How full a structure of shared queues is, and how much it can hold.
//!
//! Space is counted in *units*, each of which pays for one short message. Every queue is charged to
//! one of two accounts, the *primary* and the *overflow* structure, and each account has its own
//! limit.
//!
//! The largest queues move to the overflow account when the primary one fills up. A *stored value*
//! is a number that is kept under a key, beside the messages.

use std::sync::atomic::Ordering;

use sharedq_config::show_size;
use shm_layout::Word;

use super::tier::Tier;
use crate::size_class::MIN_BLOCK_BYTES;
use crate::structure::Structure;
use crate::units::{UNIT_BYTES, UNITS_MASK, bytes_of, units_in};

/// Stored values that belong to no queue, such as those of sessions, count against the limit only
/// beyond this number.
const UNCOUNTED_STORED_VALUES: u32 = 1024;

/// How full a structure is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The total length of the messages that are in memory, in bytes.
    pub body_bytes: u64,
    /// How many blocks are in use. Each message, queue, monitor (a reader's request to be woken)
    /// and stored value has one.
    pub blocks: u64,
    /// How many of the smallest blocks the reserved memory would hold.
    pub block_capacity: u64,
    /// How many pages are in use. Blocks are cut from pages, and long messages take whole pages.
    pub pages: u64,
    /// How many pages there is memory for at present.
    pub page_capacity: u64,
    /// How many messages wait for a time.
    pub delayed: u64,
    /// How many of the blocks are stored values.
    pub stored_values: u64,
    /// The bytes that are in use in the primary structure.
    pub primary_bytes: u64,
    /// The bytes that the primary structure can hold, given its size and the free memory.
    pub primary_limit_bytes: u64,
    /// The bytes that are charged to the overflow structure.
    pub overflow_bytes: u64,
    /// The bytes that the overflow structure can hold.
    pub overflow_limit_bytes: u64,
    /// The bytes of memory that are reserved for messages at present.
    pub reserved_bytes: u64,
    /// How often queues have been chosen to leave the primary structure.
    pub overflow_rounds: u32,
}

/// How many units each account may have.
#[derive(Clone, Copy)]
pub(super) struct AccountLimits {
    pub(super) primary: u64,
    pub(super) overflow: u64,
}

impl Structure {
    /// The units that are charged to the queues of `tier`.
    #[inline]
    pub(super) fn tier_units(&self, tier: Tier) -> u64 {
        self.header.guarded.tier_units[tier as usize].get() & UNITS_MASK
    }

    /// The units that are charged for spilled messages, which are on disk alone.
    #[inline]
    fn charged_spilled_units(&self) -> u64 {
        if self.settings.charges_spilled() {
            self.header.guarded.spilled.units.get() & UNITS_MASK
        } else {
            0
        }
    }

    /// The units that are charged for what is in memory.
    #[inline]
    pub(super) fn units_in_memory(&self) -> u64 {
        let charged = self.primary_units() + self.tier_units(Tier::Overflow);
        charged.saturating_sub(self.charged_spilled_units())
    }

    /// How many bytes of pages the machine's free memory would let the structure have.
    #[inline]
    pub(super) fn attainable_bytes(&self) -> u64 {
        let attainable = self.header.published.attainable.load(Ordering::Relaxed);
        bytes_of(attainable.max(self.backed_pages()))
    }

    /// How many units the machine's free memory would let the two accounts have together.
    #[inline]
    fn available_units(&self) -> u64 {
        let attainable_bytes = self.attainable_bytes();
        // Partly used pages can make messages take more memory than they are charged.
        let free_bytes = attainable_bytes.saturating_sub(bytes_of(self.used_pages()));
        let in_memory =
            units_in(attainable_bytes).min(self.units_in_memory() + units_in(free_bytes));
        match self.charged_spilled_units() {
            0 => in_memory,
            // Spilled messages take no memory, so they must not bring the threshold any nearer.
            spilled => in_memory + spilled * 100 / u64::from(self.settings.threshold_percent),
        }
    }

    /// The units of the stored values that belong to no queue, as far as they count.
    #[inline]
    pub(super) fn unowned_units(&self) -> u64 {
        let guarded = &self.header.guarded;
        let all_values = guarded.stored_values.len.get();
        let unowned_values = all_values.saturating_sub(guarded.charged_values.get());
        unowned_values
            .saturating_sub(UNCOUNTED_STORED_VALUES)
            .into()
    }

    /// The units that count against the limit of the primary structure.
    #[inline]
    pub(super) fn primary_units(&self) -> u64 {
        self.tier_units(Tier::Primary) + self.tier_units(Tier::Restricted) + self.unowned_units()
    }

    /// Whether any queue is at present chosen for overflow.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.tier_units(Tier::Overflow) + self.tier_units(Tier::Restricted) != 0
    }

    /// The limits of the two accounts. If memory is short, the accounts share it in proportion to
    /// their configured sizes.
    #[inline]
    pub(super) fn limits(&self) -> AccountLimits {
        let primary = self.settings.primary_units;
        let overflow = self.settings.overflow_units;
        let available = self.available_units();
        if available >= primary + overflow {
            return AccountLimits { primary, overflow };
        }
        let overflow_share = available * overflow / (primary + overflow);
        AccountLimits {
            primary: available - overflow_share,
            overflow: overflow_share,
        }
    }

    /// How full the structure is. Without the structure's lock the figures may not agree exactly.
    pub fn usage(&self) -> Usage {
        let guarded = &self.header.guarded;
        let limits = self.limits();
        let overflow_units = self.tier_units(Tier::Overflow);
        // The records of queues and of waiting readers are charged to
        // no account, but take room.
        let blocks = u64::from(guarded.blocks.get());
        let occupied_units = blocks.saturating_sub(overflow_units);
        let reserved_bytes = bytes_of(self.backed_pages());
        Usage {
            body_bytes: guarded.body_bytes.get(),
            blocks,
            block_capacity: reserved_bytes / MIN_BLOCK_BYTES as u64,
            pages: self.used_pages().into(),
            page_capacity: self.backed_pages().into(),
            delayed: guarded.timers.get().into(),
            stored_values: guarded.stored_values.len.get().into(),
            primary_bytes: self.primary_units().max(occupied_units) * UNIT_BYTES,
            primary_limit_bytes: limits.primary * UNIT_BYTES,
            overflow_bytes: overflow_units * UNIT_BYTES,
            overflow_limit_bytes: limits.overflow * UNIT_BYTES,
            reserved_bytes,
            overflow_rounds: guarded.overflow_rounds.get(),
        }
    }

    /// Whether free memory, and not the size setting, is what limits the structure.
    pub fn is_limited_by_memory(&self) -> bool {
        self.limits().primary < self.settings.primary_units
    }

    /// Advice for the user of a structure that is short of memory.
    pub fn memory_remedy(&self) -> String {
        let is_limited_by_cgroup = &self.header.published.is_limited_by_cgroup;
        if is_limited_by_cgroup.load(Ordering::Relaxed) != 0 {
            return "raise the memory limit of the group's cgroup (in a container, with --memory)"
                .to_owned();
        }
        let free = show_size(self.segment.free_bytes().unwrap_or(0));
        format!(
            "enlarge its shared memory, which has {free} free (in a container, with --shm-size)"
        )
    }
}
