//! Making a spill file, a chunk at a time. A chunk is one record, with some consecutive messages.

use std::path::PathBuf;

use cf_emulator::disk::{self, DiskFile};
use cf_emulator::log::frame::{HEADER_BYTES, Record, RecordKind, payload_checksum};
use cf_emulator::{Error, MessageMetadata, Run, Store};

use super::chunk::{RunChunks, run_of_message};
use super::folder::{file_name, file_path, salt_of};
use crate::error::FacilityResult;
use crate::model::LogPosition;
use crate::model::record::{LoggedState, Operation};

/// A spill file that is being written.
pub(crate) struct SpillFileWriter {
    file: DiskFile,
    path: PathBuf,
    number: u64,
    salt: u32,
    /// The length of the file, without the chunk that is being collected.
    len: u32,
    /// The record of the chunk that is being collected, with room for its header.
    record: Vec<u8>,
    /// The summary of that chunk's messages.
    chunk: Run,
}

impl SpillFileWriter {
    /// Makes an empty file, which is named after the end of the log.
    pub(crate) fn create(store: &Store, log_tail: LogPosition) -> FacilityResult<Self> {
        let mut number = log_tail.get();
        // A file that was never used may have been left under the same number.
        while file_path(store, number).exists() {
            number += 1;
        }
        let path = file_path(store, number);
        let file = store
            .create_spill_file(&file_name(number))
            .map_err(Error::io("write", &path))?;
        Ok(Self {
            file,
            path,
            number,
            salt: salt_of(store, number),
            len: 0,
            record: vec![0; HEADER_BYTES],
            chunk: Run::default(),
        })
    }

    /// How many bytes have been written.
    pub(crate) fn len(&self) -> u64 {
        self.len.into()
    }

    /// Adds a message to the current chunk.
    #[inline]
    pub(crate) fn add(&mut self, metadata: MessageMetadata, body: &[u8]) {
        let operation = Operation::Restore {
            metadata,
            state: LoggedState::Ready,
            // The log says which queue the file belongs to.
            queue: &[],
            body,
        };
        operation.write_to(&mut self.record);
        let offsets = self.len..self.len;
        self.chunk = self
            .chunk
            .joined(run_of_message(self.number, &offsets, &metadata));
    }

    /// Writes the current chunk, and returns its summary. Returns `None` if it has no message.
    pub(crate) fn end_chunk(&mut self) -> FacilityResult<Option<Run>> {
        let mut chunk = std::mem::take(&mut self.chunk);
        if chunk.count == 0 {
            return Ok(None);
        }
        let (header, payload) = self.record.split_at_mut(HEADER_BYTES);
        let record = Record::plain(RecordKind::Data, self.len.into(), payload);
        header.copy_from_slice(&record.header(payload_checksum(self.salt, payload)));
        self.file
            .write_at(self.len.into(), &self.record)
            .map_err(Error::io("write", &self.path))?;
        self.len += self.record.len() as u32;
        self.record.truncate(HEADER_BYTES);
        chunk.end = self.len;
        Ok(Some(chunk))
    }

    /// Flushes the file and its name. Only then may the log refer to the file.
    pub(crate) fn flush(&self, store: &Store) -> FacilityResult<()> {
        let failed = Error::io("write", &self.path);
        self.file.sync().map_err(&failed)?;
        disk::sync_folder(&store.spill_folder()).map_err(&failed)
    }

    /// Deletes a file to which the log does not refer. If that fails, a checkpoint deletes it
    /// later.
    pub(crate) fn discard(self) {
        let _ = disk::remove(&self.path);
    }
}

/// Copies the chunks of `runs`, which are sorted by file, to the same places in the store `target`.
/// Each chunk is checked on the way, and gets the target's checksum.
pub(crate) fn copy_runs(source: &Store, target: &Store, runs: &[Run]) -> FacilityResult<()> {
    for runs_of_file in runs.chunk_by(|run, next| run.file == next.file) {
        let number = runs_of_file[0].file;
        let path = file_path(target, number);
        let failed = Error::io("write", &path);
        let file = target
            .create_spill_file(&file_name(number))
            .map_err(&failed)?;
        for chunk in runs_of_file
            .iter()
            .flat_map(|run| RunChunks::of(source, run))
        {
            let chunk = chunk?;
            let record = Record::plain(RecordKind::Data, chunk.run.start.into(), chunk.payload());
            let bytes = record.to_bytes(salt_of(target, number));
            file.write_at(record.position, &bytes).map_err(&failed)?;
        }
        file.sync().map_err(&failed)?;
    }
    let folder = target.spill_folder();
    disk::sync_folder(&folder).map_err(Error::io("flush", &folder))
}
