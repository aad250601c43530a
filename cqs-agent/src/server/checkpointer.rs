//! The thread that decides when checkpoints are due, and takes them.
//!
//! A structure checkpoint writes all queued messages to disk, so that older log can be dropped. One
//! queue server, the master, takes these on behalf of all. The structure is the queues' shared
//! memory. A system checkpoint is a small file in which a server records its own state, and every
//! server takes its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cf_emulator::{Duty, Structure};
use serde_json::json;
use sharedq_config::ExitPoint;

use super::context::QueueServerContext;
use crate::engine::Engine;
use crate::error::Error;
use crate::model::record::LogEvent;
use crate::model::{LogPosition, ServerState, SystemCheckpoint};
use crate::recovery::{stored_size, take_checkpoint};

/// How often the thread looks at whether a checkpoint is due.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Roughly what a checkpoint takes for each message, besides the message's own bytes.
const OVERHEAD_BYTES: u64 = 96;

/// A structure checkpoint is due when the log since the last is this many times as large as the
/// queued data. Writing checkpoints then costs at most half as much as writing the log.
const LOG_TO_QUEUED_RATIO: u64 = 2;

/// A structure checkpoint is also due when all stored files together are this many times as large
/// as the log that makes a checkpoint due. That happens after a backlog has been drained. In steady
/// work the ratio is at most three.
const STORED_TO_THRESHOLD_RATIO: u64 = 4;

/// Spill files that have been consumed are worth a structure checkpoint, which deletes them, at
/// most this often. The longer time applies if the checkpoint would be larger than those files.
const SPILL_CLEANUP_INTERVAL: Duration = Duration::from_secs(3);
const COSTLY_SPILL_CLEANUP_INTERVAL: Duration = Duration::from_secs(60);

/// Takes checkpoints until `structure` is given up.
pub(super) fn run_checkpointer(server: &QueueServerContext, structure: &Arc<Structure>) {
    let Ok(engine) = server.connect(structure) else {
        structure.give_up("a queue server could not connect to take checkpoints");
        return;
    };
    let mut checkpointer = Checkpointer {
        server,
        engine,
        at_last_system_checkpoint: None,
        next_review: Instant::now(),
        has_failed: false,
        last_checkpoint: Instant::now(),
        fetched_or_purged_at_checkpoint: 0,
        unused_spill_bytes: 0,
    };
    while structure.ensure_in_use().is_ok() {
        match checkpointer.take_due_checkpoints() {
            Ok(()) | Err(Error::Interrupted | Error::NotRunning(_)) => {}
            Err(error) => checkpointer.note_failure(&error),
        }
        checkpointer.engine.connector.sleep(POLL_INTERVAL);
    }
}

/// The structure's counters whose growth makes a system checkpoint due.
#[derive(Clone, Copy)]
struct ActivityCounts {
    log_records: u64,
    system_checkpoint_requests: u32,
}

struct Checkpointer<'a> {
    server: &'a QueueServerContext,
    engine: Engine,
    at_last_system_checkpoint: Option<ActivityCounts>,
    /// When the stored files are next measured, or a failed structure checkpoint is tried again.
    next_review: Instant,
    /// Whether a checkpoint has failed since the last structure checkpoint that succeeded.
    has_failed: bool,
    last_checkpoint: Instant,
    /// How much of the spill files had been read back or purged, at the last structure checkpoint.
    fetched_or_purged_at_checkpoint: u64,
    /// The size of the unused spill files that the last structure checkpoint had to leave.
    unused_spill_bytes: u64,
}

impl Checkpointer<'_> {
    fn take_due_checkpoints(&mut self) -> Result<(), Error> {
        let is_master = self
            .engine
            .connector
            .apply(|change| Ok(change.claim(Duty::Checkpoint)))?;
        if is_master {
            self.take_structure_checkpoint_if_due()?;
        }
        self.take_system_checkpoint_if_due()
    }

    /// Logs only the first of a series of failures.
    fn note_failure(&mut self, error: &Error) {
        if !self.has_failed {
            self.has_failed = true;
            tracing::error!("a checkpoint failed: {error}");
        }
    }

    fn take_structure_checkpoint_if_due(&mut self) -> Result<(), Error> {
        let request = self.engine.structure().pending_checkpoint();
        if request.is_none() && !self.is_structure_checkpoint_due()? {
            return Ok(());
        }
        let start = Instant::now();
        let taken = self.take_structure_checkpoint();
        // Whoever asked is woken after a failure too, and finds that there is no new checkpoint.
        if let Some(ticket) = request {
            self.engine.structure().finish_checkpoint(ticket);
        }
        self.next_review = Instant::now() + POLL_INTERVAL.max(start.elapsed());
        taken
    }

    fn is_structure_checkpoint_due(&mut self) -> Result<bool, Error> {
        let structure = self.engine.structure();
        let settings = structure.settings();
        let usage = structure.usage();
        let queued_bytes = usage.body_bytes + usage.blocks * OVERHEAD_BYTES;
        let threshold_bytes = settings
            .checkpoint_after_bytes
            .max(LOG_TO_QUEUED_RATIO * queued_bytes);
        let is_review_time = Instant::now() >= self.next_review;
        // A recovery reads the spill files that were read back since the checkpoint, as well as the
        // log.
        let fetched_or_purged_bytes = structure
            .spill_usage()
            .fetched_or_purged_bytes
            .saturating_sub(self.fetched_or_purged_at_checkpoint);
        if structure
            .log_since_checkpoint()
            .saturating_add(fetched_or_purged_bytes)
            >= threshold_bytes
        {
            // After a failure, the next attempt waits for the review.
            return Ok(is_review_time || !self.has_failed);
        }
        if !is_review_time {
            return Ok(false);
        }
        self.next_review = Instant::now() + POLL_INTERVAL;
        let unused_bytes = self
            .unused_spill_bytes
            .saturating_add(fetched_or_purged_bytes);
        let is_disk_full = structure.is_log_full() || structure.spill_refusal().is_some();
        let cleanup_interval = if unused_bytes >= queued_bytes {
            SPILL_CLEANUP_INTERVAL
        } else {
            COSTLY_SPILL_CLEANUP_INTERVAL
        };
        let is_cleanup_time = self.last_checkpoint.elapsed() >= cleanup_interval;
        if unused_bytes != 0 && (is_disk_full || is_cleanup_time) {
            return Ok(true);
        }
        let stored = stored_size(structure.store(), LogPosition(structure.log_tail()))?;
        // On a full disk a checkpoint is worth taking whenever it lets a log file be used again.
        let frees_a_log_file = structure.is_log_full() && stored.log_bytes > settings.log_bytes;
        let stored_bytes = stored.checkpoint_bytes + stored.log_bytes;
        Ok(frees_a_log_file || stored_bytes > STORED_TO_THRESHOLD_RATIO * threshold_bytes)
    }

    fn take_structure_checkpoint(&mut self) -> Result<(), Error> {
        let previous_checkpoint = LogPosition(self.engine.structure().last_checkpoint_position());
        let fetched_or_purged_bytes = self
            .engine
            .structure()
            .spill_usage()
            .fetched_or_purged_bytes;
        let position = self.engine.flush()?;
        let summary = take_checkpoint(self.engine.structure(), position, previous_checkpoint)?;
        self.last_checkpoint = Instant::now();
        self.fetched_or_purged_at_checkpoint = fetched_or_purged_bytes;
        self.unused_spill_bytes = summary.unused_spill_bytes;
        self.has_failed = false;
        self.server.exits.structure_event("checkpoint");
        self.engine.structure().request_system_checkpoints();
        let count = summary.message_count;
        let text = format!("{count} messages, as of position {position:x}");
        self.engine
            .log_event(LogEvent::StructureCheckpoint, &text)?;
        Ok(())
    }

    /// A system checkpoint is due at the start, on request, and after a set number of log records.
    fn take_system_checkpoint_if_due(&mut self) -> Result<(), Error> {
        let structure = self.engine.structure();
        let counts = ActivityCounts {
            log_records: structure.log_records(),
            system_checkpoint_requests: structure.system_checkpoint_requests(),
        };
        if let Some(last) = self.at_last_system_checkpoint {
            let is_requested = counts.system_checkpoint_requests != last.system_checkpoint_requests;
            let new_records = counts.log_records.wrapping_sub(last.log_records);
            if !is_requested && new_records < self.server.records_per_system_checkpoint {
                return Ok(());
            }
        }
        self.at_last_system_checkpoint = Some(counts);
        take_system_checkpoint(self.server, &mut self.engine, ServerState::Running)
    }
}

/// Flushes the log, and records its end and `server_state` in the server's system checkpoint. Does
/// nothing once the server has been recorded as stopped.
pub(super) fn take_system_checkpoint(
    server: &QueueServerContext,
    engine: &mut Engine,
    server_state: ServerState,
) -> Result<(), Error> {
    let mut checkpointed_state = server.checkpointed_state.lock();
    if *checkpointed_state == ServerState::Stopped {
        return Ok(());
    }
    *checkpointed_state = server_state;
    report_statistics(server, engine)?;
    let position = engine.log_event(LogEvent::SystemCheckpoint, "")?;
    engine.connector.flush_to(position.get())?;
    let store = engine.structure().store();
    let checkpoint = SystemCheckpoint {
        position,
        server_state,
    };
    checkpoint.write(store, server.name())?;
    // The operator is asked about a lost checkpoint only if there is known to have been one.
    if server.system.prompts {
        SystemCheckpoint::note_written(store, server.name())?;
    }
    Ok(())
}

/// Gives the structure's statistics to the exit (a user's hook command), and logs them.
fn report_statistics(server: &QueueServerContext, engine: &mut Engine) -> Result<(), Error> {
    let usage = engine.structure().usage();
    let records = engine.structure().log_records();
    server.exits.tell(ExitPoint::StructureStatistics, || {
        json!({
            "used_bytes": usage.primary_bytes,
            "size_bytes": usage.primary_limit_bytes,
            "overflow_used_bytes": usage.overflow_bytes,
            "message_bytes": usage.body_bytes,
            "log_records": records,
        })
    });
    let text = format!(
        "{} message bytes, {} blocks, {records} records",
        usage.body_bytes, usage.blocks
    );
    engine.log_event(LogEvent::Statistics, &text)?;
    Ok(())
}
