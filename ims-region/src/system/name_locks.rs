//! Shows which names, such as those of terminals (clients), are in use anywhere in the group. A
//! group is one running copy of sharedq, and its home is its folder.
//!
//! Each name stands for one byte of a file, and the process that uses the name locks that byte. The
//! kernel drops the lock when the process dies, so what the other processes see is never stale.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use sharedq_config::Name;
use sharedq_group::Home;
use shm_layout::{Presence, is_present};

use crate::error::Error;

/// The pause between attempts to lock a name that is in use. The kernel has no wait for a file lock
/// that ends at a timeout.
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// The locks for one kind of name.
pub(crate) struct NameLocks {
    path: PathBuf,
}

impl NameLocks {
    fn at(path: PathBuf) -> Self {
        Self { path }
    }

    /// The names under which terminals are logged on (IBM: logical terminals).
    pub(crate) fn lterms(home: &Home) -> Self {
        Self::at(home.structure_runtime("lterms"))
    }

    /// The logical terminals whose clients use the queues directly, and so may have outputs locked.
    pub(crate) fn direct_lterms(home: &Home) -> Self {
        Self::at(home.structure_runtime("direct-lterms"))
    }

    /// The defined terminal devices that are logged on.
    pub(crate) fn nodes(home: &Home) -> Self {
        Self::at(home.structure_runtime("nodes"))
    }

    /// The open connections of clients that use IBM's program-to-program protocols, OTMA and APPC.
    pub(crate) fn otma_connections(home: &Home) -> Self {
        Self::at(home.structure_runtime("pipes"))
    }

    /// The ids of the OTMA clients that are connected.
    pub(crate) fn clients(home: &Home) -> Self {
        Self::at(home.structure_runtime("clients"))
    }

    /// The links to other groups whose far ends are answering.
    pub(crate) fn links(home: &Home) -> Self {
        Self::at(home.runtime("links"))
    }

    /// The programs that the server `system` keeps waiting for input, in its Fast Path worker
    /// processes (IBM: the program name tables).
    pub(crate) fn programs(home: &Home, system: Name) -> Self {
        Self::at(home.runtime(&format!("{system}.programs")))
    }

    /// Locks all of `names` until the result is dropped. Returns `None` if one of the names is
    /// still in use after `timeout`.
    pub(crate) fn claim(
        &self,
        names: &[Name],
        timeout: Duration,
    ) -> Result<Option<Presence>, Error> {
        let lock_error = Error::io("lock", &self.path);
        let start = Instant::now();
        let file = Home::open_file(&self.path).map_err(&lock_error)?;
        let offsets: Vec<u64> = names.iter().copied().map(offset_of).collect();
        loop {
            let claimed = Presence::claim(&file, &offsets).map_err(&lock_error)?;
            if claimed.is_some() || start.elapsed() >= timeout {
                return Ok(claimed);
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    /// Waits for at most `timeout` until no process holds any of `names`. Returns whether none
    /// does.
    pub(crate) fn await_free(&self, names: &[Name], timeout: Duration) -> bool {
        let start = Instant::now();
        while names.iter().any(|&name| self.is_in_use(name)) {
            if start.elapsed() >= timeout {
                return false;
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        true
    }

    /// Whether any process has ever claimed a name of this kind.
    pub(crate) fn was_ever_used(&self) -> bool {
        self.path.exists()
    }

    /// Whether a process holds `name`. If the file cannot be read, the name counts as free.
    pub(crate) fn is_in_use(&self, name: Name) -> bool {
        File::open(&self.path)
            .and_then(|file| is_present(&file, offset_of(name)))
            .unwrap_or(false)
    }
}

/// The position of the byte that stands for `name`. A lock may lie beyond the end of its file.
fn offset_of(name: Name) -> u64 {
    u64::from_le_bytes(name.padded())
}
