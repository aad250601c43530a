//! Taking a structure checkpoint: writing all queued messages to a file, so that older log can go.
//!
//! A checkpoint is made from the previous checkpoint and the log after it. The structure, which is
//! the queues' shared memory, is not read, so clients go on working meanwhile. Replaying those
//! files gives an *image* of the queues. Checkpoints alternate between two files, or *data sets*,
//! in the *store*: the folder that also has the log.
//!
//! Messages that are spilled to disk stay in their spill files, and a checkpoint only names them. A
//! spill file is deleted once neither checkpoint needs it.

use std::collections::HashSet;
use std::io;

use cf_emulator::disk::{self};
use cf_emulator::log::Log;
use cf_emulator::{Error, Store, Structure};
use nix::errno::Errno;
use shm_layout::crash_point;

use super::ballast::{BALLAST, reset_ballast};
use super::data_set::{DATA_SET_NAMES, RecoveryDataSet};
use super::data_set_writer::{max_data_set_bytes, write_data_set};
use super::image::QueueImage;
use super::replay::{Replayed, replay};
use crate::error::FacilityResult;
use crate::model::LogPosition;
use crate::spill_file::{delete_unused_files, file_path, list_files};

/// What a checkpoint has done.
pub(crate) struct CheckpointSummary {
    /// How many messages the checkpoint holds or names.
    pub(crate) message_count: u64,
    /// The size of the spill files that hold no queued message, and that could not be deleted yet.
    pub(crate) unused_spill_bytes: u64,
}

/// Takes a checkpoint at `position`, up to which the log must be on disk.
///
/// `previous_checkpoint` is the log position of the last checkpoint, read before `position` was
/// chosen. The log after `position` names no new spill file with a lower number.
pub(crate) fn take_checkpoint(
    structure: &Structure,
    position: LogPosition,
    previous_checkpoint: LogPosition,
) -> FacilityResult<CheckpointSummary> {
    let store = structure.store();
    let _checkpoint_lock = store.lock_checkpoints()?;
    // If other shared memory has been loaded meanwhile, `position` no longer means anything.
    structure.ensure_in_use()?;
    let summary = replay(store, Some(position), |replayed| {
        let target = CheckpointTarget::new(structure, &replayed, previous_checkpoint);
        target.write(position)?;
        crash_point();
        // The log is kept from the previous checkpoint on, in case the new checkpoint gets damaged.
        structure.note_checkpoint(position.get(), replayed.base_position.get());
        target.delete_spill_files_unneeded_by_base()?;
        Ok(CheckpointSummary {
            message_count: replayed.image.message_count(),
            unused_spill_bytes: unused_spill_bytes(store, &replayed.image)?,
        })
    })?;
    reset_ballast(structure);
    Ok(summary)
}

/// The size of the spill files in which `image` has no message.
pub(super) fn unused_spill_bytes(store: &Store, image: &QueueImage<'_>) -> FacilityResult<u64> {
    let live_files: HashSet<u64> = image.live_runs().map(|each| each.run.file).collect();
    let mut bytes = 0;
    for number in list_files(store)? {
        if !live_files.contains(&number) {
            bytes += file_path(store, number)
                .metadata()
                .map_or(0, |file| file.len());
        }
    }
    Ok(bytes)
}

/// The older of the two checkpoint files, which the new checkpoint replaces.
struct CheckpointTarget<'a> {
    structure: &'a Structure,
    name: &'static str,
    /// The replay from the newer file, which is called the base.
    replayed: &'a Replayed<'a>,
    /// A spill file with this number or a higher one may be about to be used.
    first_kept_file: u64,
}

impl<'a> CheckpointTarget<'a> {
    fn new(
        structure: &'a Structure,
        replayed: &'a Replayed<'a>,
        previous_checkpoint: LogPosition,
    ) -> Self {
        let [first, second] = DATA_SET_NAMES;
        Self {
            structure,
            name: if replayed.base_name == Some(first) {
                second
            } else {
                first
            },
            replayed,
            first_kept_file: previous_checkpoint.min(replayed.base_position).get(),
        }
    }

    fn write(&self, position: LogPosition) -> FacilityResult<()> {
        crash_point();
        let image = &self.replayed.image;
        match write_if_room(self.structure, self.name, image, position) {
            Err(Error::Full(_)) => {
                self.free_disk_space()?;
                write_if_room(self.structure, self.name, image, position)
            }
            written => written,
        }
    }

    /// Deletes the ballast and this file, which was about to be replaced anyway, and gives up the
    /// log and the spill files that only this file needed.
    fn free_disk_space(&self) -> FacilityResult<()> {
        for name in [BALLAST, self.name] {
            let path = self.structure.store().path(name);
            disk::remove(&path).map_err(Error::io("remove", &path))?;
        }
        // There is no new checkpoint to note yet.
        let base_position = self.replayed.base_position;
        self.structure
            .note_checkpoint(LogPosition::START.get(), base_position.get());
        self.delete_spill_files_unneeded_by_base()
    }

    /// Deletes the spill files that a recovery from the base does not need.
    fn delete_spill_files_unneeded_by_base(&self) -> FacilityResult<()> {
        let files_used = &self.replayed.image.runs.files_used;
        delete_unused_files(self.structure.store(), |number| {
            number < self.first_kept_file && !files_used.contains(&number)
        })
    }
}

/// Writes the checkpoint file `name`, unless the file could take room that the log needs.
fn write_if_room(
    structure: &Structure,
    name: &str,
    image: &QueueImage<'_>,
    position: LogPosition,
) -> FacilityResult<()> {
    let store = structure.store();
    if !structure.can_afford_file(max_data_set_bytes(image)) {
        let path = store.path(name);
        return Err(io::Error::from(Errno::ENOSPC))
            .map_err(Error::io("write the checkpoint", &path));
    }
    write_data_set(store, name, image, position)
}

/// How much of the disk a store takes.
pub(crate) struct StoredSize {
    pub(crate) checkpoint_bytes: u64,
    /// The log that is kept for the checkpoints.
    pub(crate) log_bytes: u64,
}

/// Measures the checkpoints, and the log from the older checkpoint up to `log_tail`.
pub(crate) fn stored_size(store: &Store, log_tail: LogPosition) -> FacilityResult<StoredSize> {
    let data_sets = RecoveryDataSet::list(store);
    let older_position = data_sets.get(1).and_then(|older| older.position);
    let log_start = older_position.unwrap_or(LogPosition::START);
    Ok(StoredSize {
        checkpoint_bytes: data_sets.iter().map(RecoveryDataSet::len).sum(),
        log_bytes: Log::bytes_stored(store, log_start.get()..log_tail.get())?,
    })
}
