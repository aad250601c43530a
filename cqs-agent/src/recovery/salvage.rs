//! Salvaging a store, the folder of the log and the checkpoints, that is too damaged for a
//! recovery. All that is intact is written to new checkpoints, and the old files are kept in a
//! subfolder.

use std::fs::hard_link;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cf_emulator::facility::{Retirement, dismantle};
use cf_emulator::log::{Log, Strictness};
use cf_emulator::{Store, disk};
use sharedq_group::{Home, now_ms};

use super::data_set::{CheckpointContents, RecoveryDataSet};
use super::data_set_writer::write_both_data_sets;
use super::replay::replay;
use super::run_check::check_run;
use super::run_repair::repair_runs;
use super::store_access::open_store;
use crate::error::{Error, FacilityResult};
use crate::model::{LogPosition, SystemCheckpoint};
use crate::spill_file::{file_path, list_files};

/// No real log gets this far, and a log could not be continued much beyond it. A checkpoint that
/// names a later position is damaged.
const HIGHEST_POSITION: LogPosition = LogPosition(1 << 62);

/// What a salvage did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvageReport {
    /// How many messages were kept.
    pub messages: u64,
    /// How many damaged stretches of log or of spill files were passed over. A message that was put
    /// in such a stretch is lost, and a message that was deleted there is delivered again.
    pub gaps: u64,
    /// How many later operations referred to something that was lost.
    pub skipped: u64,
    /// The folder where the old files are now.
    pub originals: PathBuf,
}

/// Writes new checkpoints from every intact record, and moves the old files aside. Returns `None`,
/// having changed no stored data, if the store can be recovered as it is. All of sharedq's
/// processes in `home` must be stopped.
///
/// # Errors
///
/// [`Error::NotRunning`] if `home` has no data, [`Error::Full`] if the disk has no room for the new
/// files, and [`Error::Failed`] if a file cannot be opened, written or moved.
pub fn salvage(home: &Home) -> Result<Option<SalvageReport>, Error> {
    let store = open_store(home)?;
    // Shared memory that outlived those processes must not write to the log any more.
    dismantle(home, Retirement::Stop)?;
    let _checkpoint_lock = store.lock_checkpoints()?;
    let checked = replay(&store, None, |replayed| {
        let mut runs = replayed.image.live_runs();
        runs.try_for_each(|each| check_run(&store, &each.run))
    });
    if checked.is_ok() {
        return Ok(None);
    }

    let data_sets = RecoveryDataSet::list(&store);
    let base = best_checkpoint(&data_sets);
    let log_start = if base.position <= HIGHEST_POSITION {
        base.position
    } else {
        LogPosition::START
    };
    let log = Log::open(&store, log_start.get())?;
    // The image will borrow from `log`, so it moves to a variable that is dropped before `log`.
    let mut image = base.image;
    image.store = Some(Arc::clone(&store));
    let mut end = log.scan(None, Strictness::Salvage, |record| {
        image.apply_record(record, Strictness::Salvage)
    })?;
    // If a queue server saw a longer log, the missing end counts as one more gap.
    let known_end = SystemCheckpoint::highest_position(&store);
    if known_end > LogPosition(end.position) {
        end.position = known_end.get();
        end.gaps += 1;
    }

    let folder_name = format!("damaged-{}", now_ms());
    let originals = store.path(&folder_name);
    link_into_new_folder(&store, &data_sets, &originals)?;
    end.gaps += image.unreadable_chunks + repair_runs(&store, &mut image)?;
    let new_start = LogPosition(log.start_empty_epoch(end)?);
    write_both_data_sets(&store, &image, new_start)?;
    Log::set_aside_before(&store, new_start.get(), &folder_name)?;
    Ok(Some(SalvageReport {
        messages: image.message_count(),
        gaps: end.gaps,
        skipped: image.skipped,
        originals,
    }))
}

/// The newest checkpoint that is intact or, if none is, the intact records of the newest.
fn best_checkpoint(data_sets: &[RecoveryDataSet]) -> CheckpointContents<'_> {
    for data_set in data_sets {
        if let Ok(contents) = data_set.read() {
            return contents;
        }
    }
    match data_sets.first() {
        Some(newest) => newest.read_intact_records(),
        None => CheckpointContents::empty(),
    }
}

/// Keeps the checkpoints and the spill files in `folder` too. The checkpoints' old names stay until
/// new checkpoints replace them.
///
/// Every spill file is kept, because a file whose description was lost would otherwise be deleted
/// as unused, though it may be the only copy of its messages.
fn link_into_new_folder(
    store: &Store,
    data_sets: &[RecoveryDataSet],
    folder: &Path,
) -> FacilityResult<()> {
    let failed = cf_emulator::Error::io("keep the old files in", folder);
    Home::make_folder(folder).map_err(&failed)?;
    for data_set in data_sets {
        hard_link(&data_set.path, folder.join(data_set.name)).map_err(&failed)?;
    }
    for number in list_files(store)? {
        let path = file_path(store, number);
        let name = path.file_name().unwrap_or_default();
        hard_link(&path, folder.join(name)).map_err(&failed)?;
    }
    disk::sync_folder(folder).map_err(&failed)
}
