//! Giving a structure memory and log files before it needs them.

use std::sync::atomic::Ordering;

use proclib::show_size;
use shm_layout::{SegmentError, crash_point};

use crate::layout::UNIT_BYTES;
use crate::log::Provisioner;
use crate::structure::Structure;

/// Memory that growth leaves to others, and to the rounding up to pages.
const MARGIN_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(super) struct Space {
    /// Made once a queue server has started the log.
    log_files: Option<Provisioner>,
}

impl Space {
    /// Does a share of what is needed, and answers those who wait. Returns whether more is left.
    pub(super) fn provide(&mut self, structure: &Structure) -> bool {
        let requests = &structure.header.requests;
        let ticket = requests.space.latest();
        provide_memory(structure);
        let has_more = self.provide_log_file(structure);
        requests.space.serve(ticket);
        has_more
    }

    /// Whether the log has been started, and so is being provided for.
    pub(super) fn has_log(&self) -> bool {
        self.log_files.is_some()
    }

    fn provide_log_file(&mut self, structure: &Structure) -> bool {
        let published = &structure.header.published;
        if self.log_files.is_none() && published.log_prepared.load(Ordering::Acquire) != 0 {
            self.log_files =
                Provisioner::new(structure).inspect_err(|error| tracing::error!("{error}")).ok();
        }
        let Some(log_files) = &mut self.log_files else {
            return false;
        };
        let stepped = log_files.step(structure);
        let errno = stepped
            .as_ref()
            .err()
            .map_or(0, |error| error.raw_os_error().unwrap_or(-1).cast_unsigned());
        let was_refused = published.log_refusal.swap(errno, Ordering::Relaxed) != 0;
        match &stepped {
            Err(error) if !was_refused => {
                tracing::warn!("the log of {} cannot grow: {error}", structure.settings.name())
            }
            Ok(_) if was_refused => {
                tracing::info!("the log of {} can grow again", structure.settings.name())
            }
            _ => {}
        }
        stepped.unwrap_or(false)
    }
}

fn provide_memory(structure: &Structure) {
    let attainable = publish_attainable(structure);
    let wanted = structure.header.requests.wanted_units.swap(0, Ordering::Relaxed);
    let needed = structure.units_needed();
    if wanted <= structure.capacity() && Structure::capacity_for(needed, 1) <= structure.capacity()
    {
        return;
    }
    let target = Structure::capacity_for(needed, 2).max(wanted).min(attainable);
    if target > structure.capacity() {
        let size = show_size(u64::from(target) * UNIT_BYTES);
        match grow(structure, target) {
            Ok(()) => {
                tracing::debug!("structure {} has grown to {size}", structure.settings.name())
            }
            Err(error) => tracing::debug!(
                "structure {} cannot grow to {size}: {error}",
                structure.settings.name()
            ),
        }
    }
}

pub(super) fn publish_attainable(structure: &Structure) -> u32 {
    // A file system with no limit reports no free space either.
    let is_unlimited =
        rustix::fs::fstatvfs(structure.file()).is_ok_and(|stats| stats.f_blocks == 0);
    let free_units = if is_unlimited {
        u64::MAX
    } else {
        structure.free_memory().saturating_sub(MARGIN_BYTES) / UNIT_BYTES
    };
    let attainable = free_units
        .saturating_add(structure.capacity().into())
        .min(structure.settings.max_units.into()) as u32;
    let published = &structure.header.published.attainable;
    if published.load(Ordering::Relaxed) != attainable {
        published.store(attainable, Ordering::Relaxed);
    }
    attainable
}

pub(super) fn grow(structure: &Structure, units: u32) -> Result<(), SegmentError> {
    for range in structure.geometry.growth(structure.capacity(), units) {
        structure.segment.reserve(range)?;
    }
    crash_point();
    structure.header.published.capacity.store(units, Ordering::Release);
    Ok(())
}
