//! Giving locked messages back: unlocking, retrying and suspending.

use cf_emulator::{Change, Entry, Place, now_ms};

use super::apply::{carry_out, find_locked, queue_of};
use super::{Applied, Engine};
use crate::error::Error;
use crate::limits::LOCKS;
use crate::message::{Lock, Release};
use crate::name::Shelf;
use crate::record::{Op, Standing};
use crate::terms::RetryPolicy;

/// What becomes of entries that leave a lock, a hold or a delay.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    /// They are ready again.
    Return,
    /// They are ready again, as if they had never failed.
    Pardon,
    /// Their delivery has failed.
    Fail(RetryPolicy),
    /// They stay locked for this system.
    Hold([u8; 8]),
    /// They go to the cold queue.
    Chill,
}

impl Fate {
    pub(super) fn of(how: Release, policy: RetryPolicy) -> Self {
        match how {
            Release::Unlock => Self::Return,
            Release::Pardon => Self::Pardon,
            Release::Fail => Self::Fail(policy),
        }
    }

    /// Brings the fate upon `entries`, and commits. Returns how many went to another shelf.
    pub(super) fn befall<'s>(
        self,
        change: &mut Change<'s>,
        entries: &[Entry<'s>],
        record: &mut Vec<u8>,
    ) -> Applied<u64> {
        let mut shelved = 0;
        carry_out(change, entries, record, |change, entry, record| {
            shelved += u64::from(self.decide(change, entry, record)?);
            Ok(())
        })?;
        Ok(shelved)
    }

    fn decide<'s>(
        self,
        change: &Change<'s>,
        entry: Entry<'s>,
        record: &mut Vec<u8>,
    ) -> Applied<bool> {
        let (facts, place) = (entry.facts(), entry.place()?);
        // No program has seen a handed entry, so nothing can have failed or be in doubt.
        let fate = if matches!(place, Place::Handed(_)) { Self::Return } else { self };
        let id = facts.id;
        let failures = match fate {
            Self::Pardon => 0,
            Self::Fail(_) => facts.failures.saturating_add(1),
            Self::Return | Self::Hold(_) | Self::Chill => facts.failures,
        };
        let shelve = |shelf: Shelf, record: &mut Vec<u8>| {
            let queue = queue_of(change, entry)?.on_shelf(shelf);
            Op::Move { id, delivery: facts.deliveries, failures, queue: queue.as_bytes() }
                .write_to(record);
            Ok(true)
        };
        let to = match fate {
            Self::Chill => return shelve(Shelf::Cold, record),
            Self::Fail(policy) if policy.is_exhausted(failures) => {
                return shelve(Shelf::Suspended, record);
            }
            Self::Fail(policy) if policy.delay_ms(failures) != 0 => {
                Standing::Delayed { until_ms: now_ms() + policy.delay_ms(failures) }
            }
            Self::Hold(system) => Standing::Held { system },
            Self::Return | Self::Pardon | Self::Fail(_) => Standing::Ready,
        };
        let is_delayed_put = matches!(place, Place::Delayed { .. }) && facts.deliveries == 0;
        Op::Release { id, failures, to, to_back: is_delayed_put }.write_to(record);
        Ok(false)
    }
}

impl Engine {
    /// Releases those of `locks` that the connection still has. Returns how many it suspended.
    pub(super) fn release(&mut self, locks: &[Lock], how: Release) -> Result<u64, Error> {
        let fate = Fate::of(how, self.terms.policy);
        let wanted: std::collections::HashSet<_> =
            locks.iter().take(LOCKS).map(|lock| (lock.id, lock.delivery)).collect();
        Ok(self.connector.apply(|change| {
            let entries = match locks {
                [only] => find_locked(change, *only)?.into_iter().collect(),
                _ => select(change.locked_by(change.me()), |entry| {
                    wanted.contains(&(entry.facts().id, entry.facts().deliveries))
                })?,
            };
            fate.befall(change, &entries, &mut self.record)
        })?)
    }
}

/// The entries that `is_wanted`.
pub(super) fn select<'s>(
    entries: impl Iterator<Item = Applied<Entry<'s>>>,
    mut is_wanted: impl FnMut(&Entry<'s>) -> bool,
) -> Applied<Vec<Entry<'s>>> {
    entries.filter(|entry| entry.as_ref().map_or(true, &mut is_wanted)).collect()
}
