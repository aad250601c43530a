//! Checking the requests that a client sends over a socket. Such a client is not trusted, and the
//! operations of its commits go into the log just as it encoded them.

use std::collections::HashMap;

use cf_emulator::log::MAX_PAYLOAD_BYTES;
use sharedq_config::Rights;

use crate::error::Error;
use crate::limits::{ENTRY_BYTES, MESSAGE_BYTES, PREFIX_BYTES, UNIT_OPERATIONS};
use crate::model::protocol::{QueueReply, QueueRequest};
use crate::model::record::{Operation, Operations, PutFlags, PutOp};
use crate::model::{CommitOutcome, MessageId, QueueName, check_length};

/// The most operations in a commit. The one beyond the client's limit is the session's own sequence
/// guard, which keeps a repeated commit from taking effect twice.
const COMMIT_OPERATIONS: usize = UNIT_OPERATIONS + 1;

/// What is known of the pieces that a client has staged for one long message.
#[derive(Clone, Copy, Default)]
struct StagedSummary {
    len: usize,
    checksum: u32,
    flags: PutFlags,
}

/// Checks one client's requests. A client stages the pieces of a long message, which means that it
/// sends them ahead of the commit. The validator tracks those pieces, to check the message's
/// checksum.
#[derive(Default)]
pub(super) struct RequestValidator {
    staged: HashMap<MessageId, StagedSummary>,
    rights: Rights,
}

impl RequestValidator {
    pub(super) fn new(rights: Rights) -> Self {
        Self {
            staged: HashMap::new(),
            rights,
        }
    }

    /// Fails if `request` is malformed, or needs a right that the client lacks.
    pub(super) fn check(&self, request: &QueueRequest<'_>) -> Result<(), Error> {
        if is_for_operators(request) && !self.rights.commands {
            return Err(Error::Denied(
                "that is an operator's request\n  \
                 help: ask the group's owner for an entry in `commands` of [access]"
                    .into(),
            ));
        }
        let is_valid = match request {
            QueueRequest::Stage {
                encoded_id,
                flags,
                bytes,
                ..
            } => self.is_valid_piece(MessageId::decode_optional(*encoded_id), *flags, bytes),
            _ => match request.operations() {
                Some(operations) => self.is_valid_commit(operations),
                None => true,
            },
        };
        if !is_valid {
            return Err(Error::Invalid(
                "the request is malformed\n  help: use the client library of this release".into(),
            ));
        }
        Ok(())
    }

    /// Notes how a request that succeeded has changed the client's staged data.
    pub(super) fn note_success(&mut self, request: &QueueRequest<'_>, reply: &QueueReply) {
        if let Some(operations) = request.operations()
            && reply.outcome() == Some(CommitOutcome::Committed)
        {
            self.forget_data_used_by(operations);
        }
        match (request, reply) {
            (QueueRequest::Stage { flags, bytes, .. }, QueueReply::Number(id)) => {
                let staged = self.staged.entry(MessageId(*id)).or_default();
                staged.len += bytes.len();
                staged.checksum = shm_layout::checksum_after(staged.checksum, bytes);
                staged.flags = *flags;
            }
            (QueueRequest::Unstage | QueueRequest::Resynchronize { .. }, _) => self.staged.clear(),
            _ => {}
        }
    }

    fn forget_data_used_by(&mut self, operations: &[u8]) {
        if self.staged.is_empty() {
            return;
        }
        for operation in Operations::of(operations) {
            if let Operation::Put(put) = operation
                && let Some(id) = put.staged_id
            {
                self.staged.remove(&id);
            }
        }
    }

    /// Whether a piece may extend the staged data `id`, or begin new data if there is no `id`.
    fn is_valid_piece(&self, id: Option<MessageId>, flags: PutFlags, bytes: &[u8]) -> bool {
        if bytes.len() > ENTRY_BYTES {
            return false;
        }
        let Some(id) = id else {
            // One commit could not use more than this.
            return self.staged.len() < UNIT_OPERATIONS;
        };
        let Some(staged) = self.staged.get(&id) else {
            return false;
        };
        staged.flags == flags && staged.len < MESSAGE_BYTES + PREFIX_BYTES
    }

    fn is_valid_commit(&self, encoded: &[u8]) -> bool {
        if encoded.len() > MAX_PAYLOAD_BYTES {
            return false;
        }
        let mut operations = Operations::of(encoded);
        for (index, operation) in operations.by_ref().enumerate() {
            if index >= COMMIT_OPERATIONS || !self.is_valid_operation(&operation) {
                return false;
            }
        }
        !operations.is_malformed()
    }

    /// Whether `operation` is one that a unit of work could hold.
    fn is_valid_operation(&self, operation: &Operation<'_>) -> bool {
        match operation {
            Operation::Put(put) => self.is_valid_put(put),
            Operation::Move { queue, .. } => usable_queue(queue).is_some(),
            Operation::StoreValue(store) => match store.charged_queue {
                Some(queue) => usable_queue(queue).is_some(),
                None => true,
            },
            Operation::Delete { .. } => true,
            _ => false,
        }
    }

    fn is_valid_put(&self, put: &PutOp<'_>) -> bool {
        let Some(queue) = usable_queue(put.queue) else {
            return false;
        };
        check_length(&queue, put.len as usize).is_ok()
            && put.head.len() <= ENTRY_BYTES
            && self.actual_checksum(put) == Some(put.checksum)
    }

    /// The checksum of the bytes that the client has sent for `put`. Returns `None` if the put
    /// names staged data that is missing, or that has other flags.
    fn actual_checksum(&self, put: &PutOp<'_>) -> Option<u32> {
        let head_checksum = shm_layout::checksum(put.head);
        let Some(id) = put.staged_id else {
            return Some(head_checksum);
        };
        let staged = self.staged.get(&id)?;
        if staged.flags != put.flags.of_body() {
            return None;
        }
        Some(shm_layout::checksum_of_both(
            head_checksum,
            staged.checksum,
            staged.len,
        ))
    }
}

/// Whether `request` needs the right to give commands.
fn is_for_operators(request: &QueueRequest<'_>) -> bool {
    matches!(
        request,
        QueueRequest::Checkpoint
            | QueueRequest::SystemCheckpoint
            | QueueRequest::ResolveHeld { .. }
            | QueueRequest::FailHeld
            | QueueRequest::Postpone(_)
    )
}

/// The queue that `name` stands for, if the name is valid and a client may put messages there.
fn usable_queue(name: &[u8]) -> Option<QueueName> {
    let queue = QueueName::parse(name)?;
    queue.ensure_not_staging().ok()?;
    Some(queue)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::{Acknowledge, PutSettings, ReadRequest, ReadSource, UnitOfWork};

    /// Whether `operations` are accepted, which must not depend on the kind of commit.
    fn is_accepted(operations: &[u8]) -> bool {
        let acknowledge = Acknowledge::WhenDurable;
        let requests = [
            QueueRequest::Commit {
                operations: operations.into(),
                acknowledge,
            },
            QueueRequest::CommitLater {
                operations: operations.into(),
            },
            QueueRequest::CommitAndRead {
                operations: operations.into(),
                acknowledge,
                read: ReadRequest {
                    source: ReadSource::Interests,
                    count: 1,
                    wait: Duration::ZERO,
                },
            },
        ];
        let verdicts = requests.map(|request| RequestValidator::default().check(&request).is_ok());
        assert_eq!(verdicts, [verdicts[0]; 3]);
        verdicts[0]
    }

    fn encoded_put() -> Vec<u8> {
        let queue = QueueName::plain("jobs").unwrap();
        let mut unit = UnitOfWork::default();
        unit.put(&queue, b"the body", PutSettings::default())
            .unwrap();
        unit.operations
    }

    fn put_with_byte(offset: usize, byte: u8) -> Vec<u8> {
        let mut operations = encoded_put();
        operations[offset] = byte;
        operations
    }

    #[test]
    fn a_whole_unit_is_accepted_and_no_part_of_it_is() {
        let operations = encoded_put();
        assert!(is_accepted(&operations));
        for len in 1..operations.len() {
            assert!(!is_accepted(&operations[..len]), "the first {len} bytes");
        }
    }

    #[test]
    fn a_unit_that_the_client_library_could_not_make_is_refused() {
        assert!(!is_accepted(&put_with_byte(0, 0x0C)), "a purge");
        assert!(!is_accepted(&put_with_byte(40, 1)), "data never staged");
        assert!(!is_accepted(&put_with_byte(48, 0x21)), "a staging queue");
        assert!(!is_accepted(&put_with_byte(49, 0x1B)), "a bad name");
        assert!(!is_accepted(&put_with_byte(53, b'T')), "a wrong checksum");
    }
}
