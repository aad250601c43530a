//! Saving the contents of shared memory that an earlier release left, in version 4 or 5 of the
//! layout.
//!
//! Such a segment of shared memory remains if sharedq's processes were killed and sharedq was then
//! upgraded. Two things exist only in the segment: the log records that were not flushed, and the
//! nonrecoverable messages, whose bytes are not logged.
//!
//! The offsets below describe layouts that have been released, so they never change, whatever
//! becomes of the current layout.
//!
//! The segment keeps each message's control record in a *block*, and its bytes in a chain of
//! *elements*. The *store* is the folder on disk that has the log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::nonrecoverable::{self, MessageToCarry};
use crate::disk::DiskFile;
use crate::error::Error;
use crate::log::LogFile;
use crate::log::frame::RecordRun;
use crate::store::Store;

/// The offsets in the segment that differ between the old layouts.
#[derive(Clone, Copy)]
pub(super) struct OldLayout {
    log_bytes: u64,
    max_units: u64,
    salt: u64,
    settings_checksum: u64,
    latch: u64,
    log_tail: u64,
    blocks_high_water: u64,
    log_flushed: u64,
}

impl OldLayout {
    /// The layout with this version, if it is one that a release has used.
    pub(super) fn of_version(version: u64) -> Option<Self> {
        match version {
            4 => Some(Self {
                log_bytes: 48,
                max_units: 96,
                salt: 108,
                settings_checksum: 112,
                latch: 192,
                log_tail: 208,
                blocks_high_water: 240,
                log_flushed: 392,
            }),
            5 => Some(Self {
                log_bytes: 56,
                max_units: 104,
                salt: 116,
                settings_checksum: 120,
                latch: 256,
                log_tail: 272,
                blocks_high_water: 304,
                log_flushed: 448,
            }),
            _ => None,
        }
    }
}

// The offsets in the segment that are the same in both.
const SETTINGS: u64 = 16;
const EPOCH: u64 = 40;
const STATE: u64 = 128;
const LOG_BUFFER: u64 = 3_854_336;

// Offsets in a block that holds an entry, which is the control record of a message.
const KIND: u64 = 0;
const FIRST_ELEMENT: u64 = 24;
const OWN_LEN: u64 = 32;
const REMAINDER: u64 = 40;
const FLAGS: u64 = 56;
const ID: u64 = 64;
const INLINE_BYTES: u64 = 104;

// Sizes.
const PAGE_BYTES: u64 = 4096;
const BLOCK_BYTES: u64 = 128;
const NEXT_ELEMENT_BYTES: u64 = 4;
const ELEMENT_BYTES: u64 = 512;
const SPARE_BLOCKS: u64 = 8192;
const MAX_MESSAGE_BYTES: u64 = 16 << 20;

// Values of the fields above.
const STATE_LOST: u32 = 4;
const KIND_ENTRY: u32 = 0x454e_5452;
const FLAG_NONRECOVERABLE: u32 = 1;

/// How long a client of the old release gets to finish a change. A dead client never finishes.
const LATCH_TIMEOUT: Duration = Duration::from_secs(1);
const LATCH_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Writes the segment's unflushed records to the log, and its nonrecoverable messages to the file
/// from which the next load takes them. It does nothing if a newer structure has taken over the
/// log.
pub(super) fn save_contents(store: &Store, layout: OldLayout) -> Result<(), Error> {
    let path = store.segment_path().unwrap_or_default();
    let unreadable = Error::io("read", &path);
    let segment = OldSegment::open(&path, layout).map_err(&unreadable)?;
    if !segment.owns_log_of(store).map_err(&unreadable)? {
        return Ok(());
    }
    segment.stop_changes().map_err(&unreadable)?;
    segment
        .flush_log(store)
        .map_err(Error::io("write the log in", &store.log_folder()))?;
    let areas = segment.areas().map_err(&unreadable)?;
    let entries = segment
        .nonrecoverable_entries(&areas)
        .map_err(&unreadable)?;
    if entries.is_empty() {
        return Ok(());
    }
    // A message that cannot be read is left out.
    let read_message = |entry: &u64| segment.read_message(&areas, *entry).ok();
    nonrecoverable::save(store, || entries.iter().filter_map(read_message))
}

/// A segment of an old layout. It is read with system calls, so a bad offset gives an error.
struct OldSegment {
    file: File,
    layout: OldLayout,
}

/// The offsets of the areas that follow the log buffer.
struct OldAreas {
    blocks: u64,
    /// The words that point from each element to the next.
    next_elements: u64,
    elements: u64,
}

impl OldAreas {
    fn block(&self, number: u32) -> u64 {
        self.blocks + u64::from(number) * BLOCK_BYTES
    }

    fn next_element(&self, number: u32) -> u64 {
        self.next_elements + u64::from(number) * NEXT_ELEMENT_BYTES
    }

    fn element(&self, number: u32) -> u64 {
        self.elements + u64::from(number) * ELEMENT_BYTES
    }
}

impl OldSegment {
    fn open(path: &Path, layout: OldLayout) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Self { file, layout })
    }

    fn bytes_at(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn u32_at(&self, offset: u64) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(u32::from_ne_bytes(bytes))
    }

    fn u64_at(&self, offset: u64) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(u64::from_ne_bytes(bytes))
    }

    /// Reads the number of a block or an element. Zero stands for none.
    fn pointer_at(&self, offset: u64) -> io::Result<Option<u32>> {
        let number = self.u32_at(offset)?;
        Ok((number != 0).then_some(number))
    }

    /// Whether the settings are intact, and name the structure that may write the store's log.
    fn owns_log_of(&self, store: &Store) -> io::Result<bool> {
        let settings = self.bytes_at(SETTINGS, self.layout.settings_checksum - SETTINGS)?;
        if self.u32_at(self.layout.settings_checksum)? != shm_layout::checksum(&settings) {
            return Ok(false);
        }
        Ok(self.u32_at(self.layout.salt)? == store.salt() && self.u64_at(EPOCH)? == store.epoch())
    }

    /// Gives the structure up, and waits for the latch, its one lock, to be free. Clients of the
    /// old release may still be running.
    fn stop_changes(&self) -> io::Result<()> {
        self.file.write_all_at(&STATE_LOST.to_ne_bytes(), STATE)?;
        let start = Instant::now();
        while self.u32_at(self.layout.latch)? != 0 && start.elapsed() < LATCH_TIMEOUT {
            std::thread::sleep(LATCH_POLL_INTERVAL);
        }
        Ok(())
    }

    /// Copies the unflushed records from the log buffer to the log's files, a file at a time.
    fn flush_log(&self, store: &Store) -> io::Result<()> {
        let epoch = self.u64_at(EPOCH)?;
        let file_bytes = self.u64_at(self.layout.log_bytes)?;
        let tail = self.u64_at(self.layout.log_tail)?;
        let buffer = self.bytes_at(LOG_BUFFER, file_bytes)?;
        let mut position = self.u64_at(self.layout.log_flushed)?;
        while position < tail {
            // A record has the same offset in the buffer as in its file.
            let offset = position % file_bytes;
            let start = position - offset;
            let file_end = start.saturating_add(file_bytes);
            let unflushed = &buffer[offset as usize..];
            let starts = position..tail.min(file_end);
            let Some(records) = RecordRun::parse(unflushed, starts, file_end, store.salt()) else {
                return Err(io::Error::other("the old log buffer is damaged"));
            };
            let file = DiskFile::open(&LogFile { epoch, start }.path(store))?;
            file.write_at(offset, records.bytes)?;
            file.sync()?;
            position = records.next_position;
        }
        Ok(())
    }

    fn areas(&self) -> io::Result<OldAreas> {
        let units = u64::from(self.u32_at(self.layout.max_units)?) + 1;
        let blocks = page_after(LOG_BUFFER, self.u64_at(self.layout.log_bytes)?);
        let next_elements = page_after(blocks, (units + SPARE_BLOCKS) * BLOCK_BYTES);
        let elements = page_after(next_elements, units * NEXT_ELEMENT_BYTES);
        Ok(OldAreas {
            blocks,
            next_elements,
            elements,
        })
    }

    /// The offsets of the entries of nonrecoverable messages.
    fn nonrecoverable_entries(&self, areas: &OldAreas) -> io::Result<Vec<u64>> {
        let mut entries = Vec::new();
        for number in 1..=self.u32_at(self.layout.blocks_high_water)? {
            let block = areas.block(number);
            if self.u32_at(block + FLAGS)? & FLAG_NONRECOVERABLE != 0
                && self.u32_at(block + KIND)? == KIND_ENTRY
            {
                entries.push(block);
            }
        }
        Ok(entries)
    }

    /// Reads the message of the entry at the offset `entry`. A long message continues in a second
    /// entry. The load checks the result against the log.
    fn read_message(&self, areas: &OldAreas, entry: u64) -> io::Result<MessageToCarry> {
        let mut bytes = self.read_entry_bytes(areas, entry)?;
        if let Some(remainder) = self.pointer_at(entry + REMAINDER)? {
            bytes.extend(self.read_entry_bytes(areas, areas.block(remainder))?);
        }
        let id = self.u64_at(entry + ID)?;
        Ok(MessageToCarry { id, bytes })
    }

    /// Reads the bytes that one entry holds, in its own block or in a chain of elements.
    fn read_entry_bytes(&self, areas: &OldAreas, entry: u64) -> io::Result<Vec<u8>> {
        let mut bytes_left = u64::from(self.u32_at(entry + OWN_LEN)?).min(MAX_MESSAGE_BYTES);
        let Some(mut element) = self.pointer_at(entry + FIRST_ELEMENT)? else {
            return self.bytes_at(entry + INLINE_BYTES, bytes_left);
        };
        let mut bytes = Vec::new();
        while bytes_left > 0 {
            let len = bytes_left.min(ELEMENT_BYTES);
            bytes.extend(self.bytes_at(areas.element(element), len)?);
            element = self.u32_at(areas.next_element(element))?;
            bytes_left -= len;
        }
        Ok(bytes)
    }
}

/// The start of the first page after an area of `len` bytes at `start`.
fn page_after(start: u64, len: u64) -> u64 {
    (start + len).next_multiple_of(PAGE_BYTES)
}
