//! Lets every process of the group (one running copy of sharedq) learn of a change at the same
//! instant. The change is to the *definitions*, which are the configuration, or to the *status*,
//! which is what operators have stopped or assigned.
//!
//! A writer takes a file lock, raises a counter in shared memory, and only then replaces a file. A
//! reader compares the counter at each message. If the counter has moved, the reader takes the lock
//! and reads the files again. So no process acts on old contents after another has seen new ones,
//! at whatever point the writer dies.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use sharedq_group::Home;
use shm_layout::{Format, Preamble, Segment, View, shared_struct};

use crate::error::Error;

/// The file in the group's runtime folder that holds the counters. It is also the file that is
/// locked.
const FILE_NAME: &str = "board";

const FORMAT: Format = Format {
    magic: *b"SQBOARD\0",
    version: 1,
};

shared_struct! {
    /// The contents of the file. [`Revision`] describes the two counts.
    struct ChangeCounts {
        preamble: Preamble,
        changes: AtomicU64,
        definitions: AtomicU64,
    }
}

/// The values of the counters at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Revision {
    /// How many changes of any kind have been begun.
    pub(crate) changes: u64,
    /// How many changes of the definitions have been begun.
    pub(crate) definitions: u64,
}

/// What a change makes the readers read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ChangeScope {
    Status,
    DefinitionsAndStatus,
}

/// One process's access to the group's counters.
pub(crate) struct ChangeCounter {
    path: PathBuf,
    counts: View<ChangeCounts>,
    /// Wakes this process's threads in [`await_change`](Self::await_change).
    changed: Condvar,
    /// Keeps a notification from falling between a waiter's check of the counters and its wait.
    changed_lock: Mutex<()>,
}

impl ChangeCounter {
    /// Maps the group's counters, and creates them if this process is the first to need them.
    pub(crate) fn open(home: &Home) -> Result<Self, Error> {
        let path = home.runtime(FILE_NAME);
        let counts = map_counts(home, &path).map_err(Error::io("set up", &path))?;
        Ok(Self {
            path,
            counts,
            changed: Condvar::new(),
            changed_lock: Mutex::new(()),
        })
    }

    pub(crate) fn revision(&self) -> Revision {
        // These loads pair with the additions in `change`. The files are read under the file lock.
        Revision {
            changes: self.counts.changes.load(Ordering::SeqCst),
            definitions: self.counts.definitions.load(Ordering::SeqCst),
        }
    }

    /// Runs `read` while no change is being made.
    pub(super) fn read<T>(
        &self,
        read: impl FnOnce(Revision) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _read_lock =
            lock_file(&self.path, File::lock_shared).map_err(Error::io("lock", &self.path))?;
        read(self.revision())
    }

    /// Raises the counters, and runs `write` with the file lock held. A process that takes a
    /// message meanwhile sees the new counts, and so waits for the lock.
    pub(super) fn change<T>(
        &self,
        scope: ChangeScope,
        write: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _write_lock =
            lock_file(&self.path, File::lock).map_err(Error::io("lock", &self.path))?;
        if scope == ChangeScope::DefinitionsAndStatus {
            self.counts.definitions.fetch_add(1, Ordering::SeqCst);
        }
        self.counts.changes.fetch_add(1, Ordering::SeqCst);
        self.wake_waiters();
        write()
    }

    /// Waits until the counters differ from `seen`, or `timeout` has passed. Only a change that
    /// this process makes can end the wait early.
    pub(super) fn await_change(&self, seen: Revision, timeout: Duration) {
        let mut guard = self.changed_lock.lock();
        self.changed
            .wait_while_for(&mut guard, |()| self.revision() == seen, timeout);
    }

    fn wake_waiters(&self) {
        let _guard = self.changed_lock.lock();
        self.changed.notify_all();
    }
}

fn map_counts(home: &Home, path: &Path) -> io::Result<View<ChangeCounts>> {
    Home::make_folder(&home.runtime(""))?;
    let _write_lock = lock_file(path, File::lock)?;
    let existing = Segment::open(Home::open_file(path)?, FORMAT);
    if let Ok(counts) = existing.and_then(|segment| segment.view(0)) {
        return Ok(counts);
    }
    let created = Segment::create(Home::open_file(path)?, size_of::<ChangeCounts>(), FORMAT);
    created
        .and_then(|segment| segment.view(0))
        .map_err(io::Error::other)
}

/// Opens `path`, and waits in `take_lock` for a lock on it. The lock lasts until the file is
/// closed.
fn lock_file(path: &Path, take_lock: fn(&File) -> io::Result<()>) -> io::Result<File> {
    let file = Home::open_file(path)?;
    loop {
        match take_lock(&file) {
            Ok(()) => return Ok(file),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
