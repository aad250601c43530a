//! The state of a logged-on terminal (a client) together with its connections to the queues, and
//! the commits that bring the queues in line with that state.
//!
//! The queues are in two areas of shared memory, called structures. The MSGQ has ordinary messages.
//! The EMHQ has those of the Fast Path, whose programs are kept running. A change is *outstanding*
//! until it is committed: the deletion of an acknowledged output, or a change of the status that is
//! stored for the next logon. That status includes any wait for the answer to an input.

use std::collections::VecDeque;

use cqs_agent::RetryPolicy;
use crossbeam_channel::Receiver;
use sharedq_config::{Name, Rights, StructureId};
use shm_layout::Presence;

use super::committer::{BatchOutcome, Committer, InputBatch, TerminalChanges};
use super::state::{EndCause, InterruptedAt, QueueStructure, TerminalState};
use super::status_store;
use crate::control::balancing_group::LocalOutcome;
use crate::control::command_processor::CommandProcessor;
use crate::control::shared_state::ControlRegion;
use crate::error::Error;
use crate::model::envelope::Kind;
use crate::model::protocol::TerminalIdentity;
use crate::model::scratch_pad::ScratchPad;
use crate::system::{InputGuard, Queues, SystemContext, ThreadContext};

/// One terminal, from its logon until its connection ends.
pub(super) struct TerminalSession<'a> {
    pub(super) control: &'a ControlRegion,
    pub(super) commands: &'a dyn CommandProcessor,
    /// What the terminal said about itself when it logged on.
    pub(super) identity: TerminalIdentity,
    /// The rights of the Unix user whose process the terminal is.
    pub(super) rights: Rights,
    pub(super) state: TerminalState,
    /// Has the connection to the structure for ordinary messages (IBM: MSGQ).
    pub(super) context: ThreadContext<'a>,
    pub(super) msgq_committer: Committer,
    /// `None` until the terminal first needs the structure for Fast Path messages (IBM: EMHQ).
    pub(super) emhq: Option<EmhqConnection>,
    /// Brings the outcome of the Fast Path input that is being run without being queued.
    pub(super) local_outcome: Option<Receiver<LocalOutcome>>,
    /// The transactions that the terminal has entered lately, the oldest first.
    pub(super) entered_codes: VecDeque<Name>,
    /// Keeps every other terminal of the installation from using this terminal's names.
    ///
    /// This field is last so that it is dropped after the connections to the queues. The next logon
    /// under these names then finds the outputs unlocked.
    pub(super) name_lock: Presence,
}

/// A terminal's connection to the structure for Fast Path messages.
pub(super) struct EmhqConnection {
    pub(super) queues: Queues,
    pub(super) committer: Committer,
}

impl EmhqConnection {
    /// Returns the connection in `slot`, and first puts one there if need be.
    pub(super) fn get_or_open<'s>(slot: &'s mut Option<Self>, ims: &SystemContext) -> &'s mut Self {
        slot.get_or_insert_with(|| Self {
            queues: ims.queues_in(StructureId::FastPath, RetryPolicy::IMMEDIATE),
            committer: Committer::default(),
        })
    }
}

impl TerminalSession<'_> {
    /// The guard that makes each input of this session commit at most once.
    pub(super) fn guard(&self) -> InputGuard {
        InputGuard::of(&self.identity)
    }

    /// Queues `batch` on the MSGQ, and commits whatever is outstanding in either structure.
    pub(super) fn commit(&mut self, batch: &InputBatch) -> Result<BatchOutcome, Error> {
        // The EMHQ goes first. The MSGQ's commit may delete the answer that has ended a wait on the
        // EMHQ, and a stored wait that outlasted its answer would never end.
        if self.emhq_has_changes() {
            // If the EMHQ deletes an output too, the answer came from there, and goes in the same
            // commit as the wait. Otherwise the end of the wait must reach the disk first.
            let must_flush = self
                .state
                .outputs_to_delete(QueueStructure::Emhq)
                .is_empty();
            self.commit_on(QueueStructure::Emhq, &InputBatch::default())?;
            if must_flush && let Some(emhq) = &mut self.emhq {
                emhq.queues.session()?.flush()?;
            }
        }
        self.commit_on(QueueStructure::Msgq, batch)
    }

    /// Queues `batch` on one structure, deletes the finished outputs there, and stores the status.
    pub(super) fn commit_on(
        &mut self,
        structure: QueueStructure,
        batch: &InputBatch,
    ) -> Result<BatchOutcome, Error> {
        let ims = &self.control.ims;
        let changes = TerminalChanges {
            lterm: self.state.lterm(),
            guard: self.guard(),
            batch,
            status: self.state.significant_status(structure),
            to_delete: self.state.outputs_to_delete(structure),
        };
        let outcome = match structure {
            QueueStructure::Msgq => {
                let queues = &mut self.context.queues;
                self.msgq_committer.commit(ims, queues, changes)?
            }
            QueueStructure::Emhq => {
                let emhq = EmhqConnection::get_or_open(&mut self.emhq, ims);
                emhq.committer.commit(ims, &mut emhq.queues, changes)?
            }
        };
        if let BatchOutcome::Committed = outcome {
            self.state
                .note_deletions(structure, batch.replaced_output());
        }
        Ok(outcome)
    }

    /// Commits the deletions and the changes of status that are outstanding.
    pub(super) fn commit_outstanding(&mut self) -> Result<(), Error> {
        self.commit(&InputBatch::default())?;
        Ok(())
    }

    /// As [`Self::commit_outstanding`], but leaves the changes for later if the queue server (the
    /// process that gives access to the queues) is down.
    pub(super) fn commit_outstanding_if_reachable(&mut self) -> Result<(), Error> {
        let emhq_has_changes = self.emhq_has_changes();
        if !emhq_has_changes && !self.msgq_has_changes() {
            return Ok(());
        }
        if emhq_has_changes
            && let Some(emhq) = &mut self.emhq
            && !emhq.queues.is_reachable()?
        {
            return Ok(());
        }
        if self.context.queues.is_reachable()? {
            self.commit_outstanding()?;
        }
        Ok(())
    }

    /// Commits the terminal's status, and waits until the status is on disk.
    pub(super) fn store_status(&mut self) -> Result<(), Error> {
        self.commit_outstanding()?;
        self.context.queues.session()?.flush()?;
        Ok(())
    }

    pub(super) fn msgq_has_changes(&self) -> bool {
        let stored = self.msgq_committer.stored_status;
        self.state.differs_from(QueueStructure::Msgq, stored)
    }

    pub(super) fn emhq_has_changes(&self) -> bool {
        let Some(emhq) = &self.emhq else {
            return false;
        };
        let stored = emhq.committer.stored_status;
        self.state.differs_from(QueueStructure::Emhq, stored)
    }

    /// Ends the conversation (a series of inputs, or steps, that share a scratch pad of state) and
    /// any wait for a response. The next commit makes the end permanent.
    pub(super) fn end_conversation(&mut self, cause: EndCause) -> Result<(), Error> {
        match self.state.stop_waiting() {
            Some(InterruptedAt::TerminalsTurn(held)) => {
                self.call_end_exit(cause, Some(&held.scratch_pad))?;
                self.state.discard(held.output);
            }
            Some(InterruptedAt::RunningStep {
                conversation,
                sequence,
            }) => {
                self.call_end_exit(cause, None)?;
                status_store::note_abandoned(self.context.queues.session()?, conversation)?;
                // The step's reply will be dropped, so the terminal is told not to expect one.
                if let Some(sequence) = sequence {
                    self.state.answer(sequence, Kind::NoReply, Vec::new());
                }
            }
            None => {}
        }
        Ok(())
    }

    /// Calls the conversation-end exit, a user's hook command. Returns whether the exit wants the
    /// terminal to be shown an orphaned answer, which belongs to a conversation that the terminal
    /// has left.
    pub(super) fn call_end_exit(
        &mut self,
        cause: EndCause,
        scratch_pad: Option<&ScratchPad>,
    ) -> Result<bool, Error> {
        let requester = self.state.requester();
        self.context
            .call_conversation_end_exit(requester, cause.as_str(), scratch_pad)
    }
}
