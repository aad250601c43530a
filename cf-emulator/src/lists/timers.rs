//! Timer wheels in shared memory, for messages that are delayed until some time.
//!
//! Time is divided into *ticks*, and each tick has a bucket of entries, which are messages. The
//! buckets are used again at each turn of the wheel. Adding or removing an entry changes a fixed
//! number of words.
//!
//! An entry that is due more than a few seconds ahead starts on a coarser wheel, which has a higher
//! *level*. It moves down (*cascades*) as its time comes near. So an entry is looked at only a few
//! times, however long its delay is.
//!
//! One thread of a queue server, the *housekeeper*, runs the timers. It sleeps until its *alarm*,
//! and whoever adds an earlier timer wakes it.

use shm_layout::Word;

use super::handles::Entry;
use crate::change::Change;
use crate::duty::Duty;
use crate::error::Error;
use crate::layout::{BlockList, TIMER_BUCKETS, TIMER_LEVELS};
use crate::structure::Structure;

const TICK_MS: u64 = 16;

/// One bucket spans this many buckets of the next finer wheel, which is half a turn of that wheel.
const LEVEL_FACTOR: u64 = TIMER_BUCKETS as u64 / 2;

/// A cascade commits after moving this many entries, so that the undo journal does not fill.
const CASCADE_BATCH: usize = 512;

/// The number of the period that contains `time_ms`. A period is the time that one bucket of the
/// wheel `level` covers.
fn period_of(level: u32, time_ms: u64) -> u64 {
    time_ms / TICK_MS / LEVEL_FACTOR.pow(level)
}

/// The wheel for `time_ms`, after a cascade at `cascaded_ms`. A cascade empties each coarser wheel
/// up to the end of the next period.
fn level_at(cascaded_ms: u64, time_ms: u64) -> u32 {
    let is_far = |&level: &u32| period_of(level, time_ms) > period_of(level, cascaded_ms) + 1;
    (1..TIMER_LEVELS as u32).rev().find(is_far).unwrap_or(0)
}

/// How many buckets ahead the next alarm is looked for: about a second.
const LOOKAHEAD_TICKS: u64 = 64;

/// Each batch has at least an eighth of the due entries. A large backlog is then scanned only a few
/// times, and the total work stays linear.
const CATCH_UP_DIVISOR: usize = 8;

/// A delayed entry whose time has come. These sort by time, and then by their order in the queue.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DueEntry {
    until_ms: u64,
    order: u64,
    number: u32,
}

impl Structure {
    /// The wheel on which an entry that waits until `time_ms` starts.
    pub(super) fn timer_level(&self, time_ms: u64) -> u32 {
        level_at(self.header.guarded.timers_cascaded_ms.get(), time_ms)
    }

    /// The bucket of the wheel `level` for the entries that wait until `time_ms`.
    pub(super) fn timer_bucket(&self, level: u32, time_ms: u64) -> &BlockList {
        // The level is read from an entry, which may be damaged.
        let level = level % TIMER_LEVELS as u32;
        self.bucket_of_period(level, period_of(level, time_ms))
    }

    fn bucket_of_period(&self, level: u32, period: u64) -> &BlockList {
        &self.header.timer_buckets[level as usize][period as usize % TIMER_BUCKETS]
    }

    fn bucket_of_tick(&self, tick: u64) -> &BlockList {
        self.bucket_of_period(0, tick)
    }

    /// When the housekeeper has said that it will next look at the timers. Without the lock on the
    /// queues this is only a hint.
    pub fn next_alarm_ms(&self) -> u64 {
        self.header.guarded.timer_alarm_ms.get()
    }
}

impl<'s> Change<'s> {
    /// Accounts for an entry that the caller puts into the bucket of `until_ms`.
    pub(super) fn start_timer(&mut self, until_ms: u64) {
        self.add_to(&self.structure.header.guarded.timers, 1);
        self.rewind_cursor(until_ms);
        self.set_alarm(until_ms);
    }

    /// Makes sure that the search for due entries passes `time_ms`. That time is behind the cursor
    /// if it is past, or if the clock has been set back.
    fn rewind_cursor(&self, time_ms: u64) {
        let cursor = &self.structure.header.guarded.timer_cursor;
        cursor.init(cursor.get().min(time_ms / TICK_MS));
    }

    /// Wakes the housekeeper if it would otherwise sleep past `time_ms`.
    pub(super) fn set_alarm(&mut self, time_ms: u64) {
        let alarm_ms = &self.structure.header.guarded.timer_alarm_ms;
        if time_ms < alarm_ms.get() {
            self.hold.set(alarm_ms, time_ms);
            self.wake_holder_of(Duty::Housekeeping);
        }
    }

    /// Moves the entries whose time is coming near to finer wheels. This must come before
    /// [`due_entries`](Self::due_entries), and it commits as it goes.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn cascade_timers(&mut self, now_ms: u64) -> Result<(), Error> {
        let structure = self.structure;
        let cascaded_ms = &structure.header.guarded.timers_cascaded_ms;
        let previous_ms = cascaded_ms.get();
        if period_of(1, previous_ms) == period_of(1, now_ms) {
            return Ok(());
        }
        for level in 1..TIMER_LEVELS as u32 {
            let first_period = period_of(level, previous_ms) + 2;
            let last_period = period_of(level, now_ms) + 1;
            for period in (first_period..=last_period).take(TIMER_BUCKETS) {
                self.cascade_bucket(structure.bucket_of_period(level, period), now_ms)?;
            }
        }
        // The time changes last, so that a cascade which is cut short is made again.
        cascaded_ms.init(now_ms);
        Ok(())
    }

    fn cascade_bucket(&mut self, bucket: &BlockList, now_ms: u64) -> Result<(), Error> {
        let structure = self.structure;
        for (index, entry) in structure.entries_on(bucket).enumerate() {
            let entry = entry?;
            let until_ms = entry.block.until.get();
            let level = level_at(now_ms, until_ms);
            self.unlink(bucket, entry.number)?;
            self.hold.set(&entry.block.owner, level);
            self.push_back(structure.timer_bucket(level, until_ms), entry.number)?;
            self.rewind_cursor(until_ms);
            if index % CASCADE_BATCH == 0 {
                self.save()?;
            }
        }
        self.save()
    }

    /// The earliest of the delayed entries whose time has come, in the order of their times. It
    /// returns at least `min_count` of them, if so many are due.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a bucket has been overwritten.
    pub fn due_entries(&mut self, now_ms: u64, min_count: usize) -> Result<Vec<Entry<'s>>, Error> {
        let mut due = self.find_due_entries(now_ms)?;
        let count = min_count.max(due.len() / CATCH_UP_DIVISOR);
        if count < due.len() {
            due.select_nth_unstable(count);
            due.truncate(count);
        }
        due.sort_unstable();
        // The cursor needs no journal, because it passes only buckets in which nothing is due.
        let earliest_ms = due.first().map_or(now_ms, |entry| entry.until_ms);
        let cursor = &self.structure.header.guarded.timer_cursor;
        cursor.init(earliest_ms / TICK_MS);
        due.into_iter()
            .map(|entry| self.structure.entry(entry.number))
            .collect()
    }

    /// Searches every bucket from the cursor to the present. It cannot stop early, because after a
    /// long outage any bucket may hold the earliest entry.
    fn find_due_entries(&self, now_ms: u64) -> Result<Vec<DueEntry>, Error> {
        let structure = self.structure;
        let guarded = &structure.header.guarded;
        let current_tick = now_ms / TICK_MS;
        let one_turn_ago = current_tick.saturating_sub(TIMER_BUCKETS as u64 - 1);
        let first_tick = if guarded.timers.get() == 0 {
            current_tick
        } else {
            guarded.timer_cursor.get().clamp(one_turn_ago, current_tick)
        };
        let mut due = Vec::new();
        for tick in first_tick..=current_tick {
            for entry in structure.entries_on(structure.bucket_of_tick(tick)) {
                let entry = entry?;
                let until_ms = entry.block.until.get();
                if until_ms <= now_ms {
                    due.push(DueEntry {
                        until_ms,
                        order: entry.block.order.get(),
                        number: entry.number,
                    });
                }
            }
            structure.show_progress();
        }
        Ok(due)
    }

    /// Decides when the housekeeper will look at the timers again, records that time and returns
    /// it. It is the end of the first tick that has an entry, or `latest_ms` if that is earlier.
    pub fn plan_alarm(&mut self, now_ms: u64, latest_ms: u64) -> u64 {
        let structure = self.structure;
        let current_tick = now_ms / TICK_MS;
        let first_busy_tick = (current_tick..current_tick + LOOKAHEAD_TICKS)
            .find(|&tick| structure.bucket_of_tick(tick).len.get() != 0);
        let alarm_ms = match first_busy_tick {
            Some(tick) => latest_ms.min((tick + 1) * TICK_MS),
            None => latest_ms,
        };
        structure.header.guarded.timer_alarm_ms.init(alarm_ms);
        alarm_ms
    }

    /// Every delayed entry, in no particular order.
    pub fn delayed(&self) -> impl Iterator<Item = Result<Entry<'s>, Error>> {
        let structure = self.structure;
        let buckets = &structure.header.timer_buckets;
        buckets
            .as_flattened()
            .iter()
            .flat_map(|bucket| structure.entries_on(bucket))
    }
}
