//! Creating and opening a structure, which is a segment of shared memory that holds queues.
//!
//! The segment has *pages*, which are cut into *blocks* for messages, queues and the like. The
//! facility process provides the memory.

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use sharedq_group::now_ms;
use shm_layout::{DiscardGuard, Segment, SegmentError, Table, View, Word};
use zerocopy::{IntoBytes, transmute};

use crate::geometry::Geometry;
use crate::layout::{FORMAT, Granule, PageHeader, StructureHeader};
use crate::settings::StructureSettings;
use crate::store::Store;
use crate::units::GRANULES_PER_PAGE;

/// The stages of a structure's life. A structure never goes back: a rebuild makes a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StructureState {
    /// Allocated, and waiting for a queue server to load it.
    Empty = 1,
    /// Being loaded from the checkpoint and the log.
    Loading,
    /// In use.
    Ready,
    /// Given up, and about to be replaced.
    Lost,
    /// Given up, because the group of servers was stopped.
    Stopped,
}

/// A mapped structure (IBM: a list structure). The connectors (the threads that use the queues) of
/// one process can share it.
pub struct Structure {
    pub(crate) store: Arc<Store>,
    pub(crate) settings: StructureSettings,
    pub(crate) segment: Segment,
    pub(crate) geometry: Geometry,
    pub(crate) header: View<StructureHeader>,
    pub(crate) page_headers: Table<PageHeader>,
    /// The memory of all pages. A block's number is an index into this table.
    pub(crate) granules: Table<Granule>,
    /// Keeps this process alive if it touches memory that the structure has given back.
    _discard_guard: DiscardGuard,
}

impl Structure {
    /// Makes an empty structure in an empty file.
    pub(crate) fn create(
        store: Arc<Store>,
        file: File,
        settings: StructureSettings,
    ) -> Result<Self, SegmentError> {
        let geometry = Geometry::of(&settings);
        let segment = Segment::create(file, geometry.end, FORMAT)?;
        for part in geometry.compact_parts() {
            segment.reserve(part)?;
        }
        let structure = Self::from_segment(store, segment, settings)?;
        let header = &structure.header;
        header.settings.write(settings.as_bytes());
        header
            .settings_checksum
            .store(settings.checksum(), Ordering::Relaxed);
        // Damage can make a process read a part that has no memory yet, which must not kill it.
        header
            .published
            .is_discarded
            .store(DiscardGuard::DISCARDED, Ordering::Relaxed);
        header.guarded.timers_cascaded_ms.init(now_ms());
        structure.set_state(StructureState::Empty);
        Ok(structure)
    }

    /// Maps the structure in `file`.
    ///
    /// # Errors
    ///
    /// If the file cannot be mapped, has another version of the layout, has damaged settings, or
    /// belongs to another store.
    pub fn open(store: Arc<Store>, file: File) -> Result<Self, SegmentError> {
        let segment = Segment::open(file, FORMAT)?;
        let header = segment.view::<StructureHeader>(0)?;
        let settings: StructureSettings = transmute!(header.settings.to_array());
        let is_intact = header.settings_checksum.load(Ordering::Relaxed) == settings.checksum();
        if !is_intact || settings.salt != store.salt() {
            return Err(SegmentError::Foreign);
        }
        Self::from_segment(store, segment, settings)
    }

    /// Maps the segment that `store` points to, whatever its state.
    ///
    /// # Errors
    ///
    /// An I/O error of the kind `NotFound` if there is no segment, and otherwise as
    /// [`open`](Self::open).
    pub fn find(store: &Arc<Store>) -> Result<Self, SegmentError> {
        let Some(path) = store.segment_path() else {
            return Err(io::Error::from(io::ErrorKind::NotFound).into());
        };
        let file = File::options().read(true).write(true).open(path)?;
        Self::open(Arc::clone(store), file)
    }

    fn from_segment(
        store: Arc<Store>,
        segment: Segment,
        settings: StructureSettings,
    ) -> Result<Self, SegmentError> {
        let geometry = Geometry::of(&settings);
        let granule_count = geometry.page_count * GRANULES_PER_PAGE as usize;
        let is_discarded = offset_of!(StructureHeader, published.is_discarded);
        Ok(Self {
            header: segment.view(0)?,
            page_headers: segment.table(geometry.page_headers, geometry.page_count)?,
            granules: segment.table(geometry.pages, granule_count)?,
            _discard_guard: DiscardGuard::new(&segment, is_discarded)?,
            store,
            settings,
            segment,
            geometry,
        })
    }

    /// The settings with which the structure was allocated.
    #[inline]
    pub fn settings(&self) -> &StructureSettings {
        &self.settings
    }

    /// The folder that holds the structure's log and checkpoints.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// The segment's file, which is all that another process needs to map the structure.
    pub fn file(&self) -> &File {
        self.segment.file()
    }

    /// Records the stage of its life that the structure is in.
    pub(crate) fn set_state(&self, state: StructureState) {
        // Pairs with the load in `state`.
        let word = &self.header.published.state;
        word.store(state as u32, Ordering::Release);
    }

    /// The highest page that has been given memory.
    #[inline]
    pub(crate) fn capacity(&self) -> u32 {
        // Pairs with the write by the facility, which reserves the memory first.
        let capacity = self.header.published.capacity.load(Ordering::Acquire);
        capacity.min(self.settings.max_pages)
    }

    /// How many pages have memory behind them.
    #[inline]
    pub(crate) fn backed_pages(&self) -> u32 {
        let released = self.header.guarded.pages.released_count.get();
        self.capacity().saturating_sub(released)
    }

    /// How many pages are in use.
    #[inline]
    pub(crate) fn used_pages(&self) -> u32 {
        self.header.guarded.pages.used.get()
    }

    /// Maps the first `pages` of a new structure into this process, ahead of their use by a load.
    pub fn populate(&self, pages: u32) {
        let numbers = 1..=pages.min(self.capacity());
        self.segment.populate(self.geometry.page_bytes(&numbers));
    }

    /// Shows those who wait for the latch, the structure's lock, that its holder, the caller, has
    /// not stalled.
    #[inline]
    pub(crate) fn show_progress(&self) {
        let progress = &self.header.guarded.progress;
        progress.init(progress.get().wrapping_add(1));
    }
}
