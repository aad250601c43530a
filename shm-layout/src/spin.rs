//! Waits a short while by checking again and again (spinning), to avoid the cost of a sleep.

use std::hint::spin_loop;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

/// The longest spin. It is about the cost of the sleep and wake-up that a spin avoids.
const LONGEST_SPIN: Duration = Duration::from_micros(64);

/// A budget below this length counts as used up.
const SHORTEST_SPIN: Duration = Duration::from_micros(4);

/// Once the budget is used up, this many waits go straight to sleep.
const WAITS_TO_SKIP: u32 = 64;

/// An answer from another core usually comes within this many checks, which take about 2 µs.
const QUICK_CHECKS: u32 = 128;

/// A spin that has time left yields at least this often. On a core that many short tasks share, one
/// yield outlasts the whole budget, and yet takes less processor time than a sleep.
const FEWEST_YIELDS: u32 = 4;

/// If a yield takes this long, the core has gone to a thread that is busy with other work. A
/// sleeping waiter would have been scheduled ahead of that thread, so the yield has done harm. Each
/// time is a little less than the shortest time slice that Linux gives such a thread.
const BUSY_CORE_DELAY: Duration = Duration::from_micros(1300);
const BUSY_ONLY_CORE_DELAY: Duration = Duration::from_micros(600);

/// The most time that a waiter can save up, to make good the yields that do harm.
const MOST_CREDIT: Duration = Duration::from_millis(20);

/// How many waits go straight to sleep when the core is found busy. The number doubles each time.
const FEWEST_WAITS_TO_SKIP_ON_BUSY_CORE: u32 = 16;
const MOST_WAITS_TO_SKIP_ON_BUSY_CORE: u32 = 1024;

/// Waiters that have left a busy core spin again only at a multiple of this time, and so all at once.
/// A few spinners among many sleepers would lose the core at each wake-up, and give up again.
const RETRY_PERIOD_MS: u64 = 250;

/// The credit with which a frequent waiter spins again, while the others settle down.
const RETRY_CREDIT: Duration = Duration::from_millis(12);

/// How long one waiter spins before it sleeps.
///
/// That time, the *budget*, adapts to each wait. A spin that succeeds doubles the time, up to a
/// limit. A spin that fails halves the time, down to nothing, and a full spin is then tried again
/// now and then.
///
/// Between checks the waiter yields its core, in case the process that it waits for needs the core.
/// Now and then a yield loses the core for long. The waiter puts up with that as long as such
/// yields take less time in all than the others, whose time is its *credit*.
#[derive(Clone, Debug)]
pub struct Spin {
    /// The most that `budget` can be.
    limit: Duration,
    /// How long the next spin may take.
    budget: Duration,
    /// How many more waits go straight to sleep, once the budget is used up.
    waits_to_skip: u32,
    /// How much longer than its budget a spin may take, for work that is known to come first.
    extension: Duration,
    credit: Duration,
    /// How many waits will go straight to sleep when the credit next runs out.
    waits_to_skip_on_busy_core: u32,
    /// If the waiter has left a busy core: the number of the retry period in which it did so.
    busy_period: Option<u64>,
}

impl Spin {
    /// Spins as long as recent spins have succeeded.
    pub fn adaptive() -> Self {
        Self::up_to(LONGEST_SPIN)
    }

    /// Never spins, so that the waiter always sleeps at once.
    pub fn never() -> Self {
        Self::up_to(Duration::ZERO)
    }

    fn up_to(limit: Duration) -> Self {
        Self {
            limit,
            budget: limit,
            waits_to_skip: 0,
            extension: Duration::ZERO,
            credit: Duration::ZERO,
            waits_to_skip_on_busy_core: FEWEST_WAITS_TO_SKIP_ON_BUSY_CORE,
            busy_period: None,
        }
    }

    /// Lets each later spin take longer by `extension`, because no answer can come sooner.
    #[inline]
    pub fn extend_by(&mut self, extension: Duration) {
        self.extension = extension;
    }

    /// Spins until `is_done` returns true, for at most `timeout`. Returns false if the caller
    /// should sleep instead. `is_done` must be cheap, such as a load from memory.
    #[inline]
    pub fn until(&mut self, timeout: Duration, is_done: impl Fn() -> bool) -> bool {
        let is_worth_spinning = self.budget >= SHORTEST_SPIN && has_spare_core();
        if is_done() {
            return true;
        }
        if is_worth_spinning {
            for _ in 0..QUICK_CHECKS {
                spin_loop();
                if is_done() {
                    return true;
                }
            }
        }
        self.yield_until(timeout, is_done)
    }

    /// Does the same as [`until`](Self::until), for an `is_done` that costs a system call. The core
    /// is yielded before every check. If the budget is used up, `is_done` is not called at all.
    pub fn yield_until(&mut self, timeout: Duration, mut is_done: impl FnMut() -> bool) -> bool {
        debug_assert!(
            self.budget <= self.limit,
            "the budget stays within its limit"
        );
        if self.budget < SHORTEST_SPIN {
            self.skip_wait();
            return false;
        }
        let start = Instant::now();
        let mut elapsed = Duration::ZERO;
        let mut yields = 0;
        loop {
            std::thread::yield_now();
            yields += 1;
            let has_succeeded = is_done();
            let delay = start.elapsed().saturating_sub(elapsed);
            elapsed += delay;
            if !self.account_for_yield(delay) {
                self.leave_busy_core();
                return has_succeeded;
            }
            if has_succeeded {
                self.budget = self.limit.min(self.budget * 2);
                return true;
            }
            let is_budget_spent = elapsed >= self.budget + self.extension;
            if elapsed >= timeout || (is_budget_spent && yields >= FEWEST_YIELDS) {
                self.budget /= 2;
                self.waits_to_skip = WAITS_TO_SKIP;
                return false;
            }
        }
    }

    /// Adds a yield that took `delay` to the credit, or pays for it if it did harm. Returns false
    /// if the credit is too small for that.
    fn account_for_yield(&mut self, delay: Duration) -> bool {
        let harmful_delay = if has_spare_core() {
            BUSY_CORE_DELAY
        } else {
            BUSY_ONLY_CORE_DELAY
        };
        if delay >= harmful_delay {
            let is_affordable = delay <= self.credit;
            self.credit = self.credit.saturating_sub(delay);
            return is_affordable;
        }
        self.credit = MOST_CREDIT.min(self.credit + delay);
        if self.credit == MOST_CREDIT {
            self.waits_to_skip_on_busy_core = FEWEST_WAITS_TO_SKIP_ON_BUSY_CORE;
        }
        true
    }

    /// Stops spinning for some waits, and for more of them the next time.
    fn leave_busy_core(&mut self) {
        self.budget = Duration::ZERO;
        self.busy_period = Some(current_retry_period());
        self.waits_to_skip = self.waits_to_skip_on_busy_core;
        self.waits_to_skip_on_busy_core =
            MOST_WAITS_TO_SKIP_ON_BUSY_CORE.min(2 * self.waits_to_skip);
    }

    /// Counts a wait that did not spin, and restores the full budget after the last such wait.
    fn skip_wait(&mut self) {
        self.waits_to_skip = self.waits_to_skip.saturating_sub(1);
        if self.waits_to_skip != 0 {
            return;
        }
        if let Some(busy_period) = self.busy_period
            && busy_period == current_retry_period()
        {
            self.credit = RETRY_CREDIT;
            return;
        }
        self.busy_period = None;
        self.budget = self.limit;
    }
}

/// Counts the retry periods on a clock that all processes share.
fn current_retry_period() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Duration::from(now).as_millis() as u64 / RETRY_PERIOD_MS
}

/// Whether the process that is waited for can run while this process spins.
#[inline]
pub(crate) fn has_spare_core() -> bool {
    static CORE_COUNT: LazyLock<usize> = LazyLock::new(allowed_core_count);
    *CORE_COUNT > 1
}

/// How many cores the calling thread may run on.
fn allowed_core_count() -> usize {
    let calling_thread = Pid::from_raw(0);
    let Ok(allowed) = sched_getaffinity(calling_thread) else {
        return 1;
    };
    (0..CpuSet::count())
        .filter(|&core| allowed.is_set(core) == Ok(true))
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHORT_YIELD: Duration = Duration::from_micros(250);
    const LONG_YIELD: Duration = Duration::from_millis(4);

    #[test]
    fn a_long_yield_is_borne_only_after_as_much_time_in_short_ones() {
        let mut spin = Spin::adaptive();
        assert!(!spin.account_for_yield(LONG_YIELD));
        for _ in 0..20 {
            assert!(spin.account_for_yield(SHORT_YIELD));
        }
        assert!(spin.account_for_yield(LONG_YIELD));
        assert!(!spin.account_for_yield(LONG_YIELD));
    }

    #[test]
    fn spinning_resumes_when_the_waits_are_skipped_and_the_period_is_over() {
        let mut spin = Spin::adaptive();
        spin.leave_busy_core();
        // No clock shows this period, so it counts as over.
        spin.busy_period = Some(u64::MAX);
        for _ in 0..FEWEST_WAITS_TO_SKIP_ON_BUSY_CORE {
            assert!(!spin.yield_until(Duration::MAX, || true));
        }
        assert!(spin.yield_until(Duration::MAX, || true));
    }

    #[test]
    fn a_core_that_stays_busy_is_tried_ever_less_often() {
        let mut spin = Spin::adaptive();
        let skipped = [(); 8].map(|()| {
            spin.leave_busy_core();
            spin.waits_to_skip
        });
        assert_eq!(skipped, [16, 32, 64, 128, 256, 512, 1024, 1024]);
    }
}
