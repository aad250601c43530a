//! The rules for the messages (outputs) for a terminal (a client), from their arrival to their
//! deletion. Nothing here does I/O.
//!
//! An output is locked when it is read from the terminal's queue, and is then sent to the terminal.
//! It is deleted only after the terminal has acknowledged it, so a failure in between makes the
//! output come again.
//!
//! The terminal has a queue in each of two structures, or areas of shared memory. The MSGQ is for
//! ordinary messages, and the EMHQ for those of Fast Path programs, which are kept running. A
//! conversation is a series of inputs (steps) that share state. Its last reply carries that state,
//! and so is *held* on the queue until the next step.

use std::mem;

use cqs_agent::MessageLock;

use super::conversation::AnswerEffect;
use super::ids::{InputId, LockedOutput, QueueStructure};
use super::terminal::TerminalState;
use crate::control::command_processor::TerminalMode;
use crate::model::envelope::Envelope;
use crate::model::protocol::DeliveredOutput;

/// In exclusive mode and test mode, output that others have caused is kept back, up to this many
/// messages. Further outputs are delivered.
const MAX_WITHHELD: usize = 10_000;

/// What is to be done with an output that has been read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum OutputAction {
    /// Send the output to the terminal.
    Deliver,
    /// Do nothing. The output stays locked until the terminal's mode changes.
    Withhold,
    /// The output answers a step of a conversation, and has had this effect on the conversation.
    FollowConversation(AnswerEffect),
}

impl TerminalState {
    /// Takes in an output that has been read from `structure`, and decides what becomes of it.
    pub(crate) fn receive_output(
        &mut self,
        structure: QueueStructure,
        output: LockedOutput,
        envelope: &mut Envelope,
    ) -> OutputAction {
        let is_from_msgq = structure == QueueStructure::Msgq;
        if is_from_msgq && self.should_withhold(envelope) {
            self.withheld.push(output.lock);
            return OutputAction::Withhold;
        }
        if envelope.is_answer() {
            self.end_wait_for(InputId::of(envelope.origin));
        }
        match InputId::from_stored(envelope.conversation) {
            Some(conversation) if is_from_msgq => {
                let effect = self
                    .conversation
                    .receive_answer(conversation, output, envelope);
                OutputAction::FollowConversation(effect)
            }
            _ => OutputAction::Deliver,
        }
    }

    /// In exclusive mode and test mode, a terminal gets only what comes of its own input.
    fn should_withhold(&self, envelope: &Envelope) -> bool {
        self.mode != TerminalMode::Normal
            && !self.names.lterms.contains(&envelope.origin.lterm)
            && self.withheld.len() < MAX_WITHHELD
    }

    /// Ends the wait for `input` in both structures, because the answer to an input on the EMHQ
    /// may come by the MSGQ.
    fn end_wait_for(&mut self, input: InputId) {
        for outstanding in [&mut self.msgq, &mut self.emhq] {
            if outstanding.awaited == Some(input) {
                outstanding.awaited = None;
            }
        }
    }

    /// Sends the terminal an output that was read from `structure`.
    pub(crate) fn deliver_queued(
        &mut self,
        structure: QueueStructure,
        output: LockedOutput,
        unit_of_work: u64,
        envelope: Envelope,
    ) {
        // The reply that a conversation holds is deleted by the next step, not by its
        // acknowledgement.
        let is_held = structure == QueueStructure::Msgq && self.conversation.holds(output.id);
        if !is_held {
            let outstanding = self.outstanding(structure);
            outstanding.unacknowledged.insert(output.id, output.lock);
        }
        let mut delivered = DeliveredOutput::of(envelope, self.session_id);
        delivered.queued = Some((structure.public_id(output.id), unit_of_work));
        self.outputs.push(delivered);
    }

    /// Confirms a local Fast Path input, and sends the terminal its outputs, which were never
    /// queued.
    pub(crate) fn deliver_local_outputs(&mut self, sequence: u64, envelopes: Vec<Envelope>) {
        self.confirm(sequence);
        for envelope in envelopes {
            let delivered = DeliveredOutput::of(envelope, self.session_id);
            self.outputs.push(delivered);
        }
    }

    /// Records that the terminal has shown an output. An id that awaits no acknowledgement is
    /// ignored.
    pub(super) fn acknowledge(&mut self, public_id: u64) {
        if self.conversation.holds(public_id) {
            // The held reply stays on the queue, but the terminal will never be sent it again.
            self.conversation.note_shown(public_id);
            self.deleted.push(public_id);
            return;
        }
        let (structure, id) = QueueStructure::split_public_id(public_id);
        let outstanding = self.outstanding(structure);
        if let Some(lock) = outstanding.unacknowledged.remove(&id) {
            outstanding.to_delete.push(LockedOutput { id, lock });
        }
    }

    /// Has the next commit delete an output of the MSGQ that needs no acknowledgement.
    pub(crate) fn discard(&mut self, output: LockedOutput) {
        self.msgq.to_delete.push(output);
    }

    /// The outputs that the next commit on `structure` deletes.
    pub(crate) fn outputs_to_delete(
        &mut self,
        structure: QueueStructure,
    ) -> &mut Vec<LockedOutput> {
        &mut self.outstanding(structure).to_delete
    }

    /// Records that a commit on `structure` has deleted [`Self::outputs_to_delete`], and also the
    /// `replaced` reply of a conversation.
    pub(crate) fn note_deletions(
        &mut self,
        structure: QueueStructure,
        replaced: Option<LockedOutput>,
    ) {
        let to_delete = match structure {
            QueueStructure::Msgq => &mut self.msgq.to_delete,
            QueueStructure::Emhq => &mut self.emhq.to_delete,
        };
        for output in to_delete.drain(..).chain(replaced) {
            self.deleted.push(structure.public_id(output.id));
        }
    }

    /// Gives up the locks of the withheld outputs, for the caller to release.
    pub(crate) fn take_withheld(&mut self) -> Vec<MessageLock> {
        mem::take(&mut self.withheld)
    }
}
