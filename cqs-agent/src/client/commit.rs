//! The client's side of a commit: sending the long messages ahead, sending the commit, and keeping
//! track of whether an interrupted attempt may have taken effect.
//!
//! A commit whose answer could be lost ends in the session's sequence guard, a stored number that
//! refuses a second commit with the same sequence number. Repeating the commit is therefore safe.
//!
//! A *unit* here is the changes of one commit. To *stage* a long message is to send its later part,
//! the *remainder*, ahead of the commit.

use std::borrow::Cow;

use super::connection::QueueConnection;
use crate::error::Error;
use crate::limits::ENTRY_BYTES;
use crate::model::protocol::QueueRequest;
use crate::model::record::{Operation, Operations, StoreValueOp, set_staged_id};
use crate::model::{Acknowledge, CommitOutcome, MessageId, UnitOfWork};

/// The state of one commit, over all the attempts that it takes.
pub(super) struct CommitAttempts<F> {
    acknowledge: Acknowledge,
    /// Makes the request that carries the encoded operations.
    send_operations: F,
    /// Whether an attempt may have taken effect without the client learning of it.
    pub(super) is_in_doubt: bool,
}

impl<F> CommitAttempts<F>
where
    F: FnMut(&mut QueueConnection, &[u8]) -> Result<CommitOutcome, Error>,
{
    #[inline]
    pub(super) fn new(acknowledge: Acknowledge, send_operations: F) -> Self {
        Self {
            acknowledge,
            send_operations,
            is_in_doubt: false,
        }
    }

    /// Makes one attempt to commit `unit`.
    #[inline]
    pub(super) fn attempt(
        &mut self,
        connection: &mut QueueConnection,
        unit: &mut UnitOfWork,
    ) -> Result<CommitOutcome, Error> {
        if unit.remainders.is_empty() {
            self.send(connection, &unit.operations)
        } else {
            self.attempt_with_long_messages(connection, unit)
        }
    }

    /// Sends the commit itself, and notes what its result proves.
    #[inline]
    fn send(
        &mut self,
        connection: &mut QueueConnection,
        operations: &[u8],
    ) -> Result<CommitOutcome, Error> {
        let can_lose_answers = connection.can_lose_answers();
        connection.was_unsent = false;
        let result = (self.send_operations)(connection, operations);
        match &result {
            Ok(_) => {}
            // The sequence guard is checked before locks and room, so these errors prove that no
            // earlier attempt took effect.
            Err(Error::LockLost { .. } | Error::Full(_)) => self.is_in_doubt = false,
            Err(_) if connection.was_unsent => {}
            Err(Error::Interrupted) => self.is_in_doubt |= can_lose_answers,
            // Any other error is the answer itself, unless it came from a failure of the socket.
            Err(_) => self.is_in_doubt |= !connection.is_established(),
        }
        result
    }

    #[cold]
    fn attempt_with_long_messages(
        &mut self,
        connection: &mut QueueConnection,
        unit: &mut UnitOfWork,
    ) -> Result<CommitOutcome, Error> {
        let result = self.stage_and_send(connection, unit);
        if !matches!(
            result,
            Ok(CommitOutcome::Committed) | Err(Error::Interrupted)
        ) {
            // If this fails, the staged data goes at the next resynchronization or disconnect.
            let _ = connection.request::<()>(&QueueRequest::Unstage);
        }
        result
    }

    fn stage_and_send(
        &mut self,
        connection: &mut QueueConnection,
        unit: &mut UnitOfWork,
    ) -> Result<CommitOutcome, Error> {
        // If an earlier attempt took effect, there may be no room to stage its messages a second
        // time. So the doubt is settled first, by a small commit that only tests the guard.
        if self.is_in_doubt
            && let Some(probe) = guard_probe(unit)
        {
            match connection.commit(&probe, self.acknowledge) {
                // The guard is checked before room, so `Full` also proves that the guard let the
                // probe pass, and that the earlier attempt did nothing.
                Ok(CommitOutcome::Committed) | Err(Error::Full(_)) => self.is_in_doubt = false,
                duplicate_or_error => return duplicate_or_error,
            }
        }
        stage_remainders(connection, unit)?;
        self.send(connection, &unit.operations)
    }
}

/// Encodes a commit that is refused as a duplicate if and only if `unit` has been committed.
/// Returns `None` if `unit` does not end in a sequence guard.
fn guard_probe(unit: &UnitOfWork) -> Option<Vec<u8>> {
    let Operation::StoreValue(guard) = Operations::of(&unit.operations).last()? else {
        return None;
    };
    let probe = Operation::StoreValue(StoreValueOp {
        // The stored number stays below the unit's own, so that the unit can still commit.
        value: guard.refuse_from - 1,
        charged_queue: None,
        ..guard
    });
    let mut encoded = Vec::new();
    probe.write_to(&mut encoded);
    Some(encoded)
}

/// Sends the later part of each long message in pieces, and points the message's put at those
/// pieces.
fn stage_remainders(connection: &mut QueueConnection, unit: &mut UnitOfWork) -> Result<(), Error> {
    let is_consuming = !unit.consumed.is_empty();
    for remainder in &unit.remainders {
        let mut staged_id = None;
        for piece in unit.remainder_bytes[remainder.range.clone()].chunks(ENTRY_BYTES) {
            let id = connection.request(&QueueRequest::Stage {
                encoded_id: MessageId::encode_optional(staged_id),
                flags: remainder.flags,
                bytes: Cow::Borrowed(piece),
                is_consuming,
            })?;
            staged_id = Some(MessageId(id));
        }
        set_staged_id(&mut unit.operations, remainder.put_offset, staged_id);
    }
    Ok(())
}
