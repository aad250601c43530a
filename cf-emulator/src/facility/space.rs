//! Giving a structure of shared queues memory and log files, if possible before it needs them.
//!
//! The facility process, which owns the structure's shared memory, runs this code. It answers
//! connectors, the threads that use the queues, through words in that memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sharedq_group::StallTimer;

use super::memory::MemoryProvider;
use crate::log::{Provisioner, Workload};
use crate::structure::Structure;

/// Records that nobody waits for are flushed only now and then, so a shorter wait is no stall.
const SHORTEST_LOG_STALL: Duration = Duration::from_secs(2);

/// Published in place of an `errno` for an error that has none.
const UNKNOWN_ERRNO: i32 = -1;

/// Looks after the space of one structure.
pub(super) struct SpaceProvider {
    memory: MemoryProvider,
    /// This is `None` until a queue server has started the log.
    log_files: Option<Provisioner>,
    /// Times how long the flushed position has stood still while there is more to write.
    flush_timer: StallTimer<u64>,
}

impl SpaceProvider {
    pub(super) fn new() -> Self {
        Self {
            memory: MemoryProvider::new(),
            log_files: None,
            flush_timer: StallTimer::default(),
        }
    }

    /// Grows or shrinks the structure if need be, deals with at most one log file, and then answers
    /// the connectors that were waiting for space.
    pub(super) fn provide(&mut self, structure: &Arc<Structure>) -> Workload {
        let requests = &structure.header.requests.space;
        // A request that arrives during the work below is answered by the next call.
        let newest_request = requests.latest();
        self.memory.provide(structure);
        let workload = self.provide_log_file(structure);
        requests.serve(newest_request);
        self.publish_log_stall(structure);
        workload
    }

    /// Whether the log has been started, so that its files are being provided.
    pub(super) fn has_log(&self) -> bool {
        self.log_files.is_some()
    }

    fn provide_log_file(&mut self, structure: &Structure) -> Workload {
        if self.log_files.is_none() && structure.has_started_log() {
            match Provisioner::new(structure) {
                Ok(provisioner) => self.log_files = Some(provisioner),
                Err(error) => tracing::error!("{error}"),
            }
        }
        let Some(log_files) = &mut self.log_files else {
            return Workload::Idle;
        };
        match log_files.step(structure) {
            Ok(workload) => {
                clear_log_refusal(structure);
                workload
            }
            Err(error) => {
                publish_log_refusal(structure, &error);
                Workload::Idle
            }
        }
    }

    /// Tells the health check whether the disk has stopped answering without reporting an error.
    fn publish_log_stall(&mut self, structure: &Structure) {
        let flushed = structure.log_flushed();
        if flushed >= structure.log_tail() {
            self.flush_timer = StallTimer::default();
        }
        let limit = structure.settings.stall_limit().max(SHORTEST_LOG_STALL);
        let stalled_for = self.flush_timer.observe(flushed);
        let is_stalled = stalled_for.is_some_and(|time| time > limit);
        let word = &structure.header.published.is_log_stalled;
        word.store(is_stalled.into(), Ordering::Relaxed);
    }
}

/// Tells the connectors why the log cannot grow. Only the first refusal in a row is logged.
fn publish_log_refusal(structure: &Structure, error: &io::Error) {
    let errno = error.raw_os_error().unwrap_or(UNKNOWN_ERRNO);
    let refusal = &structure.header.published.log_refusal;
    let was_refused = refusal.swap(errno.cast_unsigned(), Ordering::Relaxed) != 0;
    if !was_refused {
        let name = structure.settings.name();
        tracing::warn!("the log of {name} cannot grow: {error}");
    }
}

fn clear_log_refusal(structure: &Structure) {
    let refusal = &structure.header.published.log_refusal;
    let was_refused = refusal.swap(0, Ordering::Relaxed) != 0;
    if was_refused {
        tracing::info!("the log of {} can grow again", structure.settings.name());
    }
}
