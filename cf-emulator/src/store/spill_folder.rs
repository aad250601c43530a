//! The folder of the spill files, and how a client of another Unix user gets to read them.
//!
//! Such a client is *lent* a descriptor of the folder, and opens the files through it. So if the
//! group lets such clients in, the folder is *shared*: it and its files can be read by everyone who
//! reaches them. Nobody else does, because the store's own folder stays private.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;

use crate::disk::DiskFile;

pub(super) const NAME: &str = "spill";

/// Others may open a file whose name they know, and may not list the folder.
const SHARED_FOLDER_MODE: u32 = 0o711;
const SHARED_FILE_MODE: u32 = 0o644;
const PRIVATE_FOLDER_MODE: u32 = 0o700;

fn is_shared(folder: &Path) -> io::Result<bool> {
    Ok(folder.metadata()?.permissions().mode() & 0o777 == SHARED_FOLDER_MODE)
}

/// Shares the folder, with the files that it has already.
pub(super) fn share(folder: &Path) -> io::Result<()> {
    if is_shared(folder)? {
        return Ok(());
    }
    if let Some(store_folder) = folder.parent() {
        fs::set_permissions(store_folder, Permissions::from_mode(PRIVATE_FOLDER_MODE))?;
    }
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            fs::set_permissions(entry.path(), Permissions::from_mode(SHARED_FILE_MODE))?;
        }
    }
    // The folder comes last, so that its mode shows that the files have theirs.
    fs::set_permissions(folder, Permissions::from_mode(SHARED_FOLDER_MODE))
}

/// Makes an empty file in the folder, which is shared if the folder is.
pub(super) fn create_file(folder: &Path, name: &str) -> io::Result<DiskFile> {
    let path = folder.join(name);
    let file = DiskFile::create(&path)?;
    if is_shared(folder)? {
        fs::set_permissions(&path, Permissions::from_mode(SHARED_FILE_MODE))?;
    }
    Ok(file)
}

/// Opens a descriptor that only names the folder, so that the borrower can neither list nor lock
/// it.
pub(super) fn open_for_lending(folder: &Path) -> io::Result<File> {
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    Ok(open(folder, flags, Mode::empty())?.into())
}

/// The borrower may be root, so no symbolic link of the owner's is followed, and no pipe is waited
/// on.
pub(super) fn open_in_lent(folder: &File, name: &str) -> io::Result<File> {
    let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    Ok(openat(folder, name, flags, Mode::empty())?.into())
}
