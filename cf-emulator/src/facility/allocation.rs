//! Making a new, empty structure in shared memory, for a queue server to load the messages into.
//!
//! A structure holds the queues, and its *store* is the folder on disk that has their log. Each new
//! structure gets a higher number, its *epoch*, and only the newest may write the log.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use nix::sys::statvfs::statvfs;
use sharedq_config::show_size;
use sharedq_group::replace_symlink;
use shm_layout::{SegmentError, crash_point};

use super::memory;
use super::memory_limits::MemoryLimits;
use super::{nonrecoverable, segment_file};
use crate::disk::FreeSpace;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::log::list_files;
use crate::settings::StructureSettings;
use crate::store::Store;
use crate::structure::Structure;
use crate::units::bytes_of;

/// Makes a structure under the folder `root`, and
/// gives it the right to write the store's log. It chooses the epoch, and takes the rest from
/// `settings`.
pub(super) fn allocate(
    store: &Arc<Store>,
    root: &Path,
    mut settings: StructureSettings,
) -> Result<Structure, Error> {
    settings.epoch = next_epoch(store)?;
    let file = create_segment_file(store, root, &settings)?;
    let structure = match create_structure(store, file, settings) {
        Ok(structure) => structure,
        Err(cause) => {
            segment_file::remove(store);
            return Err(allocation_error(&cause, root, &settings));
        }
    };
    MemoryLimits::new().publish_attainable(&structure);
    crash_point();
    store.set_epoch(settings.epoch);
    tracing::info!(
        "structure {} is allocated in {}, epoch {}",
        settings.name(),
        settings.facility(),
        settings.epoch
    );
    Ok(structure)
}

/// An epoch that is later than any that has been used. The store's own record of the epoch is not
/// flushed, so after a power loss the log's files may have later epochs than that record.
fn next_epoch(store: &Store) -> Result<u64, Error> {
    let files = list_files(store)?;
    let file_epochs = files.iter().map(|file| file.epoch);
    Ok(file_epochs.fold(store.epoch(), u64::max) + 1)
}

/// Makes the empty file for the segment, and points the store to it.
fn create_segment_file(
    store: &Store,
    root: &Path,
    settings: &StructureSettings,
) -> Result<File, Error> {
    let path = segment_file::path_under(root, store);
    let old_fallback_path = nonrecoverable::fallback_path(store);
    // The link comes first, so that whatever is made below can be found and removed after a crash.
    replace_symlink(&path, &store.path("segment"))?;
    crash_point();
    let file = segment_file::create(&path).map_err(|cause| {
        Error::Failed(format!(
            "cannot allocate structure {} in {root:?}: {cause}\n  \
             help: point SHAREDQ_SHM at a tmpfs folder that you can write to",
            settings.name()
        ))
    })?;
    if let Some(old_path) = old_fallback_path {
        nonrecoverable::move_beside_segment(store, &old_path);
    }
    Ok(file)
}

fn create_structure(
    store: &Arc<Store>,
    file: File,
    settings: StructureSettings,
) -> Result<Structure, SegmentError> {
    let structure = Structure::create(Arc::clone(store), file, settings)?;
    // A structure that could not be expanded would take few messages, so the start fails instead.
    let free_bytes =
        FreeSpace::on_file_system_of(structure.file()).map_or(u64::MAX, |free| free.bytes);
    let needed = structure.geometry.expansion_bytes() + bytes_of(settings.initial_pages);
    if free_bytes < needed {
        return Err(SegmentError::NoSpace {
            needed,
            free: free_bytes,
        });
    }
    memory::extend(&structure, settings.initial_pages)?;
    Ok(structure)
}

fn allocation_error(cause: &SegmentError, root: &Path, settings: &StructureSettings) -> Error {
    let name = settings.name();
    if !matches!(cause, SegmentError::NoSpace { .. }) {
        return Error::Failed(format!(
            "cannot allocate structure {name}: {cause}\n  \
             help: lower `size` in sharedq.toml, or lift `ulimit -v`"
        ));
    }
    let fixed_bytes = Geometry::of(settings).fixed_part().len() as u64;
    let needed_bytes = fixed_bytes + bytes_of(settings.initial_pages);
    let free_bytes = match statvfs(root) {
        Ok(stats) => stats.blocks_available() * stats.fragment_size(),
        Err(_) => 0,
    };
    Error::Full(format!(
        "cannot allocate structure {name}: it needs {} and {} has {} free\n  \
         help: lower `initial_size` and `log_buffer` in sharedq.toml, or start the container with --shm-size=64m; \
         if an earlier segment was deleted by hand, end the clients that still use its memory",
        show_size(needed_bytes),
        root.display(),
        show_size(free_bytes)
    ))
}
