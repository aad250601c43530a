//! Naming, listing and deleting spill files.
//!
//! A file is named by a number, which is the end of the log at the time when the file was begun.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;

use cf_emulator::{Error, Store, disk};

use crate::error::FacilityResult;

const EXTENSION: &str = ".spill";

pub(super) fn file_name(number: u64) -> String {
    format!("{number:016x}{EXTENSION}")
}

pub(crate) fn file_path(store: &Store, number: u64) -> PathBuf {
    store.spill_folder().join(file_name(number))
}

/// The number with which the checksums of one file start. A file under another file's name
/// therefore fails its checksums.
pub(super) fn salt_of(store: &Store, number: u64) -> u32 {
    shm_layout::checksum_after(store.salt(), &number.to_le_bytes())
}

/// The numbers of the spill files, in no particular order.
pub(crate) fn list_files(store: &Store) -> FacilityResult<Vec<u64>> {
    let folder = store.spill_folder();
    let failed = Error::io("list", &folder);
    let entries = match fs::read_dir(&folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.map_err(&failed)?,
    };
    let mut numbers = Vec::new();
    for entry in entries {
        let name = entry.map_err(&failed)?.file_name();
        if let Some(digits) = name.to_str().and_then(|name| name.strip_suffix(EXTENSION))
            && let Ok(number) = u64::from_str_radix(digits, 16)
        {
            numbers.push(number);
        }
    }
    Ok(numbers)
}

/// Keeps every spill file from being deleted until the result is dropped. The caller must hold
/// [`Store::lock_checkpoints`] during this call.
pub(crate) fn pin_files(store: &Store) -> FacilityResult<Option<File>> {
    let path = store.spill_folder();
    let failed = Error::io("lock", &path);
    let folder = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        folder => folder.map_err(&failed)?,
    };
    folder.lock_shared().map_err(&failed)?;
    Ok(Some(folder))
}

/// Deletes the files for which `is_unused` returns true, unless a reader has pinned the files. The
/// caller must hold [`Store::lock_checkpoints`].
pub(crate) fn delete_unused_files(
    store: &Store,
    is_unused: impl Fn(u64) -> bool,
) -> FacilityResult<()> {
    if disk::is_pinned(&store.spill_folder()) {
        return Ok(());
    }
    for number in list_files(store)? {
        if is_unused(number) {
            let path = file_path(store, number);
            disk::remove(&path).map_err(Error::io("remove", &path))?;
        }
    }
    Ok(())
}
