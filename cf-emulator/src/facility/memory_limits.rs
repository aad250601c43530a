//! How much more memory the machine would let a structure of shared queues have.
//!
//! There are two limits: the size of the file system that holds the shared memory, and the memory
//! limit of the cgroup of the facility, the process that provides that memory. A *load* fills a new
//! structure with the messages that are stored on disk.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use super::cgroup::{Cgroups, MemoryLimit};
use crate::disk::FreeSpace;
use crate::structure::Structure;
use crate::units::{UNIT_BYTES, bytes_of, pages_in, units_in};

/// Growth leaves this much of the file system free. A rebuild needs it, because idle clients keep a
/// part of the old segment mapped.
const FILE_SYSTEM_MARGIN_BYTES: u64 = 2 << 20;

/// Growth leaves a quarter of a cgroup's limit free for the group's processes, up to this much.
const CGROUP_MARGIN_BYTES: u64 = 64 << 20;

/// The private memory that a checkpoint or a load takes for each message. No message is charged
/// less than one unit.
const RECOVERY_BYTES_PER_UNIT: u64 = 240;

/// How often the cgroups are read while the structure does not grow.
const CGROUP_READ_INTERVAL: Duration = Duration::from_secs(2);

/// Stands for a number of pages that nothing limits.
const UNLIMITED: u32 = u32::MAX;

/// Watches the limits on one structure's memory.
pub(super) struct MemoryLimits {
    cgroups: Cgroups,
    /// The tightest limit of those cgroups when they were last read.
    cgroup_limit: Option<MemoryLimit>,
    cgroups_read_at: Instant,
}

impl MemoryLimits {
    pub(super) fn new() -> Self {
        let cgroups = Cgroups::of_this_process();
        Self {
            cgroup_limit: cgroups.tightest_limit(),
            cgroups,
            cgroups_read_at: Instant::now(),
        }
    }

    pub(super) fn read_cgroups(&mut self) {
        self.cgroup_limit = self.cgroups.tightest_limit();
        self.cgroups_read_at = Instant::now();
    }

    pub(super) fn read_cgroups_if_due(&mut self) {
        if self.cgroups_read_at.elapsed() >= CGROUP_READ_INTERVAL {
            self.read_cgroups();
        }
    }

    /// Whether the cgroup has `bytes` left. The margin is not kept, because it exists for such
    /// needs.
    pub(super) fn cgroup_allows(&self, bytes: u64) -> bool {
        self.cgroup_limit
            .is_none_or(|cgroup| cgroup.free_bytes >= bytes)
    }

    /// The pages that a load may have. It may use the margins, which were kept for this purpose.
    pub(super) fn loadable_pages(&self, structure: &Structure) -> u32 {
        match self.cgroup_limit {
            Some(cgroup) => structure
                .backed_pages()
                .saturating_add(pages_in(cgroup.free_bytes)),
            None => UNLIMITED,
        }
    }

    /// Works out how many pages the structure could have now, and tells its connectors.
    pub(super) fn publish_attainable(&self, structure: &Structure) -> u32 {
        let file_system_pages = pages_left_in_file_system(structure);
        let cgroup_pages = self.pages_left_in_cgroup(structure);
        let mut more_pages = file_system_pages.min(cgroup_pages);
        if !structure.is_expanded() {
            more_pages = more_pages.saturating_sub(pages_in(structure.geometry.expansion_bytes()));
        }
        let attainable = structure.backed_pages().saturating_add(more_pages);
        let is_limited_by_cgroup = cgroup_pages < file_system_pages;
        let published = &structure.header.published;
        store_if_changed(&published.attainable, attainable);
        store_if_changed(&published.is_limited_by_cgroup, is_limited_by_cgroup.into());
        attainable
    }

    /// By how many pages the cgroup lets the structure grow. Each page, old or new, also needs
    /// private memory during a checkpoint or a load.
    fn pages_left_in_cgroup(&self, structure: &Structure) -> u32 {
        let Some(cgroup) = self.cgroup_limit else {
            return UNLIMITED;
        };
        let margin_bytes = CGROUP_MARGIN_BYTES.min(cgroup.limit_bytes / 4);
        let recovery_bytes = units_in(bytes_of(structure.backed_pages())) * RECOVERY_BYTES_PER_UNIT;
        let usable_bytes = cgroup
            .free_bytes
            .saturating_sub(margin_bytes + recovery_bytes);
        pages_in(usable_bytes / (UNIT_BYTES + RECOVERY_BYTES_PER_UNIT) * UNIT_BYTES)
    }
}

/// By how many pages the file system of the shared memory lets the structure grow.
fn pages_left_in_file_system(structure: &Structure) -> u32 {
    match FreeSpace::on_file_system_of(structure.file()) {
        Some(free) => pages_in(free.bytes.saturating_sub(FILE_SYSTEM_MARGIN_BYTES)),
        None => UNLIMITED,
    }
}

/// Every change to the queues reads the cache line of these words, so they are written only when
/// they must be.
fn store_if_changed(word: &AtomicU32, value: u32) {
    if word.load(Ordering::Relaxed) != value {
        word.store(value, Ordering::Relaxed);
    }
}
