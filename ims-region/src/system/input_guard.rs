//! What makes each request (input) of a client (a terminal) commit only once, though the terminal
//! repeats its inputs after a failure.
//!
//! A terminal's session lasts until the terminal logs off, through any logons that failures force.
//! For each session, the queues store a number that can only rise, called the guard. Every commit
//! of inputs raises the number, and the queues refuse a commit that would not raise it.
//!
//! The low bits of the number are the sequence number of the last input. The high bits are the
//! epoch, which counts the session's logons. A new logon raises the epoch in every area of shared
//! memory that holds queues, so a late commit for an earlier logon is refused wherever that commit
//! lands.

use std::ops::RangeInclusive;
use std::time::Duration;

use cqs_agent::{Acknowledge, CommitOutcome, Error, UnitOfWork, ValueKey};

use super::queues::Queues;
use crate::model::protocol::{TerminalIdentity, value_key};

/// How long the number of a terminal's last input is kept, if the terminal does not log off.
pub(crate) const INPUT_RETENTION: Duration = Duration::from_secs(24 * 3600);

const SEQUENCE_BITS: u32 = 42;
const SEQUENCE_MASK: u64 = (1 << SEQUENCE_BITS) - 1;
/// One less than the high bits can hold, so that the stored number can always still be raised.
const MAX_EPOCH: u64 = (u64::MAX >> SEQUENCE_BITS) - 1;

/// The stored number of one terminal session, as one logon uses it.
#[derive(Clone, Copy)]
pub(crate) struct InputGuard {
    key: ValueKey,
    epoch: u64,
}

impl InputGuard {
    pub(crate) fn of(identity: &TerminalIdentity) -> Self {
        Self {
            key: value_key(*b"INPUT   ", identity.session.to_le_bytes()),
            epoch: u64::from(identity.epoch).min(MAX_EPOCH),
        }
    }

    /// The number that is stored once this logon has committed the input `sequence`.
    fn value_for(self, sequence: u64) -> u64 {
        (self.epoch << SEQUENCE_BITS) | (sequence & SEQUENCE_MASK)
    }

    /// The key and the number that another thread must store when it commits the input `sequence`.
    pub(crate) fn key_and_value(self, sequence: u64) -> (ValueKey, u64) {
        (self.key, self.value_for(sequence))
    }

    /// Makes `unit` the only commit of the inputs with these sequence numbers.
    pub(crate) fn advance(
        self,
        unit: &mut UnitOfWork,
        sequences: &RangeInclusive<u64>,
    ) -> Result<(), Error> {
        let first = self.value_for(*sequences.start());
        let last = self.value_for(*sequences.end());
        unit.guard_sequence(&self.key, first..=last, INPUT_RETENTION)
    }

    /// Shuts out the earlier logons. Returns the sequence number of the last input that they
    /// committed on `queues`, or 0 if they committed none.
    pub(crate) fn take_over(self, queues: &mut Queues) -> Result<u64, Error> {
        let session = queues.session()?;
        let mut unit = UnitOfWork::default();
        // The commit is refused if an earlier logon has got in another commit since the read.
        loop {
            let stored = session.stored_value(&self.key)?;
            let last_sequence = stored & SEQUENCE_MASK;
            let first_unused = stored.saturating_add(1);
            let raised = self.value_for(last_sequence).max(stored);
            unit.clear();
            unit.guard_sequence(&self.key, first_unused..=raised, INPUT_RETENTION)?;
            if session.commit(&mut unit, Acknowledge::WhenApplied)? == CommitOutcome::Committed {
                // The terminal is about to be told that these inputs are safe.
                session.flush()?;
                return Ok(last_sequence);
            }
        }
    }

    /// Makes `unit` delete the stored number.
    pub(crate) fn remove(self, unit: &mut UnitOfWork) -> Result<(), Error> {
        unit.delete_value(&self.key)
    }
}
