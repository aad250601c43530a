//! Waiting for the messages (outputs) for a terminal (a client), and passing each to the terminal's
//! state machine.
//!
//! Queues live in areas of shared memory called structures. An output comes from the structure for
//! ordinary messages (IBM: MSGQ), or from the structure for Fast Path messages (IBM: EMHQ). Fast
//! Path programs are kept running, in processes called regions, and an output may also come
//! straight from such a region without being queued.

use std::thread;
use std::time::Duration;

use cqs_agent::{Interest, Message, QueueName, ReadRequest, ReadSource};
use crossbeam_channel::RecvTimeoutError;

use super::session::TerminalSession;
use super::state::{AnswerEffect, EndCause, LockedOutput, OutputAction, QueueStructure};
use super::status_store;
use crate::control::balancing_group::LocalOutcome;
use crate::error::Error;
use crate::model::envelope::Envelope;
use crate::model::rejection::Rejection;
use crate::system::{ResourceKind, TraceTable};

/// A thread can wait on only one structure. While it waits on the EMHQ, it stops this often to look
/// at the MSGQ.
const MSGQ_CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// How often a queue server (the process that gives access to the queues) that is down is tried
/// again. Nothing announces its return.
const RECONNECT_INTERVAL: Duration = Duration::from_millis(10);

impl TerminalSession<'_> {
    /// Waits for at most `timeout` for outputs, and reads up to `max_outputs` from each structure.
    /// Returns whether anything has arrived, even a message that is not passed on to the terminal.
    pub(super) fn receive_outputs(
        &mut self,
        max_outputs: usize,
        timeout: Duration,
    ) -> Result<bool, Error> {
        if self.local_outcome.is_some() {
            return self.receive_local_outcome(timeout);
        }
        if !self.state.is_loaded() {
            // The status could not be read, so the queue server is down.
            thread::sleep(timeout.min(RECONNECT_INTERVAL));
            return Ok(false);
        }
        let interests = self.queues_to_read();
        let Some(first) = interests.first() else {
            self.control
                .await_status_change(&self.context.snapshot, timeout);
            return Ok(false);
        };

        let mut from_emhq = Vec::new();
        let msgq_timeout = self.read_emhq(first.queue, max_outputs, timeout, &mut from_emhq)?;
        let from_msgq = self.read_msgq(&interests, max_outputs, msgq_timeout)?;

        let has_received = !from_emhq.is_empty() || !from_msgq.is_empty();
        for message in from_emhq {
            self.accept_output(QueueStructure::Emhq, message)?;
        }
        for message in from_msgq {
            self.accept_output(QueueStructure::Msgq, message)?;
        }
        Ok(has_received)
    }

    /// The queues of the terminal's names, apart from those that an operator has stopped.
    fn queues_to_read(&self) -> Vec<Interest> {
        let operator_status = &self.context.snapshot.status;
        let lterms = self.state.names.lterms.iter().copied();
        lterms
            .filter(|&lterm| operator_status.is_served(ResourceKind::Lterm, lterm))
            .map(|lterm| QueueName::terminal(lterm).into())
            .collect()
    }

    /// Reads `queue` of the EMHQ into `messages`, and waits there only if an answer is due from
    /// there. Returns how long the read of the MSGQ may then wait.
    fn read_emhq(
        &mut self,
        queue: QueueName,
        max_outputs: usize,
        timeout: Duration,
        messages: &mut Vec<Message>,
    ) -> Result<Duration, Error> {
        let Some(emhq) = &mut self.emhq else {
            return Ok(timeout);
        };
        let is_answer_due = self.state.awaits_emhq();
        let read = ReadRequest {
            source: ReadSource::Queue(queue),
            count: max_outputs,
            wait: if is_answer_due {
                timeout.min(MSGQ_CHECK_INTERVAL)
            } else {
                Duration::ZERO
            },
        };
        let reached = emhq
            .queues
            .if_reachable(|session| session.read(&read, messages))?;

        if !is_answer_due && messages.is_empty() {
            Ok(timeout)
        } else if reached.is_some() {
            Ok(Duration::ZERO)
        } else {
            Ok(timeout.min(RECONNECT_INTERVAL))
        }
    }

    /// Reads the queues in `interests` from the MSGQ.
    fn read_msgq(
        &mut self,
        interests: &[Interest],
        max_outputs: usize,
        timeout: Duration,
    ) -> Result<Vec<Message>, Error> {
        let mut messages = Vec::new();
        let reached = self.context.queues.if_reachable(|session| {
            // One queue can be read by name. Several must be registered with the session first.
            let source = if let [only] = interests {
                session.set_interests(&[])?;
                ReadSource::Queue(only.queue)
            } else {
                session.set_interests(interests)?;
                ReadSource::Interests
            };
            let read = ReadRequest {
                source,
                count: max_outputs,
                wait: timeout,
            };
            session.read(&read, &mut messages)
        })?;
        if reached.is_none() {
            thread::sleep(timeout.min(RECONNECT_INTERVAL));
        }
        Ok(messages)
    }

    /// Waits for the Fast Path input that is being run without being queued. Returns whether the
    /// input has finished.
    fn receive_local_outcome(&mut self, timeout: Duration) -> Result<bool, Error> {
        let Some(receiver) = &self.local_outcome else {
            return Ok(false);
        };
        let received = receiver.recv_timeout(timeout);
        if let Err(RecvTimeoutError::Timeout) = received {
            return Ok(false);
        }
        self.local_outcome = None;
        let sequence = self.state.end_local_input();
        match received {
            Ok(LocalOutcome::Answered(outputs)) => {
                self.state.deliver_local_outputs(sequence, outputs);
            }
            Ok(LocalOutcome::Queued) => {
                // The region's commit must be on disk before the input is confirmed.
                self.context.queues.session()?.flush()?;
                self.msgq_committer.may_have_guard = true;
                self.state.await_queued_answer(sequence);
            }
            Ok(LocalOutcome::NoRegion) => self.state.reject(sequence, &Rejection::NoFastPathRegion),
            // The input was dropped without an outcome, so it may or may not have committed. The
            // terminal logs on again, and so finds out.
            Err(_) => return Err(cqs_agent::Error::Interrupted.into()),
        }
        Ok(true)
    }

    /// Carries out the state machine's decision about an output that was read from `structure`.
    fn accept_output(&mut self, structure: QueueStructure, message: Message) -> Result<(), Error> {
        let ims = &self.control.ims;
        let lterm = message.queue.resource_name();
        ims.stats
            .trace(TraceTable::QueueManager, "DEQUEUE", lterm, message.id);
        let output = LockedOutput {
            id: message.id,
            lock: message.lock(),
        };
        let mut envelope = Envelope::parse_output(message.body, ims.name());
        let should_deliver = match self.state.receive_output(structure, output, &mut envelope) {
            OutputAction::Deliver => true,
            OutputAction::Withhold => false,
            OutputAction::FollowConversation(effect) => self.follow_conversation(output, effect)?,
        };
        if should_deliver {
            self.state
                .deliver_queued(structure, output, message.unit_of_work, envelope);
        }
        Ok(())
    }

    /// Acts on an answer in a conversation, which is a series of inputs that share a scratch pad of
    /// state. Returns whether the terminal should be sent the answer.
    ///
    /// The conversation-end exit (a user's hook command) is told if the answer ends the
    /// conversation abnormally, or is orphaned: the terminal has left that conversation.
    fn follow_conversation(
        &mut self,
        answer: LockedOutput,
        effect: AnswerEffect,
    ) -> Result<bool, Error> {
        let orphaned_pad = match effect {
            AnswerEffect::Continues | AnswerEffect::Ends => return Ok(true),
            AnswerEffect::Resumes => return Ok(false),
            AnswerEffect::EndsAbnormally { cause, scratch_pad } => {
                self.call_end_exit(cause, Some(&scratch_pad))?;
                return Ok(true);
            }
            AnswerEffect::Orphaned { scratch_pad } => Some(scratch_pad),
            AnswerEffect::EndsOther {
                conversation,
                scratch_pad,
            } => {
                // Unless the user left that conversation, this is its ordinary last answer, which
                // comes again because it was never acknowledged.
                if !status_store::was_abandoned(self.context.queues.session()?, conversation)? {
                    return Ok(true);
                }
                scratch_pad
            }
        };
        let should_deliver = self.call_end_exit(EndCause::Orphan, orphaned_pad.as_ref())?;
        if !should_deliver {
            self.state.discard(answer);
        }
        Ok(should_deliver)
    }
}
