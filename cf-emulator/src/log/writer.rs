//! Copying records from the write-ahead log's buffer in shared memory to the log's files.
//!
//! A writer may be paused at any instruction, be replaced by another, and go on hours later. Its
//! late write puts the same bytes in the same place as its successor did. That is harmless as long
//! as the file is not used for anything else. A writer therefore *pins* the file with a shared lock
//! while it writes, and nobody recycles a pinned file.

use std::io;

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use shm_layout::crash_point;

use super::append::MAX_PAYLOAD_BYTES;
use super::files::LogFile;
use super::frame::{HEADER_BYTES, RecordRun};
use super::status::POSITIONS_DISAGREE;
use crate::disk::DiskFile;
use crate::error::Error;
use crate::structure::Structure;

/// How much of the buffer is copied out, checked and written at a time. Any record fits.
const CHUNK_BYTES: u64 = (HEADER_BYTES + MAX_PAYLOAD_BYTES) as u64;

/// What one connector (a thread that uses the queues) keeps between its writes of the log.
#[derive(Default)]
pub(crate) struct LogWriter {
    /// The file that was written last, which the next write will probably need.
    last_file: Option<OpenLogFile>,
    /// A private copy of a part of the buffer. Others cannot change it between check and write.
    chunk: Vec<u8>,
}

struct OpenLogFile {
    /// The position in the log of the file's first byte.
    start: u64,
    file: DiskFile,
}

/// The part of the log that one write is to cover.
#[derive(Clone, Copy)]
struct WriteSpan {
    /// The position of the first record to write.
    start: u64,
    /// No record that starts at or after this position is written.
    stop_after: u64,
    /// The end of the committed records in the buffer.
    tail: u64,
}

/// Why the log was not written.
pub(crate) enum LogWriteError {
    /// The disk has not failed, so another process, or a later attempt, may succeed. The cause is
    /// mostly a limit of this process: on descriptors, memory or the size of files.
    NotWritten(io::Error),
    /// The disk has reported an error.
    DiskFailed(io::Error),
    /// The structure, which is the shared memory, is damaged or is being replaced.
    Structure(Error),
}

impl From<Error> for LogWriteError {
    fn from(error: Error) -> Self {
        Self::Structure(error)
    }
}

impl LogWriteError {
    /// Decides whether a failed `write` call means that the disk has failed.
    fn from_failed_write(error: io::Error) -> Self {
        match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EIO | Errno::EROFS) => Self::DiskFailed(error),
            _ => Self::NotWritten(error),
        }
    }

    /// The error to show to the user of `structure`.
    pub(crate) fn into_error(self, structure: &Structure) -> Error {
        match self {
            Self::NotWritten(cause) | Self::DiskFailed(cause) => {
                let folder = structure.store.log_folder();
                Error::from_io("write the log in", &folder, cause)
            }
            Self::Structure(error) => error,
        }
    }
}

impl LogWriter {
    /// Writes and flushes whole records, until the log is on disk up to `stop_after` or beyond.
    /// `tail` is the end of the committed records.
    pub(crate) fn write_out(
        &mut self,
        structure: &Structure,
        tail: u64,
        stop_after: u64,
    ) -> Result<(), LogWriteError> {
        debug_assert!(stop_after <= tail, "only committed records are written");
        loop {
            let start = structure.log_flushed();
            if start >= stop_after {
                return Ok(());
            }
            if tail - start > structure.settings.log_bytes {
                return Err(POSITIONS_DISAGREE.into());
            }
            let span = WriteSpan {
                start,
                stop_after,
                tail,
            };
            let outcome = self.write_one_file(structure, span);
            // A write that a rebuild has overtaken counts for nothing, whether it worked or not.
            if !structure.owns_log() {
                return Err(Error::Lost.into());
            }
            let was_overtaken = structure.log_flushed() != start;
            match outcome {
                Err(LogWriteError::DiskFailed(cause)) => {
                    return Err(stop_all_changes(structure, &cause).into());
                }
                Ok(reached) if reached > start => {
                    crash_point();
                    structure.header.flush.rounds.advance(reached);
                }
                // Another writer has advanced the log, so this writer starts again from there.
                _ if was_overtaken => {}
                Ok(_) => return Err(Error::Damaged("its log buffer was overwritten").into()),
                Err(error) => return Err(error),
            }
        }
    }

    /// Writes and flushes the intact records of `span` that lie in its first file. Returns the
    /// position that it reached.
    fn write_one_file(
        &mut self,
        structure: &Structure,
        span: WriteSpan,
    ) -> Result<u64, LogWriteError> {
        let file_bytes = structure.settings.log_bytes;
        let file_start = structure.settings.log_file_start(span.start);
        self.check_process_limits(file_bytes)
            .map_err(LogWriteError::NotWritten)?;
        let open = self
            .open_file(structure, file_start)
            .map_err(LogWriteError::NotWritten)?;
        let pin = open.file.pin().map_err(LogWriteError::NotWritten)?;
        // The pin stops any future reuse of the file. The file has not been reused already if the
        // structure still owns the log, and the log is not flushed past the file's end.
        let is_current = structure.owns_log() && structure.log_flushed() < file_start + file_bytes;
        let mut reached = span.start;
        if is_current {
            reached = self.copy_records(structure, &open, span)?;
            open.file.sync().map_err(LogWriteError::DiskFailed)?;
        }
        drop(pin);
        self.last_file = Some(open);
        Ok(reached)
    }

    /// Fails where writing would kill this process: if its limit on file sizes is too low, or if it
    /// cannot allocate a chunk.
    fn check_process_limits(&mut self, file_bytes: u64) -> io::Result<()> {
        // "No limit" is the largest number, so it needs no case of its own.
        let (size_limit, _hard_limit) = getrlimit(Resource::RLIMIT_FSIZE)?;
        if size_limit < file_bytes {
            return Err(Errno::EFBIG.into());
        }
        self.chunk.clear();
        self.chunk.try_reserve(CHUNK_BYTES as usize)?;
        Ok(())
    }

    /// Opens the log file that starts at `start`, unless it is still open from the last write.
    fn open_file(&mut self, structure: &Structure, start: u64) -> io::Result<OpenLogFile> {
        if let Some(last_file) = self.last_file.take()
            && last_file.start == start
        {
            return Ok(last_file);
        }
        let epoch = structure.settings.epoch;
        let path = LogFile { epoch, start }.path(&structure.store);
        let file = DiskFile::open(&path)?;
        Ok(OpenLogFile { start, file })
    }

    /// Copies records from the buffer to `target`, a chunk at a time, and stops early at a damaged
    /// record. Returns the position after the last record that it wrote.
    fn copy_records(
        &mut self,
        structure: &Structure,
        target: &OpenLogFile,
        span: WriteSpan,
    ) -> Result<u64, LogWriteError> {
        let settings = &structure.settings;
        let file_end = target.start + settings.log_bytes;
        let mut position = span.start;
        let stop_after = span.stop_after.min(file_end);
        while position < stop_after {
            let offset = position - target.start;
            let len = (span.tail.min(file_end) - position).min(CHUNK_BYTES);
            let Some(chunk) = self.read_chunk(structure, offset, len) else {
                break;
            };
            let starts = position..span.stop_after;
            let Some(records) = RecordRun::parse(chunk, starts, file_end, settings.salt) else {
                break;
            };
            crash_point();
            target
                .file
                .write_at(offset, records.bytes)
                .map_err(LogWriteError::from_failed_write)?;
            crash_point();
            position = records.next_position;
            if position < stop_after {
                // The disk works on this chunk while the next one is copied.
                let written = offset..offset + records.bytes.len() as u64;
                target
                    .file
                    .start_writeback(written)
                    .map_err(LogWriteError::DiskFailed)?;
            }
        }
        Ok(position)
    }

    /// Copies `len` bytes from `offset` in the buffer. Returns `None` if they are not in the
    /// segment.
    fn read_chunk(&mut self, structure: &Structure, offset: u64, len: u64) -> Option<&[u8]> {
        self.chunk.clear();
        let offset_in_segment = structure.geometry.log_buffer + offset as usize;
        structure
            .segment
            .append_to(offset_in_segment, len as usize, &mut self.chunk)
            .ok()?;
        Some(&self.chunk)
    }
}

/// Stops the structure after a disk error, and returns the error that every change gets from now
/// on. The kernel may have dropped the unwritten pages, so a second try could falsely succeed.
fn stop_all_changes(structure: &Structure, cause: &io::Error) -> Error {
    structure.fail_log(cause);
    structure.ensure_log_works().err().unwrap_or(Error::Lost)
}
