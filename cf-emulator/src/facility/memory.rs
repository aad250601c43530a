//! Growing a structure of shared queues as it fills, and giving memory back once it has drained.
//!
//! The facility process does both. Connectors, the threads that use the queues, ask it for more
//! pages. A page whose memory has been given back is *released*, and such pages are used again
//! before the structure takes pages with higher numbers.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use sharedq_config::show_size;
use shm_layout::{SegmentError, Word, crash_point};

use super::memory_limits::MemoryLimits;
use crate::connector::Connector;
use crate::error::Error;
use crate::profile::{NO_SYSTEM, Profile};
use crate::structure::{Expansion, Structure, StructureState};
use crate::units::bytes_of;

/// Memory is given back once it has not been needed for this long.
const RELEASE_DELAY: Duration = Duration::from_secs(3);

/// Fewer pages than this are not worth giving back.
const MIN_RELEASED_PAGES: u32 = 16;

/// The most pages that are released each time that the structure is locked.
const RELEASE_STEP_PAGES: u32 = 1024;

/// A structure is expanded before it grows beyond this many pages, and at once if it starts with so
/// many.
const COMPACT_PAGES: u32 = 64;

/// Gives one structure memory, and takes it back.
pub(super) struct MemoryProvider {
    limits: MemoryLimits,
    /// The most pages that the structure has been seen to need since `period_start`.
    peak_pages: u32,
    period_start: Instant,
}

impl MemoryProvider {
    pub(super) fn new() -> Self {
        Self {
            limits: MemoryLimits::new(),
            peak_pages: 0,
            period_start: Instant::now(),
        }
    }

    /// Grows the structure to the pages that connectors have asked for, and further if producers
    /// will soon need that. Otherwise it gives back what has not been needed lately.
    pub(super) fn provide(&mut self, structure: &Arc<Structure>) {
        let wanted_pages = structure
            .header
            .requests
            .wanted_pages
            .swap(0, Ordering::Relaxed);
        let used_pages = structure.used_pages();
        let backed_pages = structure.backed_pages();
        let desired_pages = structure.pages_after_growth(used_pages.max(wanted_pages));
        self.peak_pages = self.peak_pages.max(desired_pages);
        // Until the first put, spare memory is left to the other structures, which may be loading.
        let has_producers = structure.header.guarded.puts.get() != 0;
        let is_getting_full = structure.comfortable_pages(used_pages) > backed_pages;
        let should_grow = wanted_pages > backed_pages || (has_producers && is_getting_full);
        let has_outgrown_start =
            backed_pages >= COMPACT_PAGES || (should_grow && desired_pages > COMPACT_PAGES);
        if !structure.is_expanded() && (has_outgrown_start || structure.wants_expansion()) {
            self.expand(structure);
        }
        if should_grow && (structure.is_expanded() || !has_outgrown_start) {
            self.grow_towards(structure, wanted_pages, desired_pages);
        } else if self.period_start.elapsed() >= RELEASE_DELAY {
            self.release_unneeded(structure);
        }
        self.limits.read_cgroups_if_due();
        self.limits.publish_attainable(structure);
    }

    /// Reserves the memory for the rest of the log buffer and of the undo journal.
    fn expand(&mut self, structure: &Structure) {
        self.limits.read_cgroups();
        let is_allowed = self
            .limits
            .cgroup_allows(structure.geometry.expansion_bytes());
        if is_allowed
            && structure
                .segment
                .reserve(structure.geometry.fixed_part())
                .is_ok()
        {
            structure.set_expansion(Expansion::Done);
        } else {
            structure.set_expansion(Expansion::Refused);
        }
    }

    fn grow_towards(&mut self, structure: &Arc<Structure>, wanted_pages: u32, desired_pages: u32) {
        self.limits.read_cgroups();
        let allowed_pages = if structure.state() == StructureState::Loading {
            wanted_pages.min(self.limits.loadable_pages(structure))
        } else {
            desired_pages.min(self.limits.publish_attainable(structure))
        };
        let target_pages = allowed_pages.min(structure.settings.max_pages);
        if target_pages <= structure.backed_pages() {
            return;
        }
        // A failure is only logged. The connector that needs the memory reports it to the user.
        let name = structure.settings.name();
        let size = show_size(bytes_of(target_pages));
        match grow(structure, target_pages) {
            Ok(()) => tracing::debug!("structure {name} has grown to {size}"),
            Err(error) => tracing::debug!("structure {name} cannot grow to {size}: {error}"),
        }
        self.limits.read_cgroups();
    }

    fn release_unneeded(&mut self, structure: &Arc<Structure>) {
        let kept_pages = self.peak_pages.max(structure.settings.initial_pages);
        let unneeded_pages = structure.backed_pages().saturating_sub(kept_pages);
        if unneeded_pages >= MIN_RELEASED_PAGES && structure.state() == StructureState::Ready {
            if let Err(error) =
                with_connector(structure, |connector| release(connector, unneeded_pages))
            {
                tracing::debug!(
                    "structure {} keeps its memory: {error}",
                    structure.settings.name()
                );
            }
            self.limits.read_cgroups();
        }
        self.peak_pages = 0;
        self.period_start = Instant::now();
    }
}

/// Runs `work` with a connector of its own, so that it can lock the structure.
fn with_connector(
    structure: &Arc<Structure>,
    work: impl FnOnce(&mut Connector) -> Result<(), Error>,
) -> Result<(), Error> {
    let profile = Profile::of_this_process(NO_SYSTEM);
    let mut connector = Connector::join_as_facility(Arc::clone(structure), &profile)?;
    let outcome = work(&mut connector);
    connector.leave();
    outcome
}

/// Gives the structure memory for `target_pages` in all.
fn grow(structure: &Arc<Structure>, target_pages: u32) -> Result<(), Error> {
    let missing_pages = || target_pages.saturating_sub(structure.backed_pages());
    if structure.backed_pages() < structure.capacity() {
        with_connector(structure, |connector| restore(connector, missing_pages()))?;
    }
    let capacity = structure.capacity().saturating_add(missing_pages());
    extend(structure, capacity.min(structure.settings.max_pages)).map_err(memory_error)
}

/// Reserves the memory for the pages up to `capacity`, and then lets the connectors use them.
pub(super) fn extend(structure: &Structure, capacity: u32) -> Result<(), SegmentError> {
    assert!(
        capacity <= structure.settings.max_pages,
        "a structure grows only within its segment"
    );
    let numbers = structure.capacity() + 1..=capacity;
    if numbers.is_empty() {
        return Ok(());
    }
    structure
        .segment
        .reserve(structure.geometry.header_bytes(&numbers))?;
    structure
        .segment
        .reserve(structure.geometry.page_bytes(&numbers))?;
    crash_point();
    // Pairs with the load in `Structure::capacity`.
    structure
        .header
        .published
        .capacity
        .store(capacity, Ordering::Release);
    Ok(())
}

/// Gives up to `count` released pages their memory again.
fn restore(connector: &mut Connector, count: u32) -> Result<(), Error> {
    let numbers = connector.apply(|change| change.released_pages(count))?;
    let structure = connector.structure();
    for range in consecutive_ranges(numbers.clone()) {
        let bytes = structure.geometry.page_bytes(&range);
        structure.segment.reserve(bytes).map_err(memory_error)?;
    }
    connector.apply(|change| change.restore_pages(&numbers))
}

/// Gives the memory of up to `count` unused pages back to the system.
fn release(connector: &mut Connector, count: u32) -> Result<(), Error> {
    let structure = Arc::clone(connector.structure());
    for done in (0..count).step_by(RELEASE_STEP_PAGES as usize) {
        let step = RELEASE_STEP_PAGES.min(count - done);
        let numbers = connector.apply(|change| change.release_pages(step))?;
        for range in consecutive_ranges(numbers) {
            structure
                .segment
                .release(structure.geometry.page_bytes(&range));
        }
    }
    Ok(())
}

/// Sorts page numbers into as few ranges as possible, since each range takes a system call.
fn consecutive_ranges(mut numbers: Vec<u32>) -> Vec<RangeInclusive<u32>> {
    numbers.sort_unstable();
    numbers
        .chunk_by(|number, next| number + 1 == *next)
        .map(|range| range[0]..=range[range.len() - 1])
        .collect()
}

fn memory_error(cause: SegmentError) -> Error {
    Error::Full(cause.to_string())
}
