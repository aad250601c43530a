//! The entry point of the fuzz target `svc_requests`, which sends arbitrary bytes to the code that
//! checks a client's requests.

use super::validator::RequestValidator;
use crate::model::protocol::{QueueConnectRequest, QueueReply, QueueRequest};
use crate::model::record::{Operation, Operations};
use crate::model::{CommitOutcome, MessageId, QueueName};

/// Decodes and checks one client's messages, as if the server carried out all that are accepted.
///
/// # Panics
///
/// If a request is accepted that must not reach the log.
pub fn validate_requests<'a>(messages: impl Iterator<Item = &'a [u8]>) {
    let mut validator = RequestValidator::default();
    for (unused_id, message) in (1..).map(MessageId).zip(messages) {
        // Any message may be a connection's first. Failing to decode is a correct result.
        let _ = irc_xm::decode::<QueueConnectRequest>(message);
        let Ok(mut request) = irc_xm::decode::<QueueRequest<'_>>(message) else {
            continue;
        };
        check_request_reads_back(&request);
        if validator.check(&request).is_err() {
            correct_checksums(&mut request);
        }
        if validator.check(&request).is_err() {
            continue;
        }
        let reply = match &request {
            _ if let Some(operations) = request.operations() => {
                check_unit_may_be_logged(operations);
                QueueReply::Outcome(CommitOutcome::Committed)
            }
            QueueRequest::Stage { encoded_id, .. } => {
                let id = MessageId::decode_optional(*encoded_id).unwrap_or(unused_id);
                QueueReply::Number(id.get())
            }
            _ => QueueReply::DONE,
        };
        validator.note_success(&request, &reply);
    }
}

fn check_request_reads_back(request: &QueueRequest<'_>) {
    let encoded = irc_xm::encode(request).expect("a decoded request can be encoded");
    let decoded: QueueRequest<'_> =
        irc_xm::decode(&encoded).expect("an encoded request can be decoded");
    assert_eq!(format!("{decoded:?}"), format!("{request:?}"));
}

/// Gives each put without staged data (pieces sent ahead) its right checksum, which a fuzzer would
/// rarely find.
fn correct_checksums(request: &mut QueueRequest<'_>) {
    let (QueueRequest::Commit { operations, .. }
    | QueueRequest::CommitAndRead { operations, .. }
    | QueueRequest::CommitLater { operations }) = request
    else {
        return;
    };
    let mut corrected = Vec::new();
    for mut operation in Operations::of(operations) {
        if let Operation::Put(put) = &mut operation
            && put.staged_id.is_none()
        {
            put.checksum = shm_layout::checksum(put.head);
        }
        operation.write_to(&mut corrected);
    }
    *operations = corrected.into();
}

/// A unit, which is one commit, may hold only the operations of a client, and only queue names that
/// are safe to print.
fn check_unit_may_be_logged(unit: &[u8]) {
    let mut operations = Operations::of(unit);
    for operation in operations.by_ref() {
        let queue = match operation {
            Operation::Put(put) => put.queue,
            Operation::Move { queue, .. } => queue,
            Operation::Delete { .. } | Operation::StoreValue(_) => continue,
            _ => panic!("a client has got {operation:?} past the validator"),
        };
        let name = QueueName::from_logged(queue);
        assert_eq!(
            name.as_bytes(),
            queue,
            "the log and the structure have the same name"
        );
        assert!(!name.as_str().contains(char::is_control), "{name}");
    }
    assert!(!operations.is_malformed());
}
