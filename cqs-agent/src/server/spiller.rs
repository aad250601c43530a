//! The thread that keeps the queues within their memory budget, by spilling the deep parts of long
//! queues to disk. One queue server does this on behalf of all.
//!
//! Producers wake the thread as the budget fills, and wait for it once the budget is used up. The
//! structure is the queues' shared memory.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cf_emulator::{Duty, Error, MAX_SPILLED_PER_QUEUE, SpillScope, Structure};
use nix::errno::Errno;

use super::context::QueueServerContext;
use crate::engine::{Engine, KeptPart, LongQueue, SpillWalk};
use crate::error::{FacilityResult, FullResource};
use crate::model::QueueName;
use crate::recovery::reserve_room_for_draining;

/// How often the thread looks for work when nobody wakes it.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A spill file takes an eighth of the budget, up to this size.
const MAX_FILE_BYTES: u64 = 8 << 20;

/// The fronts of the long queues stay in memory, and share an eighth of the budget. Each gets
/// between these two amounts.
const MIN_FRONT_BYTES: u64 = 4 << 10;
const MAX_FRONT_BYTES: u64 = 1 << 20;

/// Spills messages until `structure` is given up.
pub(super) fn run_spiller(server: &QueueServerContext, structure: &Arc<Structure>) {
    let Ok(engine) = server.connect(structure) else {
        structure.give_up("a queue server could not connect to spill messages");
        return;
    };
    let mut spiller = Spiller {
        engine,
        structure: Arc::clone(structure),
        is_store_prepared: false,
        fruitless_sizes: HashMap::new(),
        peak_delayed_count: 0,
        has_failed: false,
    };
    while structure.ensure_in_use().is_ok() {
        match spiller.work() {
            Ok(()) | Err(Error::Lost | Error::Stopped) => {}
            Err(error) => spiller.note_failure(&error),
        }
        spiller.engine.connector.sleep(POLL_INTERVAL);
    }
}

/// What a queue has in memory.
#[derive(Clone, Copy)]
struct QueueSize {
    ready_count: u64,
    bytes: u64,
}

impl QueueSize {
    fn of(queue: &LongQueue) -> Self {
        Self {
            ready_count: queue.ready_in_memory.into(),
            bytes: queue.bytes_in_memory,
        }
    }

    /// Whether both measures have grown by less than half, and neither has shrunk.
    fn has_barely_grown_from(self, earlier: Self) -> bool {
        let near = |value: u64| value..value + value / 2;
        near(earlier.ready_count).contains(&self.ready_count)
            && near(earlier.bytes).contains(&self.bytes)
    }
}

struct Spiller {
    engine: Engine,
    structure: Arc<Structure>,
    is_store_prepared: bool,
    /// The size of each queue whose last walk found nothing to spill, such as a queue of
    /// nonrecoverable messages. The queue is not walked again until it has shrunk, or has grown by
    /// half.
    fruitless_sizes: HashMap<QueueName, QueueSize>,
    /// The highest number of delayed messages since the queues were last looked at because of them.
    peak_delayed_count: u64,
    /// Whether the last attempt failed. Only the first of a series of failures is logged.
    has_failed: bool,
}

impl Spiller {
    /// Spills for as long as that is needed, if this server has the duty.
    fn work(&mut self) -> FacilityResult<()> {
        let structure = Arc::clone(&self.structure);
        let has_duty = structure.holder_of(Duty::Spill) == Some(self.engine.connector.id())
            || self
                .engine
                .connector
                .apply(|change| Ok(change.claim(Duty::Spill)))?;
        if !has_duty {
            return Ok(());
        }
        self.watch_delayed_messages();
        structure.note_spill_progress();
        if structure.spill_refusal().is_some() && structure.spill_usage().messages != 0 {
            reserve_room_for_draining(&structure)?;
        }
        while let Some(scope) = structure.budget_use().scope() {
            if !self.spill_queues(scope)? {
                structure.note_nothing_to_spill();
            }
            structure.note_spill_progress();
        }
        structure.set_spill_refusal(None);
        self.has_failed = false;
        Ok(())
    }

    /// A delayed message can be spilled once it is ready. The use of memory does not change at that
    /// moment, so nothing else prompts a new pass. This prompts one whenever a quarter of the
    /// delayed messages have gone.
    fn watch_delayed_messages(&mut self) {
        let delayed = self.structure.usage().delayed;
        if delayed < self.peak_delayed_count / 4 * 3 {
            self.structure.note_more_may_spill();
            self.peak_delayed_count = 0;
        }
        self.peak_delayed_count = self.peak_delayed_count.max(delayed);
    }

    /// Makes one pass over the long queues. Returns whether any had messages to spill.
    fn spill_queues(&mut self, scope: SpillScope) -> FacilityResult<bool> {
        let budget_bytes = self.structure.budget_use().budget_bytes;
        let mut queues = self.engine.long_queues()?;
        self.leave_out_fruitless(&mut queues);
        queues.sort_by_key(|queue| Reverse(queue.bytes_in_memory));
        let front_share = budget_bytes / 8 / queues.len().max(1) as u64;
        let front_bytes = front_share.clamp(MIN_FRONT_BYTES, MAX_FRONT_BYTES);
        let mut has_found_messages = false;
        for queue in &queues {
            let kept = match scope {
                SpillScope::LargestQueues
                    if self.structure.budget_use().used_bytes < budget_bytes / 2 =>
                {
                    break;
                }
                // Readers may be at work on a queue that was never spilled. They must not catch up
                // with the spiller before its first file is on disk.
                SpillScope::LargestQueues if queue.spilled == 0 => {
                    KeptPart::Front(front_bytes.max(queue.bytes_in_memory / 8))
                }
                SpillScope::LargestQueues => KeptPart::Front(front_bytes),
                SpillScope::DeepQueues if queue.bytes_in_memory < budget_bytes / 16 => break,
                SpillScope::DeepQueues if queue.spilled == 0 => continue,
                SpillScope::DeepQueues => KeptPart::UpToLastRun,
            };
            let walk = SpillWalk::new(queue.name, kept);
            if self.spill_queue(walk, MAX_FILE_BYTES.min(budget_bytes / 8))? {
                has_found_messages = true;
            } else if scope == SpillScope::LargestQueues && queue.spilled == 0 {
                self.fruitless_sizes
                    .insert(queue.name, QueueSize::of(queue));
            }
        }
        Ok(has_found_messages)
    }

    /// Removes from `queues` the staging queues, the queues at their limit on disk, and those that
    /// have barely grown since a walk found nothing in them.
    fn leave_out_fruitless(&mut self, queues: &mut Vec<LongQueue>) {
        let earlier_sizes = std::mem::take(&mut self.fruitless_sizes);
        queues.retain(|queue| {
            if let Some(&earlier) = earlier_sizes.get(&queue.name)
                && QueueSize::of(queue).has_barely_grown_from(earlier)
            {
                self.fruitless_sizes.insert(queue.name, earlier);
                return false;
            }
            let has_room_on_disk =
                queue.spilled < MAX_SPILLED_PER_QUEUE.saturating_sub(queue.ready_in_memory);
            // A staging queue holds the later parts of long messages, which go with their messages.
            has_room_on_disk && queue.name.ensure_not_staging().is_ok()
        });
    }

    /// Spills all that `walk` covers. Returns whether any message could be copied to disk.
    fn spill_queue(&mut self, mut walk: SpillWalk, file_bytes: u64) -> FacilityResult<bool> {
        if !self.engine.advance_to_spillable(&mut walk)? {
            return Ok(false);
        }
        self.prepare_disk()?;
        let mut has_copied = false;
        while !walk.is_finished() {
            has_copied |= self.engine.spill_file(&mut walk, file_bytes)?;
            self.structure.note_spill_progress();
        }
        Ok(has_copied)
    }

    fn prepare_disk(&mut self) -> FacilityResult<()> {
        reserve_room_for_draining(&self.structure)?;
        if !self.is_store_prepared {
            let store = self.structure.store();
            store
                .prepare_for_spilling()
                .map_err(Error::io("prepare", &store.spill_folder()))?;
            self.is_store_prepared = true;
        }
        Ok(())
    }

    /// Lets the waiting producers go on. After a full disk, puts to spilled queues are refused.
    /// After any other failure, new messages stay in memory until the next attempt.
    fn note_failure(&mut self, error: &Error) {
        let full_resource = match error {
            Error::Full(text) => Some(FullResource::named_in(text)),
            _ => None,
        };
        if full_resource == Some(FullResource::Disk) {
            self.structure.set_spill_refusal(Some(Errno::ENOSPC as i32));
        } else {
            self.structure.note_nothing_to_spill();
        }
        self.structure.note_spill_progress();
        if !self.has_failed {
            tracing::warn!("long queues cannot be spilled to disk: {error}");
        }
        self.has_failed = true;
    }
}
