//! The log's files: their names, and making and recycling them ahead of need.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use proclib::Durability;

use crate::disk::{self, DiskFile};
use crate::error::Error;
use crate::store::Store;
use crate::structure::Structure;

/// Whole files that are kept ready beyond the tail and the reserve.
const FILES_AHEAD: u64 = 2;

/// Names one log file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogFile {
    /// The position of its first byte.
    pub(crate) start: u64,
    pub(crate) epoch: u64,
}

impl LogFile {
    pub(crate) fn path(self, store: &Store) -> PathBuf {
        store.path(&format!("log/{:010}-{:016x}.log", self.epoch, self.start))
    }

    fn parse(name: &str) -> Option<Self> {
        let (epoch, start) = name.strip_suffix(".log")?.split_once('-')?;
        let start = u64::from_str_radix(start, 16).ok().filter(|&start| start < u64::MAX / 2)?;
        Some(Self { epoch: epoch.parse().ok()?, start })
    }

    /// Makes the file, with `first_bytes` at its start.
    pub(crate) fn make(
        self,
        store: &Store,
        len: u64,
        durability: Durability,
        first_bytes: &[u8],
    ) -> io::Result<()> {
        // A queue server makes an epoch's first file, and the facility makes the others.
        let draft =
            store.path(if first_bytes.is_empty() { "log/next.draft" } else { "log/first.draft" });
        disk::install(&self.path(store), &draft, |file| {
            match durability {
                Durability::Disk => file.fill(len)?,
                Durability::Memory => file.allocate(len)?,
            }
            if first_bytes.is_empty() { Ok(()) } else { file.write_at(0, first_bytes) }
        })
    }
}

/// The log's files in order.
pub(crate) fn list(store: &Store) -> Result<Vec<LogFile>, Error> {
    let folder = store.path("log");
    let mut files = Vec::new();
    for entry in fs::read_dir(&folder).map_err(Error::io("list", &folder))? {
        let name = entry.map_err(Error::io("list", &folder))?.file_name();
        files.extend(name.to_str().and_then(LogFile::parse));
    }
    files.sort();
    Ok(files)
}

/// Keeps files ready ahead of the tail, and gets rid of those that a checkpoint has made needless.
pub(crate) struct Provisioner {
    files: VecDeque<LogFile>,
}

impl Provisioner {
    /// The structure's log must have been started.
    pub(crate) fn new(structure: &Structure) -> Result<Self, Error> {
        let folder = structure.store.path("log");
        // A predecessor may have died between naming a file and flushing the folder.
        disk::sync_folder(&folder).map_err(Error::io("flush", &folder))?;
        Ok(Self { files: list(&structure.store)?.into() })
    }

    /// Does one file's worth of work. Returns whether there may be more to do.
    pub(crate) fn step(&mut self, structure: &Structure) -> io::Result<bool> {
        let (settings, published) = (&structure.settings, &structure.header.published);
        let prepared = self.files.back().map_or(0, |last| last.start + settings.log_bytes);
        published.log_prepared.store(prepared, Ordering::Release);
        // The tail is bounded because it is read without the latch, and may even be damaged.
        let needed = structure.log_tail().min(prepared)
            + structure.log_reserve()
            + FILES_AHEAD * settings.log_bytes;
        // The file in which the trim position falls stays, even if that position is its very end.
        let trim = structure.log_trim();
        let needless =
            self.files.get(1).filter(|second| second.start < trim).and(self.files.front().copied());
        let next = LogFile { epoch: settings.epoch, start: prepared };
        let store = &structure.store;
        match needless {
            // A process with an earlier structure may still have a file of that epoch open.
            Some(old)
                if old.epoch != settings.epoch
                    || prepared >= needed + 2 * settings.checkpoint_after_bytes =>
            {
                disk::remove(&old.path(store))?;
                self.files.pop_front();
            }
            Some(old) => {
                // If the rename fails half way, the file is found again or made anew.
                self.files.pop_front();
                disk::rename(&old.path(store), &next.path(store))?;
                self.files.push_back(next);
            }
            None if prepared < needed => {
                next.make(store, settings.log_bytes, settings.durability(), &[])?;
                self.files.push_back(next);
            }
            None => return Ok(false),
        }
        Ok(true)
    }
}

/// Makes the bytes of `file` from `offset` on durable, by writing them again. After a failed
/// flush the cache can show bytes that the disk lacks, and flushing alone would not send them.
pub(crate) fn rewrite(store: &Store, file: LogFile, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let target = DiskFile::open(&file.path(store))?;
    // The bytes are a mapping of the very file that is written.
    let copy = bytes.to_vec();
    target.write_at(offset, &copy)?;
    target.sync()
}
