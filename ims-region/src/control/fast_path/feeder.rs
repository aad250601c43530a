//! The thread that brings requests (inputs) to one Fast Path region, which is a process that keeps
//! one program running, and commits the region's outputs. The thread is part of the control region,
//! the process that clients (terminals) connect to. A system is one control region with its
//! regions.
//!
//! An input is local or global. A local input comes from a terminal of this system, and is only in
//! this process's memory. A global input comes from the EMHQ, which is the structure (an area of
//! shared memory) that holds the Fast Path queues of all systems. The structure that holds all
//! other queues is the MSGQ.
//!
//! If all outputs are for the input's terminal, they go back the way that the input came.
//! Otherwise they all go to the MSGQ. No commit can span two structures, so a global input is then
//! committed in three steps:
//!
//! 1. The outputs are committed on the MSGQ, together with a sequence guard. The guard is a stored
//!    value that says that this input has been processed.
//! 2. Once that commit is on disk, the input is deleted from the EMHQ.
//! 3. Once the deletion is on disk, the guard is removed.
//!
//! After a crash between steps 1 and 2, the next reader of the input finds the guard, and goes
//! straight to step 2.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use cqs_agent::limits::LONGEST_TIME;
use cqs_agent::{
    Acknowledge, Message, MessageLock, PutSettings, QueueName, ReadRequest, ReadSource, Release,
    Session, UnitOfWork, ValueKey,
};
use irc_xm::Link;
use sharedq_config::{Name, StructureId, Transaction};
use shm_layout::crash_point;

use crate::control::balancing_group::{
    BalancingGroup, BalancingGroups, BalancingMember, FastPathWork, LocalInput, LocalOutcome,
};
use crate::control::shared_state::ControlRegion;
use crate::error::Error;
use crate::model::envelope::Envelope;
use crate::model::output_error::OutputError;
use crate::model::program_calls::{Abend, CallAnswer, Input, Outputs, ProgramCall};
use crate::model::protocol::{ControlRefusal, STOP_CHECK_INTERVAL, value_key};
use crate::processing::{FailureOutcome, InputDisposition, InputJob, OutboundMessage, put_all};
use crate::system::{INPUT_RETENTION, Queues, ResourceKind, ThreadContext};

/// The value of a global input's guard, once the outputs are on the MSGQ.
const PROCESSED: u64 = 1;

/// Serves the calls of one Fast Path region.
struct RegionFeeder<'a> {
    control: &'a Arc<ControlRegion>,
    program: Name,
    region_number: u32,
    /// The context's own queues are the MSGQ.
    context: ThreadContext<'a>,
    emhq: Queues,
    /// The region's place among the regions that share the inputs for `program`. It is `None` while
    /// an operator has stopped the program.
    membership: Option<BalancingMember>,
    /// The input that the region's program is processing.
    current: Option<TakenInput>,
}

/// An input that this feeder has taken, and must commit or give back.
struct TakenInput {
    /// The group of regions to which a local input is given back.
    group: Arc<BalancingGroup>,
    source: InputSource,
}

/// An input, with what is needed to commit it where it came from.
enum InputSource {
    Local(Box<LocalInput>),
    Global(Box<GlobalInput>),
}

/// An input that is locked on the EMHQ.
struct GlobalInput {
    job: InputJob,
    lock: MessageLock,
    /// The key of the input's sequence guard on the MSGQ.
    guard: ValueKey,
}

impl InputSource {
    fn job(&mut self) -> &mut InputJob {
        match self {
            Self::Local(local) => &mut local.job,
            Self::Global(global) => &mut global.job,
        }
    }
}

/// Answers the calls of the region at the other end of `connection`, until the region goes away or
/// the queues fail.
pub(crate) fn serve(
    control: &Arc<ControlRegion>,
    connection: &mut Link,
    program: Name,
    region_number: u32,
) -> Result<(), irc_xm::Error> {
    let mut feeder = match RegionFeeder::start(control, program, region_number) {
        Ok(feeder) => feeder,
        Err(error) => return connection.send_value(&Err::<(), _>(ControlRefusal::from(error))),
    };
    let closing_call = feeder.answer_calls(connection);
    feeder.membership = None;
    // An error here loses nothing. A global input is unlocked when the feeder's sessions end, and a
    // local input is repeated by its terminal.
    let _ = feeder.answer(closing_call);
    Ok(())
}

impl<'a> RegionFeeder<'a> {
    fn start(
        control: &'a Arc<ControlRegion>,
        program: Name,
        region_number: u32,
    ) -> Result<Self, Error> {
        let ims = &control.ims;
        let policy = ims.options().policy;
        let context = ThreadContext {
            ims,
            snapshot: ims.snapshot()?,
            queues: ims.queues(policy),
        };
        let mut feeder = Self {
            control,
            program,
            region_number,
            context,
            emhq: ims.queues_in(StructureId::FastPath, policy),
            membership: None,
            current: None,
        };
        feeder.update_membership()?;
        Ok(feeder)
    }

    /// Accepts the region, and answers its calls for as long as possible. Returns a call to make on
    /// the region's behalf, which disposes of any input that the region still has.
    fn answer_calls(&mut self, connection: &mut Link) -> ProgramCall {
        let accepted: Result<(), ControlRefusal> = Ok(());
        let mut received = connection.call(&accepted, None);
        while let Ok(call) = received {
            let answer = match self.answer(call) {
                Ok(answer) => answer,
                Err(error) => {
                    let region = self.region_number;
                    tracing::warn!("Fast Path region {region} must sign on again: {error}");
                    return ProgramCall::Decline;
                }
            };
            // If the region died while it was waiting, the new input must not count as failed.
            if matches!(answer, CallAnswer::Input(Some(_))) && connection.is_broken() {
                return ProgramCall::Decline;
            }
            received = connection.call(&answer, None);
        }
        ProgramCall::Abend(Abend::region_died())
    }

    fn answer(&mut self, call: ProgramCall) -> Result<CallAnswer, Error> {
        let Some(input) = self.current.take() else {
            return self.answer_without_input(call);
        };
        match call {
            ProgramCall::GetUnique(outputs) => {
                self.commit(input, outputs)?;
                Ok(CallAnswer::Input(self.next_input()?))
            }
            ProgramCall::Finish(outputs) | ProgramCall::Commit(outputs) => {
                self.commit(input, outputs)
            }
            ProgramCall::Abend(abend) => {
                self.back_out(input, &abend)?;
                Ok(CallAnswer::Done)
            }
            ProgramCall::Decline => {
                self.give_back(input, Release::Unlock)?;
                Ok(CallAnswer::Done)
            }
            other => {
                let input = self.current.insert(input);
                self.context
                    .handle_call_between_commits(input.source.job(), other)
            }
        }
    }

    fn answer_without_input(&mut self, call: ProgramCall) -> Result<CallAnswer, Error> {
        match call {
            ProgramCall::GetUnique(_) => Ok(CallAnswer::Input(self.next_input()?)),
            ProgramCall::Finish(_)
            | ProgramCall::Commit(_)
            | ProgramCall::Abend(_)
            | ProgramCall::Decline => Ok(CallAnswer::Done),
            _ => Ok(CallAnswer::Unknown),
        }
    }

    /// Joins the program's group of regions if the program is started, and leaves the group if the
    /// program is stopped. Returns the group, if the region is now in it.
    fn update_membership(&mut self) -> Result<Option<Arc<BalancingGroup>>, Error> {
        self.context.ims.refresh(&mut self.context.snapshot)?;
        let status = &self.context.snapshot.status;
        if !status.is_served(ResourceKind::Program, self.program) {
            self.membership = None;
        } else if self.membership.is_none() {
            self.membership = Some(BalancingGroups::join(self.control, self.program)?);
        }
        Ok(self.membership.as_ref().map(|member| Arc::clone(&member.0)))
    }

    /// Waits briefly for an input. After `None` the region checks whether it should stop, and then
    /// asks again.
    fn next_input(&mut self) -> Result<Option<Input>, Error> {
        debug_assert!(self.current.is_none(), "a region has one input at a time");
        let ims = self.context.ims;
        ims.stats.show_activity(self.region_number, None);
        let Some(group) = self.update_membership()? else {
            // The program is stopped. The command that starts it ends this wait.
            ims.await_change(&self.context.snapshot, STOP_CHECK_INTERVAL);
            return Ok(None);
        };
        let Some(source) = self.take_from(&group)? else {
            return Ok(None);
        };
        let mut taken = TakenInput { group, source };

        // An operator may have stopped the program during the wait.
        if self.update_membership()?.is_none() {
            self.give_back(taken, Release::Unlock)?;
            return Ok(None);
        }
        if taken.source.job().is_exhausted() {
            self.back_out(taken, &Abend::region_died())?;
            return Ok(None);
        }
        let input = taken.source.job().take_input(ims);
        ims.stats
            .show_activity(self.region_number, Some(input.heading.code));
        self.current = Some(taken);
        Ok(Some(input))
    }

    fn take_from(&mut self, group: &BalancingGroup) -> Result<Option<InputSource>, Error> {
        match group.take_work() {
            Some(FastPathWork::Local(mut local)) => {
                local.job.deliveries += 1;
                Ok(Some(InputSource::Local(local)))
            }
            Some(FastPathWork::Global) => self.read_emhq(group),
            None => Ok(None),
        }
    }

    /// Locks the next global input, if one is ready and still has to be processed.
    fn read_emhq(&mut self, group: &BalancingGroup) -> Result<Option<InputSource>, Error> {
        let read = ReadRequest {
            source: ReadSource::Queue(QueueName::transaction(self.program)),
            count: 1,
            wait: Duration::ZERO,
        };
        let mut messages = Vec::new();
        self.emhq
            .if_reachable(|session| session.read(&read, &mut messages))?;
        let Some(message) = messages.pop() else {
            group.note_no_global_input();
            return Ok(None);
        };
        let lock = message.lock();
        let guard = guard_key(&message);
        if message.deliveries > 1 && self.context.queues.session()?.stored_value(&guard)? != 0 {
            self.delete_processed_input(lock, &guard, message.deliveries)?;
            return Ok(None);
        }
        let job = InputJob::queued(self.context.ims, message, |envelope| {
            self.transaction_of(envelope)
        });
        let input = GlobalInput { job, lock, guard };
        Ok(Some(InputSource::Global(Box::new(input))))
    }

    /// The transaction (the named kind of request) that a global input is for. If this system's
    /// configuration lacks that transaction, the input gets the default settings.
    fn transaction_of(&self, envelope: &Envelope) -> Arc<Transaction> {
        let code = envelope.code.unwrap_or(self.program);
        match self.context.snapshot.transaction(code) {
            Some(transaction) => Arc::clone(transaction),
            None => Arc::new(Transaction::new(code, self.program)),
        }
    }

    /// Commits the program's outputs. If the outputs are refused, the input counts as failed.
    fn commit(&mut self, mut input: TakenInput, outputs: Outputs) -> Result<CallAnswer, Error> {
        let committed = self
            .context
            .outbound_messages(input.source.job(), outputs)
            .and_then(|messages| self.replace_input(&mut input.source, messages, None));
        match committed {
            Ok(()) => Ok(CallAnswer::Done),
            Err(OutputError::Refused(reason)) => {
                self.back_out(input, &Abend::new(&reason))?;
                Ok(CallAnswer::Refused(reason))
            }
            Err(OutputError::Failed(error)) => Err(error),
        }
    }

    /// Deals with an input whose program has failed (IBM: an abnormal end, or abend).
    fn back_out(&mut self, mut input: TakenInput, abend: &Abend) -> Result<(), Error> {
        let job = input.source.job();
        let FailureOutcome::GiveUp {
            disposition,
            notice,
        } = self.context.handle_failure(job, abend)?
        else {
            return self.give_back(input, Release::Fail);
        };
        // A failed input that is kept waits on the MSGQ, like that of any other transaction.
        let copy_to = match disposition {
            InputDisposition::MoveTo(queue) => Some(queue),
            InputDisposition::Keep => Some(QueueName::transaction(job.transaction.code)),
            InputDisposition::Delete => None,
        };
        let notice_envelope = notice.envelope.clone();
        match self.replace_input(&mut input.source, vec![*notice], copy_to) {
            Ok(()) => Ok(()),
            Err(OutputError::Failed(error)) => Err(error),
            Err(OutputError::Refused(_)) => match &input.source {
                // The terminal was never told that a local input is safe. So the input may be
                // dropped when there is no room to keep it.
                InputSource::Local(local) => {
                    tell_terminal(local, LocalOutcome::Answered(vec![notice_envelope]));
                    Ok(())
                }
                InputSource::Global(_) => self.give_back(input, Release::Fail),
            },
        }
    }

    /// Puts an input back where it came from, for any region to take.
    fn give_back(&mut self, input: TakenInput, release: Release) -> Result<(), Error> {
        match input.source {
            InputSource::Local(mut local) => {
                // The input's text (its segments) may have been moved out of the job and given to
                // the program, so the text is parsed again from the stored bytes.
                local.job.envelope.segments = Envelope::parse(&local.job.body)
                    .map(|envelope| envelope.segments)
                    .unwrap_or_default();
                if release == Release::Fail {
                    local.job.failures += 1;
                }
                input.group.enqueue(*local, VecDeque::push_front);
            }
            InputSource::Global(global) => {
                self.emhq.session()?.release(&[global.lock], release)?;
            }
        }
        Ok(())
    }

    /// Commits `messages` in place of the input. If `copy_to` names a queue of the MSGQ, the same
    /// commit puts a copy of the input there.
    fn replace_input(
        &mut self,
        source: &mut InputSource,
        mut messages: Vec<OutboundMessage>,
        copy_to: Option<QueueName>,
    ) -> Result<(), OutputError> {
        let terminal_queue = QueueName::terminal(source.job().envelope.origin.lterm);
        let is_only_for_terminal = copy_to.is_none()
            && messages
                .iter()
                .all(|message| message.queue == terminal_queue);
        match source {
            InputSource::Local(local) if is_only_for_terminal => {
                let envelopes = messages.into_iter().map(|message| message.envelope);
                tell_terminal(local, LocalOutcome::Answered(envelopes.collect()));
                Ok(())
            }
            InputSource::Local(local) => {
                let mut unit = self.unit_for_msgq(&local.job, &mut messages, copy_to)?;
                let (guard, sequence) = local.guard_value;
                self.commit_on_msgq(&mut unit, &guard, sequence, INPUT_RETENTION)?;
                tell_terminal(local, LocalOutcome::Queued);
                Ok(())
            }
            // A later delivery must use the guard, since the commit of an earlier delivery may
            // still be on its way to the MSGQ.
            InputSource::Global(global) if is_only_for_terminal && global.job.deliveries == 1 => {
                self.commit_on_emhq(global.lock, &messages)
            }
            InputSource::Global(global) => {
                let mut unit = self.unit_for_msgq(&global.job, &mut messages, copy_to)?;
                self.commit_across_structures(global, &mut unit)
            }
        }
    }

    /// Collects the puts of `messages`, and of a copy of the input if `copy_to` names a queue.
    fn unit_for_msgq(
        &self,
        job: &InputJob,
        messages: &mut [OutboundMessage],
        copy_to: Option<QueueName>,
    ) -> Result<UnitOfWork, OutputError> {
        // The id that ties an input to its outputs (its unit of work) means something only in the
        // structure that assigned it.
        for message in &mut *messages {
            message.put.unit_of_work = None;
        }
        let mut unit = UnitOfWork::default();
        put_all(messages, &mut unit, self.context.ims).map_err(OutputError::from_commit)?;
        if let Some(queue) = copy_to {
            unit.put(&queue, &job.body, PutSettings::default())
                .map_err(OutputError::from_commit)?;
        }
        Ok(unit)
    }

    /// Puts `messages` on the EMHQ and deletes the global input, in one commit.
    fn commit_on_emhq(
        &mut self,
        lock: MessageLock,
        messages: &[OutboundMessage],
    ) -> Result<(), OutputError> {
        let mut unit = UnitOfWork::default();
        put_all(messages, &mut unit, self.context.ims).map_err(OutputError::from_commit)?;
        let emhq = self.emhq.session().map_err(OutputError::from_commit)?;
        match delete_and_commit(emhq, &mut unit, lock) {
            Err(cqs_agent::Error::LockLost { .. }) => Ok(self.forget_lost_lock(lock)?),
            committed => committed.map_err(OutputError::from_commit),
        }
    }

    /// Commits `unit` on the MSGQ and deletes `input` from the EMHQ, in the three steps that the
    /// module's comment describes.
    fn commit_across_structures(
        &mut self,
        input: &GlobalInput,
        unit: &mut UnitOfWork,
    ) -> Result<(), OutputError> {
        // A reader looks for the guard only if the input has been delivered before. So the count of
        // deliveries must be on disk before the outputs are.
        let emhq = self.emhq.session().map_err(Error::from)?;
        emhq.flush().map_err(Error::from)?;
        crash_point();
        self.commit_on_msgq(unit, &input.guard, PROCESSED, LONGEST_TIME)?;
        self.delete_processed_input(input.lock, &input.guard, input.job.deliveries)?;
        Ok(())
    }

    /// Commits `unit` on the MSGQ and raises `guard` to `sequence`, for the time `retention`. If
    /// the guard has reached `sequence` already, the work was done before and nothing is committed.
    fn commit_on_msgq(
        &mut self,
        unit: &mut UnitOfWork,
        guard: &ValueKey,
        sequence: u64,
        retention: Duration,
    ) -> Result<(), OutputError> {
        let msgq = self.context.queues.session().map_err(Error::from)?;
        unit.guard_sequence(guard, sequence..=sequence, retention)
            .map_err(OutputError::from_commit)?;
        msgq.commit(unit, Acknowledge::WhenApplied)
            .map_err(OutputError::from_commit)?;
        Ok(())
    }

    /// Deletes a global input whose outputs are on the MSGQ, and then removes the input's guard.
    fn delete_processed_input(
        &mut self,
        lock: MessageLock,
        guard: &ValueKey,
        deliveries: u32,
    ) -> Result<(), Error> {
        let msgq = self.context.queues.session()?;
        let emhq = self.emhq.session()?;
        msgq.flush()?;
        crash_point();

        let mut unit = UnitOfWork::default();
        match delete_and_commit(emhq, &mut unit, lock) {
            Err(cqs_agent::Error::LockLost { .. }) => return self.forget_lost_lock(lock),
            deleted => deleted?,
        }
        emhq.flush()?;
        crash_point();

        unit.clear();
        if deliveries == 1 {
            unit.delete_value(guard)?;
        } else {
            // The commit of an earlier delivery may still arrive, so the guard stays for a while.
            unit.store_value(guard, PROCESSED, INPUT_RETENTION)?;
        }
        msgq.commit(&mut unit, Acknowledge::WhenApplied)?;
        Ok(())
    }

    /// Makes the EMHQ session forget a lock that it has lost. The input will be delivered again.
    fn forget_lost_lock(&mut self, lock: MessageLock) -> Result<(), Error> {
        self.emhq.session()?.release(&[lock], Release::Unlock)?;
        Ok(())
    }
}

/// The key of the sequence guard for a global input.
///
/// The key includes the time of the put, because message ids start again when the EMHQ is erased.
fn guard_key(message: &Message) -> ValueKey {
    value_key((!message.put_ms).to_le_bytes(), message.id.to_le_bytes())
}

fn delete_and_commit(
    session: &mut Session,
    unit: &mut UnitOfWork,
    lock: MessageLock,
) -> Result<(), cqs_agent::Error> {
    unit.delete(lock)?;
    session.commit(unit, Acknowledge::WhenApplied)?;
    Ok(())
}

fn tell_terminal(input: &LocalInput, outcome: LocalOutcome) {
    // The send fails only if the terminal's session has ended, and then nobody is left to tell.
    let _ = input.outcome.send(outcome);
}
