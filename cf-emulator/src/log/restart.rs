//! Letting a newly built structure go on with the write-ahead log that a recovery has just read.
//!
//! A structure is the shared memory that holds the queues. An *epoch* is one structure's part of
//! the log, and the *store* is the folder that has the log and names the current epoch.
//!
//! There are two ways to go on:
//!
//! - Normally the structure starts an epoch. Its records go to other files, at positions far beyond
//!   the old end, and the rest of the current file is given up.
//! - A full disk cannot afford that loss at each restart. So if the log had no room for puts, the
//!   structure resumes in place, where the last one stopped.
//!
//! Neither way needs new space, as long as any log file is unused.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

use sharedq_config::Durability;
use shm_layout::{Word, crash_point};

use super::files::{LogFile, collect_spares};
use super::frame::{HEADER_BYTES, Record, RecordKind};
use super::reader::{Log, MappedLogFile};
use super::reserve::Backlog;
use super::scan::ScanEnd;
use crate::disk::{self, DiskFile};
use crate::error::Error;
use crate::purpose::Purpose;
use crate::settings::StructureSettings;
use crate::structure::Structure;

/// A new epoch starts at least this far after the old end, which is more than any log buffer holds.
/// Positions serve as message ids, so those of records lost in a crash must not be used again.
const EPOCH_GAP_BYTES: u64 = 1 << 31;

/// The size of the file of an epoch that holds only its first record.
const EMPTY_EPOCH_BYTES: u64 = 4096;

impl Log {
    /// Makes `structure` the writer of the log after `end`, which a full scan found. The records
    /// that were scanned stay readable, but the log must not be scanned again.
    ///
    /// # Errors
    ///
    /// [`Error::Lost`] or [`Error::Stopped`] if the structure has been given up, and
    /// [`Error::Full`] or [`Error::Failed`] if the log's files cannot be prepared.
    pub fn hand_over(
        &self,
        end: ScanEnd,
        backlog: Backlog,
        structure: &Structure,
    ) -> Result<(), Error> {
        let settings = &structure.settings;
        structure.ensure_in_use()?;
        let folder = self.store.log_folder();
        let room = self
            .prepare_room(end, backlog, settings)
            .map_err(Error::io("go on with the log in", &folder))?;
        if self.store.epoch() != settings.epoch {
            return Err(Error::Lost);
        }
        let header = &structure.header;
        header.guarded.log_tail.init(room.start);
        header.flush.rounds.advance(room.start);
        // The log that the scan read counts towards the next checkpoint.
        let last_checkpoint_position = room.start.saturating_sub(end.bytes);
        let published = &header.published;
        published
            .last_checkpoint_position
            .store(last_checkpoint_position, Ordering::Relaxed);
        // This write tells the facility, the process that makes further log files, that the log has
        // started. It pairs with `has_started_log`.
        published.log_prepared.store(room.end, Ordering::Release);
        header.requests.facility.post();
        Ok(())
    }

    /// Starts an epoch that no structure uses, after everything that is stored, and returns the
    /// position after its first record. A salvage of damaged data puts its checkpoints there.
    ///
    /// # Errors
    ///
    /// If the epoch's file cannot be made, as on a full disk.
    pub fn start_empty_epoch(&self, end: ScanEnd) -> Result<u64, Error> {
        let old_end = match self.files.last() {
            Some(last_file) => last_file.end().max(end.position),
            None => end.position,
        };
        let file_epochs = self.files.iter().map(|file| file.name.epoch);
        let epoch = file_epochs.fold(self.store.epoch(), u64::max) + 1;
        self.store.set_epoch(epoch);
        let folder = self.store.log_folder();
        let room = self
            .start_epoch(old_end, epoch, EMPTY_EPOCH_BYTES, Durability::Memory)
            .map_err(Error::io("start a new log in", &folder))?;
        Ok(room.start)
    }

    /// Returns the positions that are ready for the new structure's records.
    fn prepare_room(
        &self,
        end: ScanEnd,
        backlog: Backlog,
        settings: &StructureSettings,
    ) -> io::Result<Range<u64>> {
        self.rewrite_unflushed_records(end)?;
        let file_bytes = settings.log_bytes;
        let remaining_files = self.files_from(end.position);
        let prepared = remaining_files
            .last()
            .map_or(end.position, MappedLogFile::end);
        // Resuming in place uses again the positions of any records that were lost with the power.
        // That is safe if none of them added a message, whose id is its position. No message can be
        // added below this reserve, unless deletes among the lost records had just made room.
        let smallest_put_reserve = backlog.log_reserve(Purpose::Forward, file_bytes);
        let was_full = prepared - end.position < smallest_put_reserve;
        if was_full && self.can_resume_in_place(remaining_files, end.position, file_bytes) {
            self.resume_in_place(remaining_files, end.position, settings.epoch)?;
            return Ok(end.position..prepared);
        }
        let durability = settings.durability();
        self.start_epoch(end.position, settings.epoch, file_bytes, durability)
    }

    /// The files that hold `position` or later positions.
    fn files_from(&self, position: u64) -> &[MappedLogFile] {
        let first = self.files.partition_point(|file| file.end() <= position);
        &self.files[first..]
    }

    /// Makes durable the records that the scan read and that may never have been flushed.
    fn rewrite_unflushed_records(&self, end: ScanEnd) -> io::Result<()> {
        for file in self.files_from(end.flushed) {
            let from = end.flushed.max(file.start());
            let to = end.position.min(file.end());
            if from < to {
                let bytes = &file.bytes_from(from)[..(to - from) as usize];
                file.name.rewrite(&self.store, from - file.start(), bytes)?;
            }
        }
        Ok(())
    }

    /// Whether `files` cover the log from `position` on with no gap, have the right size, and are
    /// safe from a paused writer of the last structure.
    fn can_resume_in_place(&self, files: &[MappedLogFile], position: u64, file_bytes: u64) -> bool {
        let mut expected_start = position - position % file_bytes;
        for file in files {
            if file.start() != expected_start
                || file.bytes.len() as u64 != file_bytes
                || disk::is_pinned(&file.name.path(&self.store))
            {
                return false;
            }
            expected_start += file_bytes;
        }
        !files.is_empty()
    }

    /// Renames `files` to belong to `epoch`. It first erases every header from `position` on, so
    /// that no part of a torn tail can pass for a later record.
    fn resume_in_place(
        &self,
        files: &[MappedLogFile],
        position: u64,
        epoch: u64,
    ) -> io::Result<()> {
        let torn_positions: Vec<u64> = self
            .candidates_from(position)
            .map(|candidate| candidate.position)
            .collect();
        // The oldest is renamed first. If a crash left a file of the old epoch before one of the
        // new, the next scan would report damage.
        for file in files {
            let path = file.name.path(&self.store);
            let writable = DiskFile::open(&path)?;
            for torn_position in &torn_positions {
                if file.positions().contains(torn_position) {
                    writable.write_at(torn_position - file.start(), &[0; HEADER_BYTES])?;
                }
            }
            writable.sync()?;
            let new_name = LogFile { epoch, ..file.name };
            disk::rename(&path, &new_name.path(&self.store))?;
        }
        Ok(())
    }

    /// Ends the old epoch at `old_end`. Returns the room in the first file of the new epoch.
    fn start_epoch(
        &self,
        old_end: u64,
        epoch: u64,
        file_bytes: u64,
        durability: Durability,
    ) -> io::Result<Range<u64>> {
        let store = &self.store;
        let last_old_file = self.turn_unused_files_into_spares(old_end)?;

        let start = (old_end + EPOCH_GAP_BYTES).next_multiple_of(file_bytes);
        let first_file = LogFile { epoch, start };
        let payload = old_end.to_le_bytes();
        let start_record = Record::plain(RecordKind::Start, start, &payload);
        let record_bytes = start_record.to_bytes(store.salt());
        match collect_spares(store, file_bytes)?.pop() {
            Some(spare) => first_file.create_from_spare(store, &spare, Some(&record_bytes))?,
            None => first_file.create(store, file_bytes, durability, Some(&record_bytes))?,
        }
        crash_point();

        // The old file is cut last. Until the start record is on disk, a short file would look like
        // damage.
        if let Some(last_old_file) = last_old_file {
            let path = last_old_file.path(store);
            if !disk::is_pinned(&path) {
                DiskFile::open(&path)?.truncate(old_end - last_old_file.start)?;
            }
        }
        Ok(start_record.end()..start + file_bytes)
    }

    /// Takes the files that lie beyond `old_end` out of the log. Returns the file that holds
    /// `old_end`, if one does.
    fn turn_unused_files_into_spares(&self, old_end: u64) -> io::Result<Option<LogFile>> {
        let mut last_used_file = None;
        // The newest goes first, so that a crash leaves no gap in the series. A paused writer
        // cannot have an unused file open, because it finishes one file before it opens the next.
        for file in self.files_from(old_end).iter().rev() {
            if file.start() > old_end {
                file.name.turn_into_spare(&self.store)?;
            } else {
                last_used_file = Some(file.name);
            }
            crash_point();
        }
        Ok(last_used_file)
    }
}
