//! Standing back from a latch (a lock between processes) that several processes want all the time.
//!
//! Each time that a latch passes to another core, the memory that it guards must follow, which
//! takes longer than the work itself. So a process that has just waited, and finds the latch taken
//! again, first lets the holder do a run of its work undisturbed.

use std::hint::spin_loop;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::spin::has_spare_core;

/// A latch counts as contended if it is found taken this soon after the last wait.
const CONTENDED_GAP: Duration = Duration::from_micros(5);

/// How long a waiter stands back. Longer times help a crowd of busy clients a little more, but they
/// slow down processes that pass work to each other.
const PAUSE: Duration = Duration::from_micros(10);

/// One waiter's memory of its last wait for a latch.
pub struct Backoff {
    origin: Instant,
    /// When the last wait ended, in nanoseconds since `origin`. Only the waiter uses this, so it
    /// needs no ordering.
    last_wait_end_ns: AtomicU64,
}

impl Default for Backoff {
    fn default() -> Self {
        Self {
            origin: Instant::now(),
            last_wait_end_ns: AtomicU64::new(0),
        }
    }
}

impl Backoff {
    /// Lets some time pass if the last wait ended only a moment ago.
    pub fn before_wait(&self) {
        let start = self.origin.elapsed();
        let last_wait_end = Duration::from_nanos(self.last_wait_end_ns.load(Ordering::Relaxed));
        if start >= last_wait_end + CONTENDED_GAP || !has_spare_core() {
            return;
        }
        // A yield would only bring in the next process that wants the latch.
        while self.origin.elapsed() < start + PAUSE {
            spin_loop();
        }
    }

    /// Notes that the waiter has got the latch.
    pub fn after_wait(&self) {
        let now_ns = self.origin.elapsed().as_nanos() as u64;
        self.last_wait_end_ns.store(now_ns, Ordering::Relaxed);
    }
}
