//! Ending the session of a terminal (a client), because the terminal logs off or its connection is
//! lost.
//!
//! Logging off ends the connection, while signing off only ends one user's turn at the terminal.
//! Either calls an exit, which is a user's hook command. The terminal's status outlasts the session
//! unless it is reset. That status includes any conversation, a series of inputs that share state.

use cqs_agent::{Acknowledge, RetryPolicy, UnitOfWork};
use crossbeam_channel::Receiver;
use serde::Deserialize;
use serde_json::json;
use sharedq_config::{ExitPoint, Name};

use super::committer::{BatchOutcome, Committer, InputBatch, TerminalChanges};
use super::session::TerminalSession;
use super::state::{EndCause, QueueStructure, SignificantStatus};
use crate::control::balancing_group::LocalOutcome;
use crate::error::Error;
use crate::model::envelope::Envelope;
use crate::processing::OutboundMessage;
use crate::system::{InputGuard, SystemContext};

/// Why a terminal or its user is leaving.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CloseReason {
    /// The terminal has asked to log off, or the user to sign off.
    Logoff,
    /// The connection has broken, or an error has ended it.
    ConnectionLost,
}

/// The answer of the user's sign-off exit or logoff exit.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LeaveAnswer {
    /// Whether to end the terminal's conversation and modes, which otherwise outlast the logon.
    reset: bool,
}

impl<'a> TerminalSession<'a> {
    /// Tidies up for a terminal that has asked to log off.
    pub(super) fn log_off(&mut self) -> Result<(), Error> {
        // The terminal need not repeat a running input, because the input's outputs are queued
        // after `close`.
        if let Some(sequence) = self.state.local_input() {
            self.state.confirm(sequence);
        }
        // Nobody will come back to a temporary name, so its status is of no further use.
        let status = self.state.significant_status(QueueStructure::Msgq);
        let has_status = status != SignificantStatus::default();
        if self.state.names.is_temporary && has_status && !self.state.is_waiting() {
            self.reset_status(EndCause::Logoff)?;
            self.commit_outstanding()?;
        }
        self.remove_guard()
    }

    /// Removes the session's input guard (the stored number that keeps a repeated input from
    /// committing twice) from each structure, or area of shared memory, that may have it. A failure
    /// is ignored, because a guard that stays behind expires.
    fn remove_guard(&mut self) -> Result<(), Error> {
        let mut unit = UnitOfWork::default();
        self.guard().remove(&mut unit)?;
        if self.msgq_committer.may_have_guard {
            let _ = self
                .context
                .queues
                .if_reachable(|session| session.commit(&mut unit, Acknowledge::WhenApplied));
        }
        if let Some(emhq) = &mut self.emhq
            && emhq.committer.may_have_guard
        {
            let _ = emhq
                .queues
                .if_reachable(|session| session.commit(&mut unit, Acknowledge::WhenApplied));
        }
        Ok(())
    }

    /// Ends the conversation, the destination that /SET has chosen, and exclusive or test mode. The
    /// caller commits the change.
    fn reset_status(&mut self, cause: EndCause) -> Result<(), Error> {
        self.end_conversation(cause)?;
        self.state.restore(SignificantStatus::default());
        Ok(())
    }

    /// Calls the user's sign-off or logoff exit, and resets the terminal's status if the exit asks.
    pub(super) fn call_leaving_exit(
        &mut self,
        point: ExitPoint,
        reason: CloseReason,
    ) -> Result<(), Error> {
        let state = &self.state;
        let answer: LeaveAnswer = self.control.ims.exits.ask(point, || {
            json!({
                "lterm": state.lterm(),
                "node": state.names.node,
                "user": state.user,
                "lost": reason == CloseReason::ConnectionLost,
                "in_conversation": state.conversation.id().is_some(),
                "waiting": state.is_waiting(),
            })
        });
        if answer.reset && self.state.is_loaded() {
            self.reset_status(EndCause::Reset)?;
            self.store_status()?;
        }
        Ok(())
    }

    fn call_exits_at_close(&mut self, reason: CloseReason) -> Result<(), Error> {
        if self.state.user.is_some() {
            self.call_leaving_exit(ExitPoint::SignOff, reason)?;
        }
        self.call_leaving_exit(ExitPoint::Logoff, reason)
    }

    /// Ends the session, which unlocks the terminal's outputs and frees its names. Returns the
    /// input that is still being run without having been queued, if there is one. Only the Fast
    /// Path, whose programs are kept running, has such inputs.
    #[must_use = "the outputs of a running input would be lost"]
    pub(super) fn close(mut self, reason: CloseReason) -> Option<RunningLocalInput<'a>> {
        let lterm = self.state.lterm();
        if let Err(error) = self.call_exits_at_close(reason) {
            tracing::warn!("the status of terminal {lterm} is not reset: {error}");
        }
        self.control.withdraw_terminal(lterm);
        Some(RunningLocalInput {
            ims: &self.control.ims,
            lterm,
            guard: self.guard(),
            sequence: self.state.local_input()?,
            outcome: self.local_outcome.take()?,
        })
    }
}

/// A Fast Path input that is being run without being queued, and whose terminal has gone.
pub(super) struct RunningLocalInput<'a> {
    ims: &'a SystemContext,
    lterm: Name,
    guard: InputGuard,
    sequence: u64,
    outcome: Receiver<LocalOutcome>,
}

impl RunningLocalInput<'_> {
    /// Waits until the input has been run, and queues its outputs for the terminal's next logon.
    pub(super) fn keep_outputs(self) {
        let Ok(LocalOutcome::Answered(outputs)) = self.outcome.recv() else {
            return;
        };
        let cause = match self.queue_outputs(outputs) {
            Ok(BatchOutcome::Committed) => return,
            // The terminal is back, and has repeated the input.
            Err(Error::Queues(cqs_agent::Error::Interrupted)) => return,
            Ok(BatchOutcome::NoRoom(cause)) => cause,
            Err(error) => error.to_string(),
        };
        let lterm = self.lterm;
        tracing::error!("a Fast Path reply for {lterm} cannot be kept: {cause}");
    }

    fn queue_outputs(&self, outputs: Vec<Envelope>) -> Result<BatchOutcome, Error> {
        let messages = outputs
            .into_iter()
            .map(|output| OutboundMessage::for_terminal(self.lterm, output));
        let mut batch = InputBatch::default();
        batch.add(self.sequence, messages);
        // A new committer takes the stored status to be the default. So with the default status
        // here, the commit leaves the terminal's real status alone.
        let changes = TerminalChanges {
            lterm: self.lterm,
            guard: self.guard,
            batch: &batch,
            to_delete: &mut Vec::new(),
            status: SignificantStatus::default(),
        };
        let mut queues = self.ims.queues(RetryPolicy::IMMEDIATE);
        Committer::default().commit(self.ims, &mut queues, changes)
    }
}
