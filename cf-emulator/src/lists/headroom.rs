//! How much of a structure, the shared memory of the queues, must stay free, and when it should
//! grow.
//!
//! Producers must leave some *headroom*, so that a consumer can still put its output and so make
//! room. Above the headroom the structure keeps a margin, so that it grows before anyone has to
//! wait. Memory is counted in pages, and the user's limits in units.

use std::sync::atomic::Ordering;

use sharedq_config::show_size;
use shm_layout::Word;

use super::tier::Tier;
use crate::change::Change;
use crate::error::{Error, Shortage};
use crate::purpose::Purpose;
use crate::structure::Structure;
use crate::units::{UNIT_BYTES, pages_in};

/// The headroom is this fraction of what is in use, up to the two limits below.
const HEADROOM_DIVISOR: u32 = 16;
const MAX_HEADROOM_PAGES: u32 = 640;
const MAX_HEADROOM_UNITS: u64 = 1 << 14;

/// The pages for the short messages that a reader brings back from disk together with a long one.
const FETCH_EXTRA_PAGES: u32 = 12;

/// A structure grows by a quarter of its use at a time, within these bounds.
const MIN_GROWTH_PAGES: u32 = 8;
const MAX_GROWTH_PAGES: u32 = 512;

/// One spare page is kept for this many slots of the table of connectors.
const SLOTS_PER_SPARE_PAGE: u32 = 16;

impl Structure {
    /// Pages that no producer may use, so that consumers can still wait on a full structure.
    #[inline]
    pub(crate) fn spare_pages(&self) -> u32 {
        self.slots_used() as u32 / SLOTS_PER_SPARE_PAGE
    }

    /// The fewest pages with which producers may take the use up to `used_pages`.
    #[inline]
    fn pages_with_headroom(&self, used_pages: u32) -> u32 {
        let headroom = (used_pages / HEADROOM_DIVISOR).min(MAX_HEADROOM_PAGES);
        used_pages.saturating_add(headroom.max(self.pages_for_fetch()) + self.spare_pages())
    }

    /// The pages that a reader may need to bring its next messages back from disk. Without them, a
    /// queue could not be read up to the messages that fill the memory.
    #[inline]
    fn pages_for_fetch(&self) -> u32 {
        match self.header.guarded.spilled.longest_message_bytes.get() {
            0 => 0,
            longest_bytes => pages_in(longest_bytes.into()) + FETCH_EXTRA_PAGES,
        }
    }

    /// A structure with `used_pages` in use should grow if it has fewer pages than this.
    #[inline]
    pub(crate) fn comfortable_pages(&self, used_pages: u32) -> u32 {
        self.pages_with_headroom(used_pages)
            .saturating_add(growth_step(used_pages) / 2)
    }

    /// How many pages a structure with `used_pages` in use grows to.
    pub(crate) fn pages_after_growth(&self, used_pages: u32) -> u32 {
        self.pages_with_headroom(used_pages)
            .saturating_add(growth_step(used_pages))
    }

    /// The error for a structure that has reached its `size`.
    pub(crate) fn size_reached_error(&self) -> Error {
        let units = self.settings.primary_units + self.settings.overflow_units;
        Error::Full(format!(
            "structure {} is full: its size is {}\n  \
             help: consume messages, or raise `size` in sharedq.toml",
            self.settings.name(),
            show_size(units * UNIT_BYTES)
        ))
    }

    /// Whether what is charged leaves the headroom free, within the configured sizes.
    #[inline]
    fn has_headroom_in_units(&self) -> bool {
        let charged = self
            .primary_units()
            .wrapping_add(self.tier_units(Tier::Overflow));
        let headroom = (charged / u64::from(HEADROOM_DIVISOR)).min(MAX_HEADROOM_UNITS);
        charged.saturating_add(headroom)
            <= self.settings.primary_units + self.settings.overflow_units
    }
}

#[inline]
fn growth_step(used_pages: u32) -> u32 {
    (used_pages / 4).clamp(MIN_GROWTH_PAGES, MAX_GROWTH_PAGES)
}

impl Change<'_> {
    /// Checks, after data has been added, that as much room is free as a change of `purpose` must
    /// leave. It also wakes the facility, the process that provides the memory, to grow the
    /// structure before that limit is reached.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Short`] if the structure must grow first, and with [`Error::Full`] if a
    /// producer has reached the configured size.
    #[inline]
    pub fn check_room(&mut self, purpose: Purpose) -> Result<(), Error> {
        let structure = self.structure;
        if purpose == Purpose::Produce && !structure.has_headroom_in_units() {
            return Err(structure.size_reached_error());
        }
        let used_pages = structure.used_pages();
        let backed_pages = structure.backed_pages();
        if structure.comfortable_pages(used_pages) <= backed_pages {
            return Ok(());
        }
        let needed_pages = match purpose {
            Purpose::Produce => structure.pages_with_headroom(used_pages),
            // Other changes may use the headroom, and half of the spare pages.
            _ => used_pages.saturating_add(structure.spare_pages() / 2),
        };
        if needed_pages > backed_pages {
            return Err(Error::Short(Shortage::Storage(needed_pages)));
        }
        let header = &structure.header;
        let attainable = header.published.attainable.load(Ordering::Relaxed);
        if backed_pages < attainable.min(structure.settings.max_pages) {
            self.wake_ups.push(&header.requests.facility);
        }
        Ok(())
    }
}
