//! The files that show the state of each process, or *member*, of a group (a running copy of
//! sharedq), and the locks on those files.
//!
//! The files are empty. They are in `run/members` below the group's own folder, the *home*, and
//! have names such as `cqs.CQSA.alive`: the process's role, its name, and the kind of file.
//!
//! The locks are POSIX record locks, because the kernel tells anyone which process holds such a
//! lock. Such locks have a trap: a process loses its lock when it closes *any* descriptor of the
//! file. So this module remembers which files the process has locked, and never opens those a
//! second time.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::process::{Flock, FlockType, Pid, fcntl_getlk};

use super::id::{MemberId, Role};
use crate::error::FileError;
use crate::home::Home;

/// The files that this process has locked, each with the descriptor that keeps its lock.
static LOCKED_FILES: Mutex<BTreeMap<PathBuf, File>> = Mutex::new(BTreeMap::new());

/// One of a member's files.
#[derive(Clone, Copy)]
pub(super) enum MemberFile {
    /// Locked for as long as the member's process runs.
    Alive,
    /// Locked once the process has finished starting.
    Ready,
    /// Exists while an operator wants the member to stay stopped. This file is never locked.
    Held,
}

impl MemberFile {
    pub(super) fn path(self, home: &Home, id: &MemberId) -> PathBuf {
        let extension = match self {
            Self::Alive => "alive",
            Self::Ready => "ready",
            Self::Held => "held",
        };
        let role = id.role.as_str();
        home.runtime(&format!("members/{role}.{}.{extension}", id.name))
    }
}

/// The folder that holds the files of all members.
pub(super) fn folder(home: &Home) -> PathBuf {
    home.runtime("members")
}

/// The member whose `Alive` file has this name. Any other file gives `None`.
pub(super) fn id_of_alive_file(file_name: &OsStr) -> Option<MemberId> {
    let stem = file_name.to_str()?.strip_suffix(".alive")?;
    let (role_word, name) = stem.split_once('.')?;
    let role = Role::ALL
        .into_iter()
        .find(|role| role.as_str() == role_word)?;
    Some(MemberId::new(role, name))
}

/// Opens a member's file, and first makes the file and its folder if they are missing.
pub(super) fn create(home: &Home, path: &Path) -> io::Result<File> {
    Home::make_folder(&folder(home))?;
    Home::open_file(path)
}

/// The id of the process that has locked the file at `path`, if any has. The id is 0 if that
/// process is in a PID namespace that the caller cannot see into.
pub(super) fn lock_holder(path: &Path) -> Option<u32> {
    // The mutex stays locked until the file is closed again, so that no other thread can lock the
    // file in between.
    let locked_files = LOCKED_FILES.lock();
    if locked_files.contains_key(path) {
        return Some(std::process::id());
    }
    let file = File::open(path).ok()?;
    let blocking_lock = fcntl_getlk(&file, &Flock::from(FlockType::WriteLock)).ok()?;
    blocking_lock.map(|lock| Pid::as_raw(lock.pid).cast_unsigned())
}

/// This process's lock on a member's file. Dropping the value releases the lock.
pub(super) struct MemberLock {
    path: PathBuf,
}

impl MemberLock {
    /// Locks the file at `path`. Returns `None` if any process, including this one, has locked it.
    pub(super) fn try_acquire(home: &Home, path: PathBuf) -> Result<Option<Self>, FileError> {
        let mut locked_files = LOCKED_FILES.lock();
        if locked_files.contains_key(&path) {
            return Ok(None);
        }
        let file = create(home, &path).map_err(FileError::during("open", &path))?;
        if fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
            return Ok(None);
        }
        locked_files.insert(path.clone(), file);
        Ok(Some(Self { path }))
    }

    /// Another descriptor of the locked file would drop the lock when it is closed, so the caller
    /// borrows this one.
    pub(super) fn with_file(&self, work: impl FnOnce(&File)) {
        if let Some(file) = LOCKED_FILES.lock().get(&self.path) {
            work(file);
        }
    }
}

impl Drop for MemberLock {
    fn drop(&mut self) {
        let mut locked_files = LOCKED_FILES.lock();
        // Removing the entry closes the file, which releases the lock.
        locked_files.remove(&self.path);
    }
}
