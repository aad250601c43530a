//! Reading the chunks of a spill file. A chunk is one record, with some consecutive messages.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use cf_emulator::log::frame::{HEADER_BYTES, Record, RecordKind, stated_len};
use cf_emulator::{Error, MessageMetadata, Run, Store, units_of_message};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::folder::{file_name, file_path, salt_of};
use crate::error::FacilityResult;
use crate::limits::{MESSAGE_BYTES, PREFIX_BYTES};
use crate::model::is_recoverable;
use crate::model::record::{Operation, Operations};

/// A chunk takes no further message once its messages have this many bytes.
pub(crate) const CHUNK_BYTES: usize = 64 << 10;

/// The most messages in a chunk.
pub(crate) const CHUNK_MESSAGES: usize = 256;

/// One read of this many bytes gets a whole chunk, unless the chunk has a long message.
const FIRST_READ_BYTES: usize = 88 << 10;

/// No chunk is longer than this.
const MAX_CHUNK_BYTES: usize = 2 * CHUNK_BYTES + MESSAGE_BYTES + PREFIX_BYTES;

/// The kernel is asked to read this much beyond each chunk, so that the next ones need no wait.
const READ_AHEAD_BYTES: i64 = 1 << 20;

/// One message of a chunk.
#[derive(Clone)]
pub(crate) struct SpilledMessage {
    pub(crate) metadata: MessageMetadata,
    /// Where the message's bytes are in its chunk.
    range: Range<usize>,
}

/// A chunk that has been read and has passed its checksum.
pub(crate) struct Chunk {
    /// The chunk's place in its file, and a summary of its messages.
    pub(crate) run: Run,
    pub(crate) messages: Vec<SpilledMessage>,
    /// The record, with its header.
    bytes: Vec<u8>,
}

impl Chunk {
    /// Reads the chunk at `offset` of the spill file `number`.
    pub(crate) fn read(store: &Store, number: u64, offset: u32) -> FacilityResult<Self> {
        let path = || file_path(store, number);
        let read = store
            .open_spill_file(&file_name(number))
            .and_then(|file| read_record(&file, offset));
        let problem = match read {
            Ok(bytes) => match Self::parse(bytes, store, number, offset) {
                Some(chunk) => return Ok(chunk),
                None => format!("is damaged at byte {offset}"),
            },
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => "is missing".to_owned(),
            Err(cause) => return Err(Error::io("read", &path())(cause)),
        };
        Err(Error::Failed(format!(
            "the spill file {:?}, which holds a part of a long queue, {problem}\n  \
             help: restore the home from a backup, or run `sharedq down` and `sharedq salvage` \
             to keep all that is intact",
            path()
        )))
    }

    /// The chunk that `bytes` starts with, if it is intact and was made for `offset` of the file
    /// `number`.
    pub(crate) fn parse(bytes: Vec<u8>, store: &Store, number: u64, offset: u32) -> Option<Self> {
        let record = Record::parse(&bytes, offset.into(), salt_of(store, number))?;
        if record.kind != RecordKind::Data {
            return None;
        }
        let offsets = offset..u32::try_from(record.end()).ok()?;
        let mut run = Run::default();
        let mut messages = Vec::with_capacity(CHUNK_MESSAGES);
        let mut operations = Operations::of(record.payload);
        for operation in operations.by_ref() {
            let Operation::Restore { metadata, body, .. } = operation else {
                return None;
            };
            let is_sound = body.len() == metadata.len as usize
                && metadata.order > run.last_rank
                && is_recoverable(&metadata);
            if !is_sound || messages.len() == CHUNK_MESSAGES {
                return None;
            }
            run = run.joined(run_of_message(number, &offsets, &metadata));
            let start = body.as_ptr().addr() - bytes.as_ptr().addr();
            let range = start..start + body.len();
            messages.push(SpilledMessage { metadata, range });
        }
        if operations.is_malformed() || messages.is_empty() {
            return None;
        }
        Some(Self {
            run,
            messages,
            bytes,
        })
    }

    /// Frees the spare room of a chunk that will be kept for long.
    pub(crate) fn shrink_to_fit(&mut self) {
        self.bytes.truncate(self.run.bytes() as usize);
        self.bytes.shrink_to_fit();
        self.messages.shrink_to_fit();
    }

    /// The bytes of one of this chunk's messages.
    #[inline]
    pub(crate) fn body(&self, message: &SpilledMessage) -> &[u8] {
        &self.bytes[message.range.clone()]
    }

    /// The chunk's operations, without the record's header.
    pub(super) fn payload(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES..self.run.bytes() as usize]
    }
}

/// The summary of a single message, in the chunk at `offsets` of the spill file `file`.
#[inline]
pub(super) fn run_of_message(file: u64, offsets: &Range<u32>, metadata: &MessageMetadata) -> Run {
    Run {
        file,
        start: offsets.start,
        end: offsets.end,
        count: 1,
        units: units_of_message(metadata.len),
        first_rank: metadata.order,
        last_rank: metadata.order,
        first_put_ms: metadata.put_ms,
        last_put_ms: metadata.put_ms,
    }
}

/// Reads at least the record at `offset`, or as much of it as the file has.
fn read_record(file: &File, offset: u32) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read_up_to(file, offset, FIRST_READ_BYTES, &mut bytes)?;
    let len = stated_len(&bytes).unwrap_or(0).min(MAX_CHUNK_BYTES);
    read_up_to(file, offset, len, &mut bytes)?;
    let end = i64::from(offset) + len as i64;
    // This is only advice, so a failure does no harm.
    let _ = posix_fadvise(
        file,
        end,
        READ_AHEAD_BYTES,
        PosixFadviseAdvice::POSIX_FADV_WILLNEED,
    );
    Ok(bytes)
}

/// Lengthens `bytes`, a copy of the file from `offset` on, to `len` or to the end of the file.
fn read_up_to(file: &File, offset: u32, len: usize, bytes: &mut Vec<u8>) -> io::Result<()> {
    let mut filled = bytes.len();
    bytes.try_reserve(len.saturating_sub(filled))?;
    bytes.resize(len.max(filled), 0);
    while filled < len {
        match file.read_at(&mut bytes[filled..], u64::from(offset) + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(())
}

/// Reads the chunks of a run in order, and ends after the first error.
pub(crate) struct RunChunks<'a> {
    store: &'a Store,
    file: u64,
    offsets: Range<u32>,
}

impl<'a> RunChunks<'a> {
    pub(crate) fn of(store: &'a Store, run: &Run) -> Self {
        Self {
            store,
            file: run.file,
            offsets: run.start..run.end,
        }
    }
}

impl Iterator for RunChunks<'_> {
    type Item = FacilityResult<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.offsets.is_empty() {
            return None;
        }
        let chunk = Chunk::read(self.store, self.file, self.offsets.start);
        self.offsets.start = chunk
            .as_ref()
            .map_or(self.offsets.end, |chunk| chunk.run.end);
        Some(chunk)
    }
}
