//! The entry point of the fuzz target `records`, which replays arbitrary log records.

use cf_emulator::log::Strictness;
use cf_emulator::log::frame::Record;

use super::image::QueueImage;
use super::image_messages::ImageMessage;
use crate::model::MessageId;
use crate::model::record::Operations;

/// Applies records to an image of the queues, both as a recovery would, which stops at damage, and
/// as a salvage would, which skips it.
///
/// # Panics
///
/// If a rule of the image is broken.
pub fn replay_records(records: &[Record<'_>]) {
    let mut strict = QueueImage::default();
    let mut salvaged = QueueImage::default();
    let mut has_failed = false;
    for &record in records {
        check_operations_read_back(record.payload);
        salvaged
            .apply_record(record, Strictness::Salvage)
            .expect("a salvage accepts every record");
        if !has_failed {
            has_failed = strict.apply_record(record, Strictness::Strict).is_err();
        }
        assert_eq!(
            has_failed,
            salvaged.skipped != 0,
            "only a salvage passes over anything"
        );
    }
    check_messages(&mut salvaged);
}

/// Each operation that can be decoded must be the same after it is encoded and decoded again.
fn check_operations_read_back(payload: &[u8]) {
    for operation in Operations::of(payload) {
        let mut written = Vec::new();
        operation.write_to(&mut written);
        assert_eq!(Operations::of(&written).collect::<Vec<_>>(), [operation]);
    }
}

/// Each message must have all its bytes, and must be found under an id of its own.
fn check_messages(image: &mut QueueImage<'_>) {
    let mut scratch = Vec::new();
    for message in image.recoverable_messages() {
        let body = message.body(&mut scratch);
        assert_eq!(body.len(), message.metadata.len as usize);
    }
    let mut ids: Vec<MessageId> = image.messages().map(ImageMessage::id).collect();
    ids.sort();
    assert!(
        ids.is_sorted_by(|earlier, later| earlier < later),
        "no two messages share an id"
    );
    for id in ids {
        assert_eq!(image.find(id).map(|message| message.id()), Some(id));
    }
}
