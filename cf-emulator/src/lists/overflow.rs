//! Keeping one runaway queue from filling the shared memory and stopping the other queues.
//!
//! Every sublist, which is one queue, starts in the *primary* structure. When that is over its
//! threshold, the largest sublists move to the *overflow* structure. If there is no room there,
//! they are *restricted* instead, and take no more puts.
//!
//! The two structures are only accounts within one segment. A sublist moves by having its space
//! charged to the other account, so nothing is copied, and its order and its locks cannot be
//! disturbed.
//!
//! Space is counted in *units*, each of which pays for one short message. A sublist's *tier* names
//! its account.

use std::cmp::Reverse;

use shm_layout::Word;

use super::handles::Sublist;
use super::tier::{EXEMPT_FROM_OVERFLOW, Tier};
use crate::change::Change;
use crate::duty::Duty;
use crate::error::Error;
use crate::structure::Structure;

/// A round of overflow processing stops once it has lowered the primary use by this much.
const RELIEF_PERCENT: u64 = 20;

/// A round also stops once it has moved this many sublists.
const MAX_SUBLISTS_PER_ROUND: usize = 512;

impl Structure {
    /// Whether `units` is more than the configured percentage of `limit`.
    #[inline]
    fn is_over_threshold(&self, units: u64, limit: u64) -> bool {
        units * 100 > limit * u64::from(self.settings.threshold_percent)
    }

    /// Whether so little is charged that no queue can be near any limit. The other checks of this
    /// file are then not needed.
    #[inline]
    pub fn is_roomy(&self) -> bool {
        // No threshold is below half of the limit.
        !self.has_overflowed() && 2 * self.primary_units() <= self.limits().primary
    }
}

impl<'s> Change<'s> {
    /// Adds `units` to a sublist and to its account. A sublist that becomes empty returns to the
    /// primary structure.
    #[inline]
    pub(super) fn charge(&mut self, sublist: Sublist<'s>, units: i64) {
        self.add_to_wide(&sublist.block.units, units);
        self.add_to_account(sublist.tier(), units);
        if sublist.units() == 0 {
            self.hold.set(&sublist.block.tier, Tier::Primary as u32);
        }
    }

    #[inline]
    fn add_to_account(&mut self, tier: Tier, units: i64) {
        let accounts = &self.structure.header.guarded.tier_units;
        self.add_to_wide(&accounts[tier as usize], units);
    }

    /// Whether a sublist that a producer has just added to is still within its account's limit.
    #[inline]
    pub fn is_within_account(&self, sublist: Sublist<'s>) -> bool {
        let structure = self.structure;
        let limits = structure.limits();
        let primary_units = structure.primary_units();
        match sublist.tier() {
            Tier::Primary => primary_units <= limits.primary,
            Tier::Overflow => structure.tier_units(Tier::Overflow) <= limits.overflow,
            Tier::Restricted => !structure.is_over_threshold(primary_units, limits.primary),
        }
    }

    /// Whether a sublist has been chosen for overflow, and its account is full or very nearly so.
    pub fn is_out_of_room(&self, sublist: Sublist<'s>) -> bool {
        let structure = self.structure;
        let limits = structure.limits();
        // An account that refuses puts is still below its limit, by less than one message.
        match sublist.tier() {
            Tier::Primary => false,
            Tier::Overflow => {
                plus_one_percent(structure.tier_units(Tier::Overflow)) > limits.overflow
            }
            Tier::Restricted => {
                let units = plus_one_percent(structure.primary_units());
                structure.is_over_threshold(units, limits.primary)
            }
        }
    }

    /// Whether one sublist has so much that little is left for the others, and there is no overflow
    /// structure to move it to. A single large commit can take a sublist that far before a round of
    /// overflow processing has run.
    #[inline]
    pub fn has_more_than_its_share(&self, sublist: Sublist<'s>) -> bool {
        let settings = &self.structure.settings;
        // The largest share lies halfway between the threshold and the limit.
        let share_percent = u64::from(settings.threshold_percent + 100) / 2;
        let limit = self.structure.limits().primary;
        let is_too_large = sublist.units() * 100 > limit * share_percent;
        let is_exempt = sublist.block.tier.get() == EXEMPT_FROM_OVERFLOW;
        is_too_large && settings.overflow_units == 0 && !is_exempt
    }

    /// Runs a round of overflow processing if the primary structure is over its threshold.
    ///
    /// Restricted sublists are left out of both the use and the limit, so that a second runaway
    /// queue is caught within the space that the first has left.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the list of sublists has been overwritten.
    #[inline]
    pub fn check_threshold(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        let left_out_units = structure.tier_units(Tier::Restricted) + structure.unowned_units();
        let limit = structure.limits().primary.saturating_sub(left_out_units);
        if structure.is_over_threshold(structure.tier_units(Tier::Primary), limit) {
            self.overflow_largest()?;
        }
        Ok(())
    }

    /// Takes a sublist out of overflow, and keeps it from being chosen again until it is empty.
    pub fn exempt_from_overflow(&mut self, sublist: Sublist<'s>) {
        if sublist.units() != 0 {
            self.change_account(sublist, EXEMPT_FROM_OVERFLOW);
        }
    }

    /// Moves a sublist's space from its present account to the one that `tier_word` stands for.
    fn change_account(&mut self, sublist: Sublist<'s>, tier_word: u32) {
        let units = sublist.units().cast_signed();
        self.add_to_account(sublist.tier(), units.wrapping_neg());
        self.hold.set(&sublist.block.tier, tier_word);
        self.add_to_account(sublist.tier(), units);
    }

    /// Runs one round: moves the largest sublists out of the primary account.
    #[cold]
    fn overflow_largest(&mut self) -> Result<(), Error> {
        let structure = self.structure;
        let candidates = self.movable_sublists_by_size()?;
        if candidates.is_empty() {
            return Ok(());
        }
        let target_units = structure.tier_units(Tier::Primary) * (100 - RELIEF_PERCENT) / 100;
        for sublist in candidates.into_iter().take(MAX_SUBLISTS_PER_ROUND) {
            let overflow_after = structure.tier_units(Tier::Overflow) + sublist.units();
            let tier = if overflow_after <= structure.limits().overflow {
                Tier::Overflow
            } else {
                Tier::Restricted
            };
            self.change_account(sublist, tier as u32);
            if structure.tier_units(Tier::Primary) <= target_units {
                break;
            }
        }
        self.add_to(&structure.header.guarded.overflow_rounds, 1);
        // The queue server that has this duty reports the overflow.
        self.wake_holder_of(Duty::Housekeeping);
        Ok(())
    }

    /// The nonempty primary sublists that are not exempt, the largest first.
    fn movable_sublists_by_size(&self) -> Result<Vec<Sublist<'s>>, Error> {
        let mut movable = Vec::new();
        for sublist in self.sublists() {
            let sublist = sublist?;
            if sublist.block.tier.get() == Tier::Primary as u32 && sublist.units() != 0 {
                movable.push(sublist);
            }
        }
        movable.sort_by_key(|sublist| Reverse(sublist.units()));
        Ok(movable)
    }
}

fn plus_one_percent(units: u64) -> u64 {
    units + units.div_ceil(100)
}
