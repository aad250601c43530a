//! Work that no client asks for, and that a queue server does from time to time: ending delays,
//! timing out locks, and freeing what is no longer used.

use std::time::Duration;

use cf_emulator::{Change, ConnectorId, Entry, Place};
use sharedq_group::now_ms;

use super::apply::{BATCH_SIZE, lock_timeout_ms};
use super::deaths::terms_of;
use super::disposition::Disposition;
use super::entries::is_handed;
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::model::{MessageId, QueueName};

/// The most delays that are ended each time that the shared memory is locked.
const DELAYS_PER_STEP: usize = 8 * BATCH_SIZE;

/// How many queues or stored values a sweep looks at each time that it locks the shared memory.
const SWEEP_STEP: u32 = 1024;

/// A sweep goes on while each step frees more than this many.
const WORTHWHILE_SWEEP: u32 = SWEEP_STEP / 8;

impl Engine {
    /// Makes ready the delayed messages that are due, and fails the locks that have timed out.
    /// Returns how long the caller may sleep, which is at most `longest_sleep`.
    pub(crate) fn run_timers(&mut self, longest_sleep: Duration) -> Result<Duration, Error> {
        let sleep_time = self.connector.apply(|change| {
            let now = now_ms();
            change.cascade_timers(now)?;
            let due = change.due_entries(now, DELAYS_PER_STEP)?;
            if !due.is_empty() {
                Disposition::Return.apply(change, &due, &mut self.record)?;
                // More delays may be due.
                return Ok(Duration::ZERO);
            }
            let mut alarm_ms = now + longest_sleep.as_millis() as u64;
            for holder in change.structure().connectors() {
                if let Some(next_ms) = fail_expired_locks(change, holder, now, &mut self.record)? {
                    alarm_ms = alarm_ms.min(next_ms);
                }
            }
            // A death, a timer or a reader that has not read again may have made room for another
            // reader on a queue that limits its readers.
            change.wake_admitted_waiter()?;
            let planned_ms = change.plan_alarm(now, alarm_ms);
            Ok(Duration::from_millis(planned_ms.saturating_sub(now).max(1)))
        })?;
        Ok(sleep_time)
    }

    /// Takes `queue` out of the overflow structure (the extra room for the largest queues), and
    /// keeps it out until the queue is empty.
    pub(crate) fn exempt_from_overflow(&mut self, queue: &QueueName) -> Result<(), Error> {
        self.connector.apply(|change| {
            if let Some(sublist) = change.find(queue.key())? {
                change.exempt_from_overflow(sublist);
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Delivers the wake-ups that a dead or paused connection still owes, and frees unused queues
    /// and expired stored values.
    pub(crate) fn sweep(&mut self) -> Result<(), Error> {
        self.connector
            .apply(|change| change.fire_overdue_monitors())?;
        self.sweep_while_worthwhile(|change| change.sweep_sublists(SWEEP_STEP))?;
        self.sweep_while_worthwhile(|change| change.sweep_values(now_ms(), SWEEP_STEP))
    }

    /// Returns messages to their queues if they were handed straight to a sleeping reader that has
    /// not woken, as happens when the reader is paused. Another reader can then take them.
    ///
    /// A message is returned if it is in `seen_before`, which is the result of the previous call.
    /// The result lists the other messages that are waiting for their readers now.
    pub(crate) fn take_back_handed_messages(
        &mut self,
        seen_before: &[MessageId],
    ) -> Result<Vec<MessageId>, Error> {
        let seen_now = self.connector.apply(|change| {
            let mut seen_now = Vec::new();
            let mut overdue = Vec::new();
            for reader in change.structure().connectors() {
                if let Some(entry) = change.last_locked_by(reader)?
                    && is_handed(entry)
                {
                    let id = MessageId::of(&entry.metadata());
                    if seen_before.contains(&id) {
                        overdue.push(entry);
                    } else {
                        seen_now.push(id);
                    }
                }
            }
            Disposition::Return.apply(change, &overdue, &mut self.record)?;
            Ok(seen_now)
        })?;
        Ok(seen_now)
    }

    /// Repeats `step`, which returns how many things it has freed, until a step frees few.
    fn sweep_while_worthwhile(
        &mut self,
        step: impl Fn(&mut Change<'_>) -> FacilityResult<u32>,
    ) -> Result<(), Error> {
        loop {
            let freed = self.connector.apply(&step)?;
            if freed <= WORTHWHILE_SWEEP {
                return Ok(());
            }
        }
    }
}

/// Fails the locks of `holder` that have timed out. Returns when its next lock will time out.
fn fail_expired_locks(
    change: &mut Change<'_>,
    holder: ConnectorId,
    now_ms: u64,
    record: &mut Vec<u8>,
) -> FacilityResult<Option<u64>> {
    if !has_lock_timeouts(change, holder)? {
        return Ok(None);
    }
    let mut expired = Vec::new();
    let mut next_ms = None;
    for entry in change.locked_by(holder) {
        let entry = entry?;
        let Some(deadline_ms) = deadline_ms(entry) else {
            continue;
        };
        if deadline_ms <= now_ms {
            expired.push(entry);
        } else if next_ms.is_none_or(|earliest_ms| deadline_ms < earliest_ms) {
            next_ms = Some(deadline_ms);
        }
    }
    let policy = terms_of(change.structure(), holder).policy;
    Disposition::Fail(policy).apply(change, &expired, record)?;
    Ok(next_ms)
}

/// Either all of a connection's locks have a timeout or none has, so the first lock tells.
fn has_lock_timeouts(change: &Change<'_>, holder: ConnectorId) -> FacilityResult<bool> {
    if change.structure().locks_of(holder) == 0 {
        return Ok(false);
    }
    match change.locked_by(holder).next() {
        Some(first) => Ok(deadline_ms(first?).is_some()),
        None => Ok(false),
    }
}

/// When the lock or the delay of `entry` ends, if it ever does.
fn deadline_ms(entry: Entry<'_>) -> Option<u64> {
    match entry.place() {
        Ok(Place::Locked { until_ms, .. }) => lock_timeout_ms(until_ms),
        Ok(Place::Delayed { until_ms }) => Some(until_ms),
        _ => None,
    }
}
