//! The settings that are fixed for the life of one shared queue structure.
//!
//! A structure is the segment of shared memory that holds the queues, and the facility is the
//! process that provides it. Its limits are counted in *units*, each of which pays for one short
//! message, and its memory in *pages*.

use std::time::Duration;

use sharedq_config::{Durability, Name};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::units::{MAX_PAGES, pages_in, units_in};

/// The size of the log buffer is rounded up to a multiple of this.
const LOG_ALIGNMENT_BYTES: u64 = 4096;

/// Pages may be only partly used, so the segment has room for this percentage of its limit.
const SEGMENT_PERCENT: u64 = 175;

/// The segment has room for so many more pages, for what is charged to no queue.
const UNCHARGED_PAGES: u32 = 256;

/// The settings with which a structure was allocated.
///
/// They are stored in the segment with a checksum. Each process checks them once and keeps its
/// own copy, so later damage to the segment cannot change them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StructureSettings {
    /// The structure's name, padded with blanks.
    name: [u8; sharedq_config::StructureConfig::NAME_LEN],
    /// The name of the facility that allocated the structure, padded with blanks.
    facility: [u8; 8],
    /// Rises with each rebuild. Only the structure of the newest epoch may write the log.
    pub epoch: u64,
    /// Differs after a reboot, and in a copy of the data folder. What the log says of processes
    /// holds only for as long as this number stays the same.
    pub incarnation: u64,
    /// The size of the log buffer, and of each log file.
    pub log_bytes: u64,
    /// How much log must be written before a checkpoint of the structure is worth taking.
    pub checkpoint_after_bytes: u64,
    stall_limit_ms: u64,
    /// The facility starts to write the log buffer to disk when this much is unflushed.
    pub(crate) high_offload_bytes: u64,
    /// Such a write stops when only this much is left unflushed.
    pub(crate) low_offload_bytes: u64,
    /// The space that all queues share.
    pub(crate) primary_units: u64,
    /// The extra space for queues that have grown too large for the primary space.
    pub(crate) overflow_units: u64,
    /// The memory beyond which long queues spill to disk, if the machine has enough.
    pub(crate) budget_bytes: u64,
    /// The pages that the structure starts with, and never gives back.
    pub(crate) initial_pages: u32,
    /// The pages that the segment has room for. A load raises this if the stored messages need
    /// more.
    pub(crate) max_pages: u32,
    /// Nonzero if the user has set a size, against which the messages on disk count too.
    has_size: u32,
    /// How full the primary space may be before the largest queues are moved out of it.
    pub(crate) threshold_percent: u32,
    /// Nonzero if a change must be on disk before it is acknowledged.
    is_disk_durable: u32,
    /// The secret number with which the checksums of the log start.
    pub(crate) salt: u32,
}

impl StructureSettings {
    /// The settings that a configuration asks for. The caller fills in the epoch, the incarnation
    /// and the salt.
    pub(crate) fn new(
        definition: &sharedq_config::StructureConfig,
        durability: Durability,
        facility: Name,
    ) -> Self {
        let log_bytes = definition.log_buffer.next_multiple_of(LOG_ALIGNMENT_BYTES);
        let size = definition.size_or_default();
        let segment_bytes = (size + definition.overflow_size) * SEGMENT_PERCENT / 100;
        let max_pages = MAX_PAGES.min(pages_in(segment_bytes) + UNCHARGED_PAGES);
        Self {
            name: pad_with_blanks(definition.name.as_bytes()),
            facility: facility.padded(),
            epoch: 0,
            incarnation: 0,
            log_bytes,
            checkpoint_after_bytes: definition.checkpoint_after,
            stall_limit_ms: definition.stall_limit.as_millis() as u64,
            high_offload_bytes: log_bytes * u64::from(definition.high_offload) / 100,
            low_offload_bytes: log_bytes * u64::from(definition.low_offload) / 100,
            primary_units: units_in(size),
            overflow_units: units_in(definition.overflow_size),
            budget_bytes: definition.budget_or_default(),
            initial_pages: pages_in(definition.initial_size.min(size)).min(max_pages),
            max_pages,
            has_size: definition.size.is_some().into(),
            threshold_percent: definition.overflow_threshold,
            is_disk_durable: (durability == Durability::Disk).into(),
            salt: 0,
        }
    }

    /// The structure's name.
    pub fn name(&self) -> String {
        unpad(&self.name)
    }

    /// The name of the facility that holds the structure.
    pub fn facility(&self) -> String {
        unpad(&self.facility)
    }

    /// How safe a change is once it has been acknowledged.
    #[inline]
    pub fn durability(&self) -> Durability {
        if self.is_disk_durable != 0 {
            Durability::Disk
        } else {
            Durability::Memory
        }
    }

    /// Whether messages that are spilled to disk still count against the structure's limits.
    #[inline]
    pub(crate) fn charges_spilled(&self) -> bool {
        self.has_size != 0
    }

    /// How long a holder of the latch, the lock on the structure, may make no progress before it is
    /// killed.
    pub fn stall_limit(&self) -> Duration {
        Duration::from_millis(self.stall_limit_ms)
    }

    /// The position in the log at which the log file that holds `position` starts.
    #[inline]
    pub(crate) fn log_file_start(&self, position: u64) -> u64 {
        position - position % self.log_bytes
    }

    pub(crate) fn checksum(&self) -> u32 {
        shm_layout::checksum(self.as_bytes())
    }
}

/// Cuts `text` to `N` bytes, or pads it with blanks to that length.
pub(crate) fn pad_with_blanks<const N: usize>(text: &[u8]) -> [u8; N] {
    let mut padded = [b' '; N];
    let len = text.len().min(N);
    padded[..len].copy_from_slice(&text[..len]);
    padded
}

/// Turns a name that is padded with blanks into printable text.
pub(crate) fn unpad(padded: &[u8]) -> String {
    padded.trim_ascii_end().escape_ascii().to_string()
}
