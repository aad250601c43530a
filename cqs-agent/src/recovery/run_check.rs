//! Checking that a spill file holds what its run says, and finding what is intact in one that does
//! not.
//!
//! A *run* describes a part of a queue that is spilled to disk. A *chunk* is one record of its
//! file.

use std::fs;

use cf_emulator::log::frame::{ALIGNMENT, has_header_for, stated_len};
use cf_emulator::{Error, Run, Store};

use crate::error::FacilityResult;
use crate::spill_file::{Chunk, RunChunks, file_path};

/// Fails unless every message of `run` can be read, and has the checksum that its producer
/// computed.
pub(super) fn check_run(store: &Store, run: &Run) -> FacilityResult<()> {
    let mut found = Run::default();
    let mut are_bodies_intact = true;
    for chunk in RunChunks::of(store, run) {
        let chunk = chunk?;
        for message in &chunk.messages {
            are_bodies_intact &=
                shm_layout::checksum(chunk.body(message)) == message.metadata.checksum;
        }
        found = found.joined(chunk.run);
    }
    // Once the front of a run has been fetched, these two fields are only bounds.
    let expected = Run {
        first_rank: found.first_rank.max(run.first_rank),
        first_put_ms: found.first_put_ms,
        ..*run
    };
    if are_bodies_intact && found == expected {
        return Ok(());
    }
    Err(Error::Failed(format!(
        "the spill file {:?} does not hold the messages that the log says\n  \
         help: restore the home from a backup, or run `sharedq salvage` to keep all that is intact",
        file_path(store, run.file)
    )))
}

/// The intact chunks within `run`, in order.
pub(super) fn intact_chunks(store: &Store, run: &Run) -> FacilityResult<Vec<Chunk>> {
    let path = file_path(store, run.file);
    if !path.exists() {
        return Ok(Vec::new());
    }
    let bytes = fs::read(&path).map_err(Error::io("read", &path))?;
    let mut chunks = Vec::new();
    let mut offset = run.start;
    while offset < run.end && (offset as usize) < bytes.len() {
        let Some(chunk) = chunk_at(&bytes, store, run.file, offset) else {
            // The next intact chunk could start at any aligned offset.
            offset += ALIGNMENT as u32;
            continue;
        };
        offset = chunk.run.end;
        chunks.push(chunk);
    }
    Ok(chunks)
}

fn chunk_at(file_bytes: &[u8], store: &Store, file: u64, offset: u32) -> Option<Chunk> {
    let rest = &file_bytes[offset as usize..];
    if !has_header_for(rest, offset.into()) {
        return None;
    }
    let record = rest.get(..stated_len(rest)?)?;
    Chunk::parse(record.to_vec(), store, file, offset)
}
