//! Committing for a terminal (a client), all or nothing: its new requests (inputs), the deletion of
//! the outputs that it has taken, and the status that is kept for its next logon.
//!
//! Each commit is on one structure, which is an area of shared memory that holds queues. The guard
//! is a stored number that makes the queues refuse a repeated input.

use std::ops::RangeInclusive;

use cqs_agent::{Acknowledge, CommitOutcome, UnitOfWork};
use sharedq_config::Name;

use super::state::{HeldOutput, LockedOutput, SignificantStatus};
use super::status_store;
use crate::error::Error;
use crate::processing::OutboundMessage;
use crate::system::{InputGuard, Queues, SystemContext};

/// Consecutive inputs that are queued in one commit.
#[derive(Default)]
pub(super) struct InputBatch {
    /// The messages that the inputs have become.
    messages: Vec<OutboundMessage>,
    /// The sequence numbers of the inputs, or `None` if the batch is empty.
    pub(super) sequences: Option<RangeInclusive<u64>>,
    /// The previous reply of the terminal's conversation, if the last input continues one. That
    /// reply has stayed on its queue because it carries the conversation's state. The commit
    /// deletes it.
    pub(super) replaced: Option<HeldOutput>,
}

impl InputBatch {
    /// Adds the input with the number `sequence`, as the messages that it has become.
    pub(super) fn add(
        &mut self,
        sequence: u64,
        messages: impl IntoIterator<Item = OutboundMessage>,
    ) {
        self.messages.extend(messages);
        let first = match &self.sequences {
            Some(sequences) => *sequences.start(),
            None => sequence,
        };
        self.sequences = Some(first..=sequence);
    }

    /// The output that the batch's commit deletes.
    pub(super) fn replaced_output(&self) -> Option<LockedOutput> {
        self.replaced.as_ref().map(|held| held.output)
    }
}

/// All that one commit does for a terminal.
pub(super) struct TerminalChanges<'a> {
    pub(super) lterm: Name,
    pub(super) guard: InputGuard,
    /// The inputs to queue.
    pub(super) batch: &'a InputBatch,
    /// The outputs to delete. The commit removes from this list each output whose lock is lost.
    pub(super) to_delete: &'a mut Vec<LockedOutput>,
    /// The status to store.
    pub(super) status: SignificantStatus,
}

/// How a terminal's commit has ended.
pub(super) enum BatchOutcome {
    Committed,
    /// Nothing has changed, because the queues have no room for the inputs. The text says why.
    NoRoom(String),
}

/// Makes a terminal's commits on one structure, and remembers what that structure has stored.
#[derive(Default)]
pub(super) struct Committer {
    /// The terminal's status as the structure has it.
    pub(super) stored_status: SignificantStatus,
    /// Whether the structure may have the session's [`InputGuard`], which a logoff should remove.
    pub(super) may_have_guard: bool,
    /// How often the connection to the queues had been interrupted at the time of the last commit.
    interruptions: u64,
    /// Kept between commits so that its memory is reused.
    unit: UnitOfWork,
}

impl Committer {
    /// Commits `changes` on `queues`.
    ///
    /// Fails with `Interrupted` if the terminal's state here is out of date. The terminal then logs
    /// on again, and so finds out how things stand.
    pub(super) fn commit(
        &mut self,
        ims: &SystemContext,
        queues: &mut Queues,
        changes: TerminalChanges<'_>,
    ) -> Result<BatchOutcome, Error> {
        let has_messages = !changes.batch.messages.is_empty();
        // Only messages must wait for the disk. If a deletion is lost in a power failure, the
        // output is merely delivered again.
        let acknowledge = if has_messages {
            Acknowledge::WhenDurable
        } else {
            Acknowledge::WhenApplied
        };
        // Each repetition has one output fewer to delete, so the loop ends.
        loop {
            let interruptions = queues.interruptions();
            self.fill_unit(ims, &changes, interruptions)?;
            let outcome = if self.unit.is_empty() {
                Ok(CommitOutcome::Committed)
            } else {
                queues.session()?.commit(&mut self.unit, acknowledge)
            };
            match outcome {
                Ok(CommitOutcome::Committed) => {
                    self.stored_status = changes.status;
                    self.interruptions = interruptions;
                    return Ok(BatchOutcome::Committed);
                }
                Err(cqs_agent::Error::LockLost { id })
                    if changes.to_delete.iter().any(|output| output.id == id) =>
                {
                    changes.to_delete.retain(|output| output.id != id);
                }
                Ok(CommitOutcome::Duplicate { .. }) | Err(cqs_agent::Error::LockLost { .. }) => {
                    return Err(cqs_agent::Error::Interrupted.into());
                }
                Err(cqs_agent::Error::Full(cause)) if has_messages => {
                    return Ok(BatchOutcome::NoRoom(cause));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Makes `self.unit` hold `changes`, and nothing else.
    fn fill_unit(
        &mut self,
        ims: &SystemContext,
        changes: &TerminalChanges<'_>,
        interruptions: u64,
    ) -> Result<(), cqs_agent::Error> {
        let unit = &mut self.unit;
        unit.clear();
        if let Some(sequences) = &changes.batch.sequences {
            changes.guard.advance(unit, sequences)?;
            self.may_have_guard = true;
        }
        for message in &changes.batch.messages {
            message.add_to(unit, ims)?;
        }
        for output in changes.to_delete.iter() {
            unit.delete(output.lock)?;
        }
        if let Some(output) = changes.batch.replaced_output() {
            unit.delete(output.lock)?;
        }
        // An interruption may mean that the structure was lost, and with it the commits that had
        // not reached the disk. What the structure has stored is then unknown.
        let is_stored_status_known = interruptions == self.interruptions;
        let stored = is_stored_status_known.then_some(self.stored_status);
        status_store::write(unit, changes.lterm, stored, changes.status)
    }
}
