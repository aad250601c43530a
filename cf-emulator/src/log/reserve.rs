//! The room in the log files that is kept for consuming the messages that have been accepted.
//!
//! On a full disk the log cannot get more files. Each message may still need a record that deletes
//! it, and nothing else may use the room for those records. All other records are refused or left
//! out before that room is reached, the most dispensable first.
//!
//! Messages that are spilled to disk may be far too many to keep room for each. The log keeps up to
//! one file for them. Consuming that many frees spill files, and lets checkpoints free log files.

use std::sync::atomic::Ordering;

use shm_layout::Word;

use crate::change::Change;
use crate::disk::FreeSpace;
use crate::purpose::Purpose;
use crate::size_class::MIN_BLOCK_BYTES;
use crate::structure::Structure;
use crate::units::bytes_of;

/// The size of a record that deletes one message, with the sequence number of its commit.
pub const DELETE_RECORD_BYTES: u64 = 104;

/// The size of a record that locks one message.
const READ_RECORD_BYTES: u64 = 56;

/// The size of a record that ends the delay of one message.
const RELEASE_RECORD_BYTES: u64 = 80;

/// On a copy-on-write file system, this much is left free for the file system's own metadata.
pub(super) const FILE_SYSTEM_METADATA_BYTES: u64 = 4 << 20;

/// The messages for which the log keeps room.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// How many messages are in memory. It does no harm to count too many.
    pub messages: u64,
    /// How many of the messages wait for a time.
    pub delayed: u64,
    /// How many more messages are on disk alone.
    pub spilled: u64,
}

impl Backlog {
    /// The room that a record of `purpose` must leave after itself, in log files of `file_bytes`
    /// each.
    ///
    /// The fractions of a file keep the thresholds apart. Puts stop first, then commits that both
    /// consume and put, then the logging of reads, and then moves. A change that adds messages
    /// leaves more than a whole file, because a restart normally gives up the rest of the current
    /// file.
    #[inline]
    pub(super) fn log_reserve(self, purpose: Purpose, file_bytes: u64) -> u64 {
        let deletes = self.messages * DELETE_RECORD_BYTES;
        let releases = self.delayed * RELEASE_RECORD_BYTES;
        let reads = self.messages * READ_RECORD_BYTES;
        let spilled = self
            .spilled
            .saturating_mul(DELETE_RECORD_BYTES + READ_RECORD_BYTES)
            .min(file_bytes);
        match purpose {
            Purpose::Produce => deletes + releases + reads + spilled + file_bytes + file_bytes / 2,
            Purpose::Forward => deletes + releases + reads + spilled + file_bytes + file_bytes / 4,
            Purpose::Bookkeeping => deletes + releases + spilled + file_bytes / 8,
            Purpose::Rearrange => deletes + releases + spilled + file_bytes / 16,
            Purpose::Fetch => deletes + releases + file_bytes / 16,
            Purpose::Release => deletes + file_bytes / 32,
            Purpose::Consume => 0,
        }
    }
}

impl Structure {
    /// Counts every block (control record) in use as a message, apart from the stored values.
    /// Without the lock on the queues the result is only an estimate.
    #[inline]
    pub(super) fn backlog(&self) -> Backlog {
        let guarded = &self.header.guarded;
        let blocks = guarded.blocks.get();
        let stored_values = guarded.stored_values.len.get();
        // A damaged count must not make the facility fill the disk with log files.
        let most_blocks = bytes_of(self.capacity()) / MIN_BLOCK_BYTES as u64;
        Backlog {
            messages: most_blocks.min(blocks.saturating_sub(stored_values).into()),
            delayed: most_blocks.min(guarded.timers.get().into()),
            spilled: guarded.spilled.messages.get(),
        }
    }

    /// Whether a new file of `bytes`, such as a checkpoint, leaves the log its reserve. On a
    /// copy-on-write file system the reserve is free space, which any other file could take.
    pub fn can_afford_file(&self, bytes: u64) -> bool {
        let Some(free) = FreeSpace::on_file_system_of(self.store.fence_file()) else {
            return true;
        };
        if !free.is_copy_on_write {
            return true;
        }
        let file_bytes = self.settings.log_bytes;
        let reserve = self.backlog().log_reserve(Purpose::Rearrange, file_bytes);
        // The log leaves all of the metadata's room free. A checkpoint may use half of that room,
        // so the checkpoint of an empty structure always fits.
        free.bytes >= bytes + reserve + FILE_SYSTEM_METADATA_BYTES / 2
    }
}

impl Change<'_> {
    /// Whether the log files have room up to the position `end`, and beyond it the reserve that a
    /// change of `purpose` must leave.
    #[inline]
    pub(super) fn leaves_log_reserve(&self, end: u64, purpose: Purpose) -> bool {
        let structure = self.structure;
        let published = &structure.header.published;
        // Pairs with the write by the facility process, which makes the file first.
        let prepared = published.log_prepared.load(Ordering::Acquire);
        if purpose == Purpose::Consume {
            return end <= prepared;
        }
        // The blocks that this change has freed still count as used until it commits.
        let freed_blocks = u64::from(self.freed.blocks.len);
        let mut backlog = structure.backlog();
        backlog.messages = backlog.messages.saturating_sub(freed_blocks);
        let reserve = backlog.log_reserve(purpose, structure.settings.log_bytes);
        let affordable = published.log_affordable.load(Ordering::Relaxed);
        end + reserve <= prepared.min(affordable)
    }
}
