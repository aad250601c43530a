//! A segment: a file that several processes map as shared memory, with bounds-checked access.

use std::fs::File;
use std::io;
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{Advice, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::{Statvfs, fstatvfs};

use crate::interrupt::retry_on_interrupt;
use crate::shared::{Shared, copy_in, copy_out};
use crate::shared_struct;

/// What a segment holds, and in which layout.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Tells this kind of segment from any other file.
    pub magic: [u8; 8],
    /// Changes whenever the layout does.
    pub version: u64,
}

shared_struct! {
    /// The first bytes of every segment, which hold the segment's [`Format`].
    pub struct Preamble {
        magic: AtomicU64,
        version: AtomicU64,
    }
}

/// Why a segment cannot be made, opened or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SegmentError {
    /// The file system is too full to provide the memory.
    #[error("it needs {needed} more bytes and its file system has {free} free")]
    NoSpace {
        /// Bytes asked for.
        needed: u64,
        /// Bytes that the file system has left.
        free: u64,
    },
    /// The file is not a segment of the expected kind.
    #[error("it is not a segment of the expected kind")]
    Foreign,
    /// The segment was made by a program with another layout.
    #[error("it has layout version {found} and this program has version {expected}")]
    Version {
        /// The segment's version.
        found: u64,
        /// This program's version.
        expected: u64,
    },
    /// An offset is misaligned or outside the segment.
    #[error("an offset points outside it")]
    OutOfBounds,
    /// A system call failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A file mapped for reading and writing, shared with every process that maps it.
///
/// The file is sparse. Call [`reserve`](Self::reserve) before touching a range, so that a full
/// file system gives an error and not SIGBUS.
pub struct Segment {
    file: File,
    map: Arc<MmapRaw>,
}

impl Segment {
    /// Turns an empty file into a segment of `len` bytes: a [`Preamble`], and then zeros.
    ///
    /// # Errors
    ///
    /// [`SegmentError::NoSpace`] if the file system is full, and [`SegmentError::Io`] if the file
    /// cannot be resized or mapped.
    pub fn create(file: File, len: usize, format: Format) -> Result<Self, SegmentError> {
        file.set_len(len as u64)?;
        let segment = Self::map(file)?;
        segment.reserve(0..size_of::<Preamble>())?;
        let preamble = segment.view::<Preamble>(0)?;
        preamble.version.store(format.version, Ordering::Relaxed);
        // Pairs with the acquiring load in `check_format`.
        preamble
            .magic
            .store(u64::from_le_bytes(format.magic), Ordering::Release);
        Ok(segment)
    }

    /// Maps a segment that another process has made.
    ///
    /// # Errors
    ///
    /// [`SegmentError::Foreign`] or [`SegmentError::Version`] if the file does not have `format`,
    /// and [`SegmentError::Io`] if the file cannot be read or mapped.
    pub fn open(file: File, format: Format) -> Result<Self, SegmentError> {
        // The preamble is first checked with `read`, and not through the mapping. The file may
        // still be a hole, and on a full tmpfs, reading a hole through a mapping raises SIGBUS.
        let mut preamble = [0; size_of::<Preamble>()];
        let read_len = file.read_at(&mut preamble, 0)?;
        if read_len < preamble.len() || !preamble.starts_with(&format.magic) {
            return Err(SegmentError::Foreign);
        }
        let segment = Self::map(file)?;
        segment.check_format(format)?;
        Ok(segment)
    }

    fn map(file: File) -> io::Result<Self> {
        let map = Arc::new(MmapRaw::map_raw(&file)?);
        Ok(Self { file, map })
    }

    /// Checks that the preamble names `format`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::Foreign`] for another kind of segment, and [`SegmentError::Version`] for
    /// another version of the layout.
    pub fn check_format(&self, format: Format) -> Result<(), SegmentError> {
        let preamble = self.view::<Preamble>(0)?;
        // Pairs with the releasing store in `create`.
        if preamble.magic.load(Ordering::Acquire) != u64::from_le_bytes(format.magic) {
            return Err(SegmentError::Foreign);
        }
        match preamble.version.load(Ordering::Relaxed) {
            found if found == format.version => Ok(()),
            found => Err(SegmentError::Version {
                found,
                expected: format.version,
            }),
        }
    }

    /// The file behind the mapping.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the file system set aside the memory behind `range`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::NoSpace`] if the file system, the memory or a quota is exhausted, and
    /// [`SegmentError::Io`] if the kernel refuses for another reason.
    pub fn reserve(&self, range: Range<usize>) -> Result<(), SegmentError> {
        if range.is_empty() {
            return Ok(());
        }
        let needed = range.len() as u64;
        let outcome = match self.reserve_by_fallocate(&range) {
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => self.reserve_by_touching(&range),
            outcome => outcome,
        };
        match outcome {
            Ok(()) => Ok(()),
            Err(Errno::ENOSPC | Errno::ENOMEM | Errno::EDQUOT | Errno::EFAULT) => {
                let free = self.free_bytes()?;
                Err(SegmentError::NoSpace { needed, free })
            }
            Err(errno) => Err(io::Error::from(errno).into()),
        }
    }

    fn reserve_by_fallocate(&self, range: &Range<usize>) -> nix::Result<()> {
        let flags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let start = range.start as libc::off_t;
        let len = range.len() as libc::off_t;
        retry_on_interrupt(|| fallocate(&self.file, flags, start, len))
    }

    /// Reserves memory on a file system that lacks `fallocate`. The kernel makes each page writable
    /// without changing the page, and reports `EFAULT` where a store would have raised SIGBUS.
    fn reserve_by_touching(&self, range: &Range<usize>) -> nix::Result<()> {
        let Err(error) = self
            .map
            .advise_range(Advice::PopulateWrite, range.start, range.len())
        else {
            return Ok(());
        };
        match error.raw_os_error().map(Errno::from_raw) {
            // A kernel before 5.14 lacks this advice, so the free space is all there is to go by.
            Some(Errno::EINVAL) => self.check_free_space(range.len() as u64),
            Some(errno) => Err(errno),
            None => Err(Errno::EIO),
        }
    }

    fn check_free_space(&self, needed_bytes: u64) -> nix::Result<()> {
        let file_system = fstatvfs(&self.file)?;
        // A file system without a size limit reports that it has no blocks at all.
        let is_limited = file_system.blocks() != 0;
        if is_limited && available_bytes(&file_system) < needed_bytes {
            return Err(Errno::ENOSPC);
        }
        Ok(())
    }

    /// Maps a reserved `range` in this process now, which is cheaper than a fault for each page.
    pub fn populate(&self, range: Range<usize>) {
        // A kernel before 5.14 refuses, and the pages are then mapped by faults after all.
        let _ = self
            .map
            .advise_range(Advice::PopulateWrite, range.start, range.len());
    }

    /// Gives the memory behind `range` back to the system. The range must be reserved again before
    /// it is used. A file system that cannot make holes keeps the memory until the file is gone.
    pub fn release(&self, range: Range<usize>) {
        let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let start = range.start as libc::off_t;
        let len = range.len() as libc::off_t;
        let _ = retry_on_interrupt(|| fallocate(&self.file, flags, start, len));
    }

    /// The addresses of the mapping in this process.
    pub(crate) fn addresses(&self) -> Range<usize> {
        self.base()..self.base() + self.map.len()
    }

    /// The space left in the segment's file system.
    ///
    /// # Errors
    ///
    /// Fails if the file system cannot report its usage.
    pub fn free_bytes(&self) -> io::Result<u64> {
        Ok(available_bytes(&fstatvfs(&self.file)?))
    }

    /// The `T` at `offset`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if the value would be misaligned or outside the segment.
    pub fn view<T: Shared>(&self, offset: usize) -> Result<View<T>, SegmentError> {
        self.table(offset, 1).map(View)
    }

    /// The `len` items that start at `offset`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if the items would be misaligned or outside the segment.
    pub fn table<T: Shared>(&self, offset: usize, len: usize) -> Result<Table<T>, SegmentError> {
        let bytes = len
            .checked_mul(size_of::<T>())
            .ok_or(SegmentError::OutOfBounds)?;
        let first = self
            .locate::<T>(offset, bytes)
            .ok_or(SegmentError::OutOfBounds)?;
        Ok(Table {
            _map: Arc::clone(&self.map),
            first,
            len,
        })
    }

    /// Copies `source` into the segment at `offset`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if the bytes would go past the end of the segment.
    #[inline]
    pub fn write_at(&self, offset: usize, source: &[u8]) -> Result<(), SegmentError> {
        let target = self
            .locate::<u8>(offset, source.len())
            .ok_or(SegmentError::OutOfBounds)?;
        // SAFETY: `locate` checked the range, and no slice of the mapping is ever handed out.
        unsafe { copy_in(target.as_ptr(), source) };
        Ok(())
    }

    /// Fills `target` with the bytes at `offset`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if the bytes would go past the end of the segment.
    #[inline]
    pub fn read_at(&self, offset: usize, target: &mut [u8]) -> Result<(), SegmentError> {
        let source = self
            .locate::<u8>(offset, target.len())
            .ok_or(SegmentError::OutOfBounds)?;
        // SAFETY: `locate` checked the range, and no slice of the mapping is ever handed out.
        unsafe {
            source
                .as_ptr()
                .copy_to_nonoverlapping(target.as_mut_ptr(), target.len())
        };
        Ok(())
    }

    /// Appends the `len` bytes at `offset` to `target`.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if the bytes would go past the end of the segment.
    #[inline]
    pub fn append_to(
        &self,
        offset: usize,
        len: usize,
        target: &mut Vec<u8>,
    ) -> Result<(), SegmentError> {
        let source = self
            .locate::<u8>(offset, len)
            .ok_or(SegmentError::OutOfBounds)?;
        // SAFETY: `locate` checked the range.
        unsafe { copy_out(source.as_ptr(), len, target) };
        Ok(())
    }

    /// The address of the segment's first byte in this process.
    #[inline]
    pub(crate) fn base(&self) -> usize {
        self.map.as_ptr().addr()
    }

    /// Returns the address of `bytes` bytes at `offset`, if they are inside the segment and aligned
    /// for `T`. A mapping starts on a page, so an aligned offset gives an aligned address.
    #[inline]
    fn locate<T>(&self, offset: usize, bytes: usize) -> Option<NonNull<T>> {
        let is_inside = offset.checked_add(bytes)? <= self.map.len();
        if !is_inside || !offset.is_multiple_of(align_of::<T>()) {
            return None;
        }
        NonNull::new(self.map.as_mut_ptr().wrapping_add(offset).cast())
    }
}

/// The space that a process without special rights can still use in a file system.
#[allow(
    clippy::unnecessary_cast,
    reason = "the types are narrower on 32-bit targets"
)]
fn available_bytes(file_system: &Statvfs) -> u64 {
    let blocks = file_system.blocks_available() as u64;
    blocks.saturating_mul(file_system.fragment_size() as u64)
}

/// An array in a segment. The table keeps the mapping alive.
pub struct Table<T> {
    _map: Arc<MmapRaw>,
    first: NonNull<T>,
    len: usize,
}

// SAFETY: a table only lends `&T`, and `Shared` types are `Sync`.
unsafe impl<T: Shared> Send for Table<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Shared> Sync for Table<T> {}

impl<T: Shared> Table<T> {
    /// The `U` that starts at the item `index`, and may cover several items. Returns `None` if the
    /// `U` does not lie wholly within the table.
    #[inline]
    pub fn overlay<U: Shared>(&self, index: usize) -> Option<&U> {
        const { assert!(align_of::<U>() <= align_of::<T>()) };
        let item_count = size_of::<U>().div_ceil(size_of::<T>());
        let items = self.get(index..index.checked_add(item_count)?)?;
        // SAFETY: `items` covers the whole `U` and is aligned for it, and any bytes are a valid
        // value of a `Shared` type.
        Some(unsafe { &*items.as_ptr().cast::<U>() })
    }

    /// Asks the processor to start loading `items` into its cache. This never faults, and does
    /// nothing for items outside the table.
    #[inline]
    pub fn prefetch(&self, items: Range<usize>) {
        #[cfg(target_arch = "x86_64")]
        for item in self.get(items).unwrap_or_default() {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 processor has the instruction, and it accesses no memory.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(item).cast()) };
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = items;
    }
}

impl<T: Shared> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `Segment::table` checked bounds and alignment, `_map` keeps the memory mapped,
        // and a `Shared` type is valid whatever other processes write to it.
        unsafe { std::slice::from_raw_parts(self.first.as_ptr(), self.len) }
    }
}

/// One value in a segment. The view keeps the mapping alive.
pub struct View<T>(Table<T>);

impl<T: Shared> Deref for View<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: as for `Table`; `Segment::view` made a table of one item.
        unsafe { self.0.first.as_ref() }
    }
}
