//! Staging: storing the later part of a long message, piece by piece, before the commit that puts
//! the message. No single step then keeps the shared memory locked for long.

use cf_emulator::{Change, ConnectorId, Purpose};

use super::apply::apply_and_log;
use super::entries::{collect_all, find_staged, id_of};
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::model::record::{Operation, PutFlags, operation_position};
use crate::model::{LogPosition, MessageId};

impl Engine {
    /// Adds a piece to the staged data `id`, or begins new staged data if there is no `id`. Returns
    /// the id of the data.
    ///
    /// `is_consuming` tells whether the commit that puts the message also consumes messages. Such a
    /// commit may use room that is closed to a mere producer.
    pub(super) fn stage(
        &mut self,
        id: Option<MessageId>,
        flags: PutFlags,
        bytes: &[u8],
        is_consuming: bool,
    ) -> Result<MessageId, Error> {
        if bytes.is_empty() {
            return Err(not_staged_error());
        }
        let logged_bytes = if flags.is_recoverable() { bytes } else { &[] };
        let operation = Operation::Stage {
            id,
            flags,
            bytes: logged_bytes,
        };
        self.record.clear();
        operation.write_to(&mut self.record);
        let record_len = self.record.len();
        let payload = self.connector.structure().payload(&self.record);
        let purpose = if is_consuming {
            Purpose::Forward
        } else {
            Purpose::Produce
        };
        let staged_id = self.connector.apply(|change| {
            let entry = if let Some(id) = id {
                let Some(entry) = find_staged(change, id)? else {
                    return Ok(None);
                };
                change.extend(entry, bytes)?;
                entry
            } else {
                let record_position = LogPosition(change.next_position(record_len));
                let new_id = MessageId::created_at(operation_position(record_position, 0));
                change.begin_staging(new_id.get(), bytes)?
            };
            change.check_room(purpose)?;
            change.append(payload, purpose)?;
            Ok(Some(id_of(entry)))
        })?;
        staged_id.ok_or_else(not_staged_error)
    }

    /// Discards all that this connection has staged.
    pub(super) fn unstage(&mut self) -> Result<(), Error> {
        self.connector
            .apply(|change| discard_staged(change, change.connector_id(), &mut self.record))?;
        Ok(())
    }
}

/// Discards all that `owner` has staged. `record` is a buffer for the log record.
pub(super) fn discard_staged(
    change: &mut Change<'_>,
    owner: ConnectorId,
    record: &mut Vec<u8>,
) -> FacilityResult<()> {
    let staged = collect_all(change.staged_by(owner))?;
    apply_and_log(change, &staged, record, Purpose::Consume, |entry| {
        Operation::Unstage { id: id_of(entry) }
    })?;
    Ok(())
}

/// The error for a piece or a put that does not match what has been staged.
pub(super) fn not_staged_error() -> Error {
    Error::Invalid(
        "a message's staged pieces are missing or do not fit\n  help: put it again".into(),
    )
}
