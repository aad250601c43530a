//! Adding a record to the write-ahead log's buffer in shared memory, as part of a change.
//!
//! The record's bytes are written beyond the tail of the log, where nobody looks. Moving the tail
//! is journaled, so the record counts only if the whole change commits.
//!
//! That memory, the *structure*, also holds the queues, and its *latch* is the lock on both. A
//! change's *purpose*, such as producing or consuming, decides how much of the log's last free room
//! it may use. The *facility* is the process that makes the log's files.

use shm_layout::Word;

use super::frame::{ALIGNMENT, HEADER_BYTES, MAX_POSITION, Record, RecordKind, payload_checksum};
use super::status::POSITIONS_DISAGREE;
use crate::change::Change;
use crate::duty::Duty;
use crate::error::{Error, Shortage};
use crate::purpose::Purpose;
use crate::structure::Structure;
use crate::units::bytes_of;

/// The longest payload of a record. Two such records fit in the smallest log buffer.
pub const MAX_PAYLOAD_BYTES: usize = 448 << 10;

/// Producers wait for a checkpoint once the log since the last one is this many times the sum of
/// the `checkpoint_after` setting and the structure's memory.
const CHECKPOINT_OVERDUE_FACTOR: u64 = 4;

/// A record's contents, with their checksum.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    bytes: &'a [u8],
    checksum: u32,
}

impl Structure {
    /// Computes the checksum of a record's contents. For all but the shortest records, call this
    /// before taking the latch.
    ///
    /// # Panics
    ///
    /// If `bytes` is longer than [`MAX_PAYLOAD_BYTES`], or not a multiple of [`ALIGNMENT`] long.
    #[inline]
    pub fn payload<'a>(&self, bytes: &'a [u8]) -> Payload<'a> {
        assert!(bytes.len() <= MAX_PAYLOAD_BYTES, "a payload fits a record");
        assert!(
            bytes.len().is_multiple_of(ALIGNMENT),
            "a payload is padded to the alignment"
        );
        Payload {
            bytes,
            checksum: payload_checksum(self.settings.salt, bytes),
        }
    }

    /// Whether so much has been logged since the last checkpoint that producers should wait.
    #[inline]
    fn is_checkpoint_overdue(&self) -> bool {
        let usual_bytes = self.settings.checkpoint_after_bytes + bytes_of(self.backed_pages());
        self.log_since_checkpoint() > CHECKPOINT_OVERDUE_FACTOR * usual_bytes
    }
}

impl Change<'_> {
    /// The position that a record with `payload_len` bytes would get. That is the tail, or the
    /// start of the next log file if the record does not fit in the current one.
    #[inline]
    pub fn next_position(&self, payload_len: usize) -> u64 {
        let tail = self.structure.log_tail();
        let file_bytes = self.structure.settings.log_bytes;
        let room_in_file = file_bytes - tail % file_bytes;
        if (HEADER_BYTES + payload_len) as u64 <= room_in_file {
            tail
        } else {
            tail.wrapping_add(room_in_file)
        }
    }

    /// Appends a record, and returns the position after it. No step of the change that can fail may
    /// come after this one.
    ///
    /// # Errors
    ///
    /// - [`Error::Short`] if the buffer or the files have no room for a record of `purpose`, or if
    ///   producers must wait for a checkpoint.
    /// - [`Error::Failed`] if an earlier write to the log has failed.
    /// - [`Error::Damaged`] if the log's positions have been overwritten.
    #[inline]
    pub fn append(&mut self, payload: Payload<'_>, purpose: Purpose) -> Result<u64, Error> {
        let structure = self.structure;
        structure.ensure_log_works()?;
        let file_bytes = structure.settings.log_bytes;
        let tail = structure.log_tail();
        let flushed = structure.log_flushed();
        if tail.wrapping_sub(flushed) > file_bytes || tail > MAX_POSITION {
            return Err(POSITIONS_DISAGREE);
        }

        let position = self.next_position(payload.bytes.len());
        let offset = position % file_bytes;
        let file_end = position - offset + file_bytes;
        let record = Record {
            kind: RecordKind::Data,
            position,
            unflushed: (position - flushed) as u32,
            system: self.system,
            payload: payload.bytes,
        };
        let new_tail = record.next_position(file_end);
        debug_assert!(new_tail > position, "every record moves the tail forward");
        self.check_log_room(new_tail, purpose)?;

        if position != tail {
            self.pad_rest_of_file(tail, flushed)?;
        }
        self.write_to_buffer(offset, &record.header(payload.checksum))?;
        self.write_to_buffer(offset + HEADER_BYTES as u64, payload.bytes)?;
        self.move_tail(new_tail);

        let requests = &structure.header.requests;
        if offset == 0 {
            // A new file is in use, so another may be needed, and a checkpoint may be due.
            self.wake_ups.push(&requests.facility);
            self.wake_holder_of(Duty::Checkpoint);
        }
        // Only the record that crosses the threshold wakes the thread that writes the buffer out.
        let threshold = structure.settings.high_offload_bytes;
        if new_tail - flushed >= threshold && tail - flushed < threshold {
            self.wake_ups.push(&requests.offload);
        }
        Ok(new_tail)
    }

    /// Returns whether the log has room for a record with `payload_len` bytes. If it has, the
    /// caller appends the record with [`append_claimed`](Self::append_claimed).
    ///
    /// False means that the disk is full, or that there is no memory for the log buffer, and the
    /// structure is then flagged as having unlogged changes. The caller may make its change in
    /// memory alone, where it lasts until the next rebuild.
    ///
    /// # Errors
    ///
    /// [`Error::Short`] if there is no room yet but the disk is not known to be full. Otherwise as
    /// [`append`](Self::append).
    #[inline]
    pub fn claim_log_room(&self, payload_len: usize, purpose: Purpose) -> Result<bool, Error> {
        self.structure.ensure_log_works()?;
        let position = self.next_position(payload_len);
        let end = position.saturating_add((HEADER_BYTES + payload_len) as u64);
        if end > MAX_POSITION {
            return Err(POSITIONS_DISAGREE);
        }
        let has_buffer = self.structure.has_buffer_for(end, purpose);
        if has_buffer && self.leaves_log_reserve(end, purpose) {
            return Ok(true);
        }
        let is_refused = if has_buffer {
            self.structure.is_log_full()
        } else {
            self.structure.is_expansion_refused()
        };
        if !is_refused {
            return Err(Error::Short(Shortage::LogReserve));
        }
        self.structure.header.guarded.has_unlogged_changes.init(1);
        Ok(false)
    }

    /// Appends a record for which [`claim_log_room`](Self::claim_log_room) has returned true.
    ///
    /// # Errors
    ///
    /// As [`append`](Self::append).
    #[inline]
    pub fn append_claimed(&mut self, payload: Payload<'_>) -> Result<u64, Error> {
        // This purpose has no reserve to leave, so the reserve is not checked a second time.
        self.append(payload, Purpose::Consume)
    }

    /// Fails with what is short, unless a change of `purpose` may move the tail to `new_tail`.
    #[inline]
    fn check_log_room(&self, new_tail: u64, purpose: Purpose) -> Result<(), Error> {
        let structure = self.structure;
        if purpose == Purpose::Produce
            && structure.is_checkpoint_overdue()
            && !structure.is_log_full()
        {
            return Err(Error::Short(Shortage::Checkpoint));
        }
        if !structure.has_buffer_for(new_tail, purpose) {
            return Err(Error::Short(Shortage::Expansion));
        }
        if !self.leaves_log_reserve(new_tail, purpose) {
            return Err(Error::Short(Shortage::LogFiles));
        }
        if new_tail - structure.log_flushed() > structure.settings.log_bytes {
            return Err(Error::Short(Shortage::LogBuffer));
        }
        Ok(())
    }

    /// Writes a record at `tail` which says that the rest of the current file is unused.
    fn pad_rest_of_file(&self, tail: u64, flushed: u64) -> Result<(), Error> {
        let settings = &self.structure.settings;
        let padding = Record {
            unflushed: (tail - flushed) as u32,
            ..Record::plain(RecordKind::Padding, tail, &[])
        };
        self.write_to_buffer(tail % settings.log_bytes, &padding.to_bytes(settings.salt))
    }

    #[inline]
    fn write_to_buffer(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let structure = self.structure;
        let offset_in_segment = structure.geometry.log_buffer + offset as usize;
        structure
            .segment
            .write_at(offset_in_segment, bytes)
            .map_err(|_| Error::Damaged("its log buffer is outside it"))
    }

    #[inline]
    fn move_tail(&mut self, new_tail: u64) {
        let guarded = &self.structure.header.guarded;
        self.hold.set(&guarded.log_tail, new_tail);
        self.logged_to = Some(new_tail);
        // The count of records is only a statistic, so it is not journaled.
        let records = guarded.log_records.get();
        guarded.log_records.init(records.wrapping_add(1));
    }
}
