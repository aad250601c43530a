//! Writing, flushing, renaming and removing the files that must survive a crash.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use shm_layout::crash_point;

use super::call::DiskCall;
#[cfg(feature = "faults")]
use super::faults::perform;

/// Zeros are written in small pieces. Large pieces make large pages in the kernel's cache, and
/// those make each later small flush slower.
const ZEROS: [u8; 16 << 10] = [0; 16 << 10];

/// Runs `action`, which makes the call that is described. Test builds intercept it instead.
#[cfg(not(feature = "faults"))]
#[inline]
fn perform<T>(_: DiskCall<'_>, action: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    action()
}

/// A file that is open for durable writes.
pub struct DiskFile(File);

impl DiskFile {
    /// Makes an empty file that only this user can read. It replaces any file at `path`.
    ///
    /// # Errors
    ///
    /// If the folder is missing or not writable, or the disk is full.
    pub fn create(path: &Path) -> io::Result<Self> {
        remove(path)?;
        let mut options = File::options();
        options.write(true).create_new(true).mode(0o600);
        perform(DiskCall::Create(path), || options.open(path)).map(Self)
    }

    /// Opens a file that exists.
    ///
    /// # Errors
    ///
    /// If the file is missing or not writable.
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().write(true).open(path).map(Self)
    }

    /// Writes all of `bytes` at `offset`.
    ///
    /// # Errors
    ///
    /// If the disk is full or has failed. Some of the bytes may have been written.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = &self.0;
        let call = DiskCall::Write {
            file,
            offset,
            bytes,
        };
        perform(call, || file.write_all_at(bytes, offset))
    }

    /// Fills an empty file with `len` zeros that are really written. A later flush of those bytes
    /// then has no metadata to write, which halves its time.
    ///
    /// # Errors
    ///
    /// If the disk is full or has failed.
    pub fn fill(&self, len: u64) -> io::Result<()> {
        perform(self.resize_call(len), || self.write_zeros(len))
    }

    /// Reserves the first `len` bytes of the disk for a file that holds no data. They read as
    /// zeros.
    ///
    /// # Errors
    ///
    /// If the disk is full or has failed.
    pub fn allocate(&self, len: u64) -> io::Result<()> {
        perform(self.resize_call(len), || self.reserve_or_write_zeros(len))
    }

    fn reserve_or_write_zeros(&self, len: u64) -> io::Result<()> {
        loop {
            match fallocate(&self.0, FallocateFlags::empty(), 0, len as _) {
                Ok(()) => return Ok(()),
                Err(Errno::EINTR) => {}
                Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => return self.write_zeros(len),
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    fn write_zeros(&self, len: u64) -> io::Result<()> {
        for offset in (0..len).step_by(ZEROS.len()) {
            let piece_len = (len - offset).min(ZEROS.len() as u64) as usize;
            self.0.write_all_at(&ZEROS[..piece_len], offset)?;
        }
        Ok(())
    }

    /// Cuts the file to `len` bytes.
    ///
    /// # Errors
    ///
    /// If the disk has failed, or is a full copy-on-write file system.
    pub fn truncate(&self, len: u64) -> io::Result<()> {
        perform(self.resize_call(len), || self.0.set_len(len))
    }

    fn resize_call(&self, len: u64) -> DiskCall<'_> {
        DiskCall::Resize { file: &self.0, len }
    }

    /// Lets the disk begin on the bytes in `range`, so that the next flush has less to wait for.
    /// A simulated disk need not know, because any unflushed write may reach the disk at any time.
    pub(crate) fn start_writeback(&self, range: Range<u64>) -> io::Result<()> {
        shm_layout::start_writeback(&self.0, range)
    }

    /// Flushes the file's data.
    ///
    /// # Errors
    ///
    /// If the disk has not taken the data. A second try may then succeed without writing it.
    pub fn sync(&self) -> io::Result<()> {
        perform(DiskCall::Sync(&self.0), || self.0.sync_data())
    }

    /// Asks other processes not to reuse or shorten the file until the result is dropped. They
    /// check with [`is_pinned`].
    pub(crate) fn pin(&self) -> io::Result<FilePin<'_>> {
        self.0.try_lock_shared()?;
        Ok(FilePin(&self.0))
    }
}

/// A shared lock on a file, which asks others not to reuse or shorten it.
pub(crate) struct FilePin<'f>(&'f File);

impl Drop for FilePin<'_> {
    fn drop(&mut self) {
        // If this fails, the lock goes when the file is closed.
        let _ = self.0.unlock();
    }
}

/// Whether any process has a shared lock on the file. If that cannot be found out, the file counts
/// as pinned.
pub fn is_pinned(path: &Path) -> bool {
    let Ok(file) = File::open(path) else {
        return true;
    };
    file.try_lock().is_err() || file.unlock().is_err()
}

/// Renames a file, and flushes the folder that has the new name.
///
/// # Errors
///
/// If the rename or the flush fails. After a failed flush the file has its new name, but a power
/// loss may bring back the old one.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    perform(DiskCall::Rename { from, to }, || fs::rename(from, to))?;
    crash_point();
    match to.parent() {
        Some(folder) => sync_folder(folder),
        None => Ok(()),
    }
}

/// Removes a file, if it exists. The folder is not flushed.
///
/// # Errors
///
/// If the folder is not writable, or the disk has failed.
pub fn remove(path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    match perform(DiskCall::Remove(path), || fs::remove_file(path)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Flushes the names in a folder.
///
/// # Errors
///
/// If the folder cannot be opened, or the disk has failed.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    perform(DiskCall::SyncFolder(folder), || {
        File::open(folder)?.sync_all()
    })
}

/// Makes a file that appears at `path` whole and flushed, or not at all. `write` fills the file
/// while it has the name `draft`.
///
/// # Errors
///
/// If `write` fails, or the draft cannot be made, flushed or renamed.
pub fn install(
    path: &Path,
    draft: &Path,
    write: impl FnOnce(&DiskFile) -> io::Result<()>,
) -> io::Result<()> {
    if let Err(error) = write_draft(draft, write) {
        // The first error is the one to report, and a leftover draft is replaced next time.
        let _ = remove(draft);
        return Err(error);
    }
    crash_point();
    rename(draft, path)
}

fn write_draft(draft: &Path, write: impl FnOnce(&DiskFile) -> io::Result<()>) -> io::Result<()> {
    let file = DiskFile::create(draft)?;
    write(&file)?;
    crash_point();
    file.sync()
}

/// Gives `path` new contents, atomically and durably.
///
/// # Errors
///
/// If the folder is not writable, or the disk is full or has failed.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("draft");
    install(path, &draft, |file| file.write_at(0, bytes))
}
