//! Copying a store, the folder of the log and the checkpoints, while sharedq may be running on it.
//!
//! The files are not copied as they are. The queues are replayed up to one position of the log, and
//! written out as the checkpoints of a new store. Of the spill files, only the parts that are still
//! queued are copied.

use std::sync::Arc;

use cf_emulator::log::Log;
use cf_emulator::{Run, Store};
use sharedq_group::Home;

use super::data_set_writer::write_both_data_sets;
use super::replay::PinnedFiles;
use super::store_access::{flush_live_log, open_store};
use crate::error::Error;
use crate::model::LogPosition;
use crate::spill_file::copy_runs;

/// Creates a store in `target`, which must have none yet, with all that `home` has committed up to
/// one instant during this call. Returns how many messages were copied, which leaves out the
/// nonrecoverable ones, whose bytes are not logged.
///
/// # Errors
///
/// [`Error::NotRunning`] if `home` has no data, [`Error::Full`] if the disk of `target` is full,
/// and [`Error::Failed`] if the data is damaged or a file cannot be read or written.
pub fn back_up(home: &Home, target: &Home) -> Result<u64, Error> {
    let store = open_store(home)?;
    let copy = Arc::new(Store::create(target)?);
    let checkpoint_lock = store.lock_checkpoints()?;
    let until = flush_live_log(&store);
    let files = PinnedFiles::open(&store)?;
    // If the end of the log is unknown, the lock is kept until the log has been read.
    if until.is_some() {
        drop(checkpoint_lock);
    }
    let message_count = files.replay(until, |replayed| {
        // The copy's log goes on from the original's end, so that later messages get new ids.
        let copy_log = Log::open(&copy, LogPosition::START.get())?;
        let start = LogPosition(copy_log.start_empty_epoch(replayed.end)?);
        let image = &replayed.image;
        let runs: Vec<Run> = image.live_runs().map(|each| each.run).collect();
        copy_runs(&store, &copy, &runs)?;
        write_both_data_sets(&copy, image, start)?;
        Ok(image.recoverable_messages().count() as u64 + image.spilled_count())
    })?;
    Ok(message_count)
}
