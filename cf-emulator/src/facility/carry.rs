//! Carrying nonrecoverable messages from a retired structure to the next.
//!
//! The log knows that such a message exists, but lacks its bytes. They go through a file, so that
//! the old segment's memory is free before the new one needs it. The file is not flushed: nothing
//! is promised for these messages if the machine fails.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;

use shm_layout::FileBytes;

use crate::connector::Connector;
use crate::error::Error;
use crate::lists::NONRECOVERABLE;
use crate::store::Store;

const FILE: &str = "nonrecoverable";

/// The bytes that were saved from the last structure: for each message, its id, length and bytes.
pub struct Carried(Option<FileBytes>);

impl Carried {
    /// Maps what has been saved, if anything has.
    pub fn open(store: &Store) -> Self {
        Self(File::open(store.path(FILE)).and_then(|file| FileBytes::map(&file)).ok())
    }

    /// The bytes of each message, by its id. The caller checks them against their checksums.
    pub fn bodies(&self) -> HashMap<u64, &[u8]> {
        let mut rest = self.0.as_deref().unwrap_or_default();
        let next = || {
            let (id, after_id) = rest.split_first_chunk()?;
            let (len, after_len) = after_id.split_first_chunk()?;
            let body;
            (body, rest) = after_len.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            Some((u64::from_le_bytes(*id), body))
        };
        std::iter::from_fn(next).collect()
    }

    /// Removes the file, once the messages are in a structure again.
    pub fn discard(self, store: &Store) -> Result<(), Error> {
        discard(store)
    }
}

pub(super) fn discard(store: &Store) -> Result<(), Error> {
    let path = store.path(FILE);
    if path.exists() { fs::remove_file(&path).map_err(Error::io("remove", &path)) } else { Ok(()) }
}

/// A file that is there already is kept: it is removed only after a load has finished, so the
/// structure that is now retired cannot have more.
pub(super) fn save(connector: &Connector) -> Result<(), Error> {
    let structure = connector.structure();
    let (path, draft) = (structure.store.path(FILE), structure.store.path("nonrecoverable.draft"));
    let mut change = connector.lock()?;
    if path.exists() || !change.has_nonrecoverable() {
        return Ok(());
    }
    let mut bodies = Vec::new();
    for entry in
        change.audit()?.into_iter().filter(|entry| entry.facts().flags & NONRECOVERABLE != 0)
    {
        bodies.push((entry.facts().id, change.body(entry)?));
    }
    drop(change);
    let write = || {
        let mut file = BufWriter::new(
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?,
        );
        for (id, body) in bodies.iter().filter_map(|(id, body)| Some((id, structure.copy(body)?))) {
            file.write_all(
                &[&id.to_le_bytes()[..], &(body.len() as u32).to_le_bytes(), &body].concat(),
            )?;
        }
        file.flush()?;
        fs::rename(&draft, &path)
    };
    write().map_err(Error::io("write", &path))
}
