//! Holding a flush back for a moment, so that it covers more commits.
//!
//! The end of a flush wakes all whom it covered, and most of them soon commit again. If the next
//! flush began at once, they would just miss it. The committers would then settle into two halves
//! that take turns, and every commit would wait for two flushes.

use std::time::{Duration, Instant};

use shm_layout::Spin;

use crate::structure::Structure;

/// A flush is not held back again once it has waited this long, which is about the time that a fast
/// disk takes for one.
const LONGEST_DELAY: Duration = Duration::from_micros(200);

/// What one connector (a thread that uses the queues) remembers between the flushes that it leads.
pub(super) struct CommitGatherer {
    /// Stops the gathering while it does not pay, as on a core that other programs keep busy.
    spin: Spin,
    /// The flushes' count of contention, as it was when the connector last led one.
    last_contention_count: Option<u32>,
}

impl CommitGatherer {
    pub(super) fn new() -> Self {
        Self {
            spin: Spin::adaptive(),
            last_contention_count: None,
        }
    }

    /// Yields the core for as long as that makes the log grow. A lone committer does not yield.
    pub(super) fn gather(&mut self, structure: &Structure) {
        let count = structure.header.flush.rounds.contention_count();
        let last_count = self.last_contention_count.replace(count);
        if last_count.is_none_or(|last| last == count) {
            return;
        }
        let mut tail = structure.log_tail();
        let start = Instant::now();
        self.spin.yield_until(Duration::MAX, || {
            let previous_tail = tail;
            tail = structure.log_tail();
            tail == previous_tail || start.elapsed() >= LONGEST_DELAY
        });
    }
}
