//! The file `format`, which says that a folder is a store of queue data, and of which version.
//!
//! ```text
//! sharedq store, format 2
//! salt 1f2e3d4c
//! id 5b6a7988
//! ```

use std::fs;
use std::io;
use std::path::Path;

use sharedq_group::random_bytes;

use crate::disk;
use crate::error::Error;

/// The version of everything that is stored: log files, records, checkpoints and spill files.
const VERSION: u32 = 2;

/// Format 1 is format 2 without spill files, so a store of format 1 is read as it is.
const OLDEST_VERSION: u32 = 1;

const VERSION_PREFIX: &str = "sharedq store, format ";

/// The two random numbers that a store is given when it is made.
#[derive(Clone, Copy)]
pub(super) struct FormatFile {
    /// The secret with which every checksum in the store starts.
    pub(super) salt: u32,
    /// Tells this store from others. The id goes into the name of the folder, usually under
    /// `/dev/shm`, that holds the queues' shared memory. Other users can see that name, so the
    /// secret salt cannot be used there.
    pub(super) id: u32,
}

impl FormatFile {
    pub(super) fn random() -> Self {
        Self {
            salt: u32::from_le_bytes(random_bytes()),
            id: u32::from_le_bytes(random_bytes()),
        }
    }

    /// Writes the file atomically and durably.
    pub(super) fn write(self, path: &Path) -> io::Result<()> {
        disk::replace(path, self.to_text().as_bytes())
    }

    /// Writes the file anew if it names an earlier format.
    pub(super) fn upgrade(self, path: &Path) -> io::Result<()> {
        if fs::read_to_string(path)? == self.to_text() {
            return Ok(());
        }
        self.write(path)
    }

    fn to_text(self) -> String {
        let Self { salt, id } = self;
        format!("{VERSION_PREFIX}{VERSION}\nsalt {salt:08x}\nid {id:08x}\n")
    }

    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        let text = fs::read_to_string(path).map_err(Error::io("read", path))?;
        let damaged = || {
            Error::Failed(format!(
                "{path:?} is damaged\n  help: restore it from a backup"
            ))
        };
        let version = number_after(VERSION_PREFIX, &text, 10).ok_or_else(damaged)?;
        if !(OLDEST_VERSION..=VERSION).contains(&version) {
            return Err(Error::Failed(format!(
                "{path:?} says that the data has format {version}, and this program reads format {OLDEST_VERSION} to format {VERSION}\n  \
                 help: use the release of sharedq that wrote it, or a later one"
            )));
        }
        Ok(Self {
            salt: number_after("salt ", &text, 16).ok_or_else(damaged)?,
            id: number_after("id ", &text, 16).ok_or_else(damaged)?,
        })
    }
}

/// The number on the first line of `text` that starts with `prefix`.
fn number_after(prefix: &str, text: &str, radix: u32) -> Option<u32> {
    let digits = text
        .lines()
        .find_map(|line| line.trim().strip_prefix(prefix))?;
    u32::from_str_radix(digits, radix).ok()
}
