//! The header and checksum around every stored record, in the log and in checkpoints.
//!
//! A header names the position at which its record belongs. Log files are reused without being
//! erased, and this is how a reader tells a current record from a leftover one.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::profile::NO_SYSTEM;

/// The size of a record's header. The payload follows it.
pub const HEADER_BYTES: usize = size_of::<StoredRecordHeader>();

/// Every payload's length is a multiple of this, and so is every position.
pub const ALIGNMENT: usize = 8;

/// No real log reaches this position, so a higher one is a sign of damage. Rejecting such positions
/// also keeps sums of positions from overflowing.
pub(super) const MAX_POSITION: u64 = u64::MAX / 2;

/// What a record is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// The payload belongs to the queue server.
    Data = 1,
    /// The rest of this log file is unused.
    Padding = 2,
    /// The first record after a restart. Its payload is the position at which the earlier log ends.
    Start = 3,
}

impl RecordKind {
    #[inline]
    fn from_code(code: u32) -> Option<Self> {
        [Self::Data, Self::Padding, Self::Start]
            .into_iter()
            .find(|&kind| kind as u32 == code)
    }
}

/// A header as it is stored. [`Record`] explains the fields.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredRecordHeader {
    /// The CRC32C of the payload and then the rest of this header, started from the salt, a random
    /// secret that is kept with the log. The payload comes first so that it can be summed before
    /// the queues are locked.
    checksum: U32,
    payload_len: U32,
    position: U64,
    unflushed: U32,
    kind: U32,
    system: [u8; 8],
}

impl StoredRecordHeader {
    /// The checksum of the whole record, given that of its payload.
    #[inline]
    fn record_checksum(&self, payload_checksum: u32) -> u32 {
        let fields_after_checksum = &self.as_bytes()[size_of::<U32>()..];
        shm_layout::checksum_after(payload_checksum, fields_after_checksum)
    }
}

/// A record, with what its header says.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// What the record is for.
    pub kind: RecordKind,
    /// Where the record's header starts.
    pub position: u64,
    /// How many bytes of the log before the record were not yet on disk when it was made. A power
    /// loss can tear only those bytes, so any damage before them is real corruption.
    pub unflushed: u32,
    /// The name of the system (the transaction manager) or server that made the record, padded with
    /// blanks.
    pub system: [u8; 8],
    /// The record's contents.
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    /// A record with nothing unflushed before it, made by no particular system.
    pub fn plain(kind: RecordKind, position: u64, payload: &'a [u8]) -> Self {
        Self {
            kind,
            position,
            unflushed: 0,
            system: NO_SYSTEM,
            payload,
        }
    }

    /// The record that `bytes` starts with, if it is intact and was made for `position`.
    #[inline]
    pub fn parse(bytes: &'a [u8], position: u64, salt: u32) -> Option<Self> {
        let (header, rest) = StoredRecordHeader::ref_from_prefix(bytes).ok()?;
        if header.position.get() != position {
            return None;
        }
        let payload = rest.get(..header.payload_len.get() as usize)?;
        let kind = RecordKind::from_code(header.kind.get())?;
        if header.checksum.get() != header.record_checksum(payload_checksum(salt, payload)) {
            return None;
        }
        Some(Self {
            kind,
            position,
            unflushed: header.unflushed.get(),
            system: header.system,
            payload,
        })
    }

    /// The header to store before the payload, given the payload's [`payload_checksum`].
    #[inline]
    pub fn header(&self, payload_checksum: u32) -> [u8; HEADER_BYTES] {
        let mut header = StoredRecordHeader {
            checksum: 0.into(),
            payload_len: (self.payload.len() as u32).into(),
            position: self.position.into(),
            unflushed: self.unflushed.into(),
            kind: (self.kind as u32).into(),
            system: self.system,
        };
        header.checksum = header.record_checksum(payload_checksum).into();
        zerocopy::transmute!(header)
    }

    /// The header and the payload together.
    pub fn to_bytes(&self, salt: u32) -> Vec<u8> {
        let header = self.header(payload_checksum(salt, self.payload));
        [header.as_slice(), self.payload].concat()
    }

    /// The position just after the record.
    #[inline]
    pub fn end(&self) -> u64 {
        self.position + (HEADER_BYTES + self.payload.len()) as u64
    }

    /// The position up to which the log was on disk when the record was made.
    pub(super) fn flushed_when_made(&self) -> u64 {
        self.position.saturating_sub(self.unflushed.into())
    }

    /// The position of the next record of the log, if this record's file ends at `file_end`. No
    /// record spans two files.
    #[inline]
    pub(super) fn next_position(&self, file_end: u64) -> u64 {
        let has_room_for_header = self.end() + HEADER_BYTES as u64 <= file_end;
        if self.kind != RecordKind::Padding && has_room_for_header {
            self.end()
        } else {
            file_end
        }
    }
}

/// Intact records that follow one another in one log file.
pub(crate) struct RecordRun<'a> {
    /// The records, with their headers.
    pub(crate) bytes: &'a [u8],
    /// The position of the record after them.
    pub(crate) next_position: u64,
}

impl<'a> RecordRun<'a> {
    /// Finds the intact records at the front of `bytes`, which is a copy of the log from
    /// `starts.start` up to at most `file_end`. Only records that start within `starts` are taken.
    /// Returns `None` if there is no such record.
    pub(crate) fn parse(
        bytes: &'a [u8],
        starts: Range<u64>,
        file_end: u64,
        salt: u32,
    ) -> Option<Self> {
        let offset_of = |position: u64| (position - starts.start) as usize;
        let mut position = starts.start;
        let mut len = 0;
        while position < starts.end
            && let Some(rest) = bytes.get(offset_of(position)..)
            && let Some(record) = Record::parse(rest, position, salt)
        {
            len = offset_of(record.end());
            position = record.next_position(file_end);
        }
        if len == 0 {
            return None;
        }
        Some(Self {
            bytes: &bytes[..len],
            next_position: position,
        })
    }
}

/// The part of a record's checksum that does not depend on its position.
#[inline]
pub fn payload_checksum(salt: u32, payload: &[u8]) -> u32 {
    shm_layout::checksum_after(salt, payload)
}

/// Whether `bytes` starts with a header that names `position`, intact or not. The records that a
/// reused file still has from its earlier use all name earlier positions.
#[inline]
pub fn has_header_for(bytes: &[u8], position: u64) -> bool {
    StoredRecordHeader::ref_from_prefix(bytes)
        .is_ok_and(|(header, _)| header.position.get() == position)
}

/// The length of the record that `bytes` starts with, as its header gives it. Nothing is checked.
pub fn stated_len(bytes: &[u8]) -> Option<usize> {
    let (header, _) = StoredRecordHeader::ref_from_prefix(bytes).ok()?;
    Some(HEADER_BYTES + header.payload_len.get() as usize)
}
