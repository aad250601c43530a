//! Writing an image of the queues to a checkpoint file (IBM: a structure recovery data set).
//!
//! The file starts and ends with a record that holds the checkpoint's log position, so a reader can
//! tell that the file is complete. The records between them hold the operations that rebuild the
//! image.
//!
//! An image is the messages and stored values that result from replaying the log. The *store* is
//! the folder that holds the log and the checkpoints.

use std::io;

use cf_emulator::disk::{self, DiskFile};
use cf_emulator::log::frame::{Record, RecordKind, payload_checksum};
use cf_emulator::{Error, Store};
use sharedq_group::now_ms;

use super::data_set::DATA_SET_NAMES;
use super::image::QueueImage;
use super::image_runs::ImageRun;
use crate::error::FacilityResult;
use crate::model::LogPosition;
use crate::model::record::{Operation, PutFlags, StoreValueOp};

/// A record is ended once it has this many bytes.
const RECORD_BYTES: usize = 256 << 10;

/// The file is flushed after each this many bytes, so that no commit's flush has to wait behind a
/// long flush of the checkpoint.
const FLUSH_BYTES: u64 = 4 << 20;

/// No operation in a checkpoint takes more bytes than this, besides the bytes of a message.
const OPERATION_BYTES: u64 = 160;

/// The first and the last record of a file.
const POSITION_RECORDS: usize = 2;

/// An upper bound on the size of a file that holds `image`.
pub(super) fn max_data_set_bytes(image: &QueueImage<'_>) -> u64 {
    let mut bytes = 0;
    for message in image.recoverable_messages() {
        bytes += u64::from(message.metadata.len);
    }
    for piece in image.staged.values().flatten() {
        bytes += piece.len() as u64 + OPERATION_BYTES;
    }
    let operations = image.messages().count()
        + image.live_runs().count()
        + image.values.len()
        + image.readers.len()
        + POSITION_RECORDS;
    bytes + operations as u64 * OPERATION_BYTES
}

/// Replaces the checkpoint file `name` with `image`, which shows the queues as of `position`. The
/// old file stays until the new file is complete.
pub(super) fn write_data_set(
    store: &Store,
    name: &str,
    image: &QueueImage<'_>,
    position: LogPosition,
) -> FacilityResult<()> {
    let path = store.path(name);
    let draft_path = store.path("checkpoint.draft");
    let installed = disk::install(&path, &draft_path, |file: &DiskFile| {
        let mut writer = DataSetWriter {
            file,
            salt: store.salt(),
            offset: 0,
            flushed_offset: 0,
            payload: Vec::new(),
        };
        writer.write_position(position)?;
        writer.write_image(image)?;
        writer.write_position(position)
    });
    installed.map_err(Error::io("write the checkpoint", &path))
}

/// Replaces both checkpoint files with `image`, so that no log before `position` is needed.
pub(super) fn write_both_data_sets(
    store: &Store,
    image: &QueueImage<'_>,
    position: LogPosition,
) -> FacilityResult<()> {
    for name in DATA_SET_NAMES {
        write_data_set(store, name, image, position)?;
    }
    Ok(())
}

/// Collects operations into records, and appends the records to a file.
struct DataSetWriter<'a> {
    file: &'a DiskFile,
    /// The number with which each of the store's checksums starts.
    salt: u32,
    /// Where the next record goes.
    offset: u64,
    flushed_offset: u64,
    /// The contents of the record that is being collected.
    payload: Vec<u8>,
}

impl DataSetWriter<'_> {
    fn write_position(&mut self, position: LogPosition) -> io::Result<()> {
        assert!(self.payload.is_empty(), "a position has its own record");
        self.payload
            .extend_from_slice(&position.get().to_le_bytes());
        self.end_record(RecordKind::Start)
    }

    fn write_image(&mut self, image: &QueueImage<'_>) -> io::Result<()> {
        let now = now_ms();
        let mut scratch = Vec::new();
        // A recovery is fastest if the messages come in the order of their ids.
        let mut messages: Vec<_> = image.messages().collect();
        messages.sort_by_key(|message| message.id());
        for message in messages {
            self.add(Operation::Restore {
                metadata: message.metadata,
                state: message.state,
                queue: message.queue,
                body: message.body(&mut scratch),
            })?;
        }
        for ImageRun { queue, run } in image.live_runs() {
            self.add(Operation::Spill {
                queue,
                run,
                is_joined: false,
                ids: &[],
            })?;
        }
        for (&id, pieces) in &image.staged {
            for bytes in pieces {
                self.add(Operation::Stage {
                    id: Some(id),
                    flags: PutFlags::default(),
                    bytes,
                })?;
            }
        }
        for stored in image.unexpired_values(now) {
            self.add(Operation::StoreValue(StoreValueOp {
                key: stored.key,
                // A recovery ignores this field.
                refuse_from: stored.value,
                value: stored.value,
                expires_ms: Some(stored.expires_ms),
                charged_queue: stored.charged_queue,
            }))?;
        }
        for &reader in image.readers.values() {
            self.add(Operation::ReaderTerms(reader))?;
        }
        self.end_record(RecordKind::Data)
    }

    fn add(&mut self, operation: Operation<'_>) -> io::Result<()> {
        operation.write_to(&mut self.payload);
        if self.payload.len() >= RECORD_BYTES {
            self.end_record(RecordKind::Data)?;
        }
        Ok(())
    }

    /// Appends what has been collected as one record.
    fn end_record(&mut self, kind: RecordKind) -> io::Result<()> {
        let record = Record::plain(kind, self.offset, &self.payload);
        let header = record.header(payload_checksum(self.salt, record.payload));
        self.file.write_at(self.offset, &header)?;
        self.file
            .write_at(self.offset + header.len() as u64, record.payload)?;
        self.offset = record.end();
        self.payload.clear();
        if self.offset - self.flushed_offset >= FLUSH_BYTES {
            self.flushed_offset = self.offset;
            self.file.sync()?;
        }
        Ok(())
    }
}
