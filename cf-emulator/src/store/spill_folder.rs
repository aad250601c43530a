//! The folder of the spill files, and how a client of another Unix user gets to read them.
//!
//! Such a client is *lent* a descriptor of the folder, and opens the files through it. So the
//! folder and its files can be read by everyone who reaches them. Nobody else does, because the
//! folders above are private to the owner.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;
use sharedq_group::Home;

pub(super) const NAME: &str = "spill";

/// Others may open a file whose name they know, and may not list the folder.
const FOLDER_MODE: u32 = 0o711;

/// The mode that each spill file must be given.
pub const SPILL_FILE_MODE: u32 = 0o644;

/// Makes the folder if it is missing. A folder that was copied, as from a backup, may be private,
/// and is then opened up with its files.
pub(super) fn make(folder: &Path) -> io::Result<()> {
    Home::make_folder(folder)?;
    if folder.metadata()?.permissions().mode() & 0o777 == FOLDER_MODE {
        return Ok(());
    }
    if let Some(store_folder) = folder.parent() {
        fs::set_permissions(store_folder, Permissions::from_mode(0o700))?;
    }
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            fs::set_permissions(entry.path(), Permissions::from_mode(SPILL_FILE_MODE))?;
        }
    }
    // The folder comes last, so that its mode shows that the files have theirs.
    fs::set_permissions(folder, Permissions::from_mode(FOLDER_MODE))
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
