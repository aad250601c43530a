//! The queue work for one schedule, which is one run of a program in a region (a worker process).
//!
//! The schedule reads each input (a request) from the queue of a transaction (a named kind of
//! request), and commits the input together with the program's outputs. If the program fails (an
//! *abend*), the schedule *backs the input out*: the outputs are dropped, and the input is retried
//! or given up.

use std::sync::Arc;
use std::time::Duration;

use cqs_agent::{Message, MessageLock, QueueName, ReadRequest, ReadSource, Release, UnitOfWork};
use sharedq_config::{Name, Transaction};

use super::schedule_rules::{
    NoticeOutcome, ScheduleKind, ScheduleState, ScheduleStep, release_after_notice, survives_change,
};
use crate::error::Error;
use crate::model::output_error::OutputError;
use crate::model::program_calls::{Abend, CallAnswer, CallHandler, Input, Outputs, ProgramCall};
use crate::model::protocol::STOP_CHECK_INTERVAL;
use crate::processing::{FailureOutcome, InputDisposition, InputJob, OutboundMessage, answer_for};
use crate::system::{ThreadContext, TraceTable};

/// Carries out a program's calls during one schedule.
pub(super) struct ProgramSchedule<'a, 'system> {
    context: &'a mut ThreadContext<'system>,
    program: Name,
    /// The transaction whose queue the program reads. A batch program, which a user starts for one
    /// run, may read none.
    transaction: Option<Arc<Transaction>>,
    state: ScheduleState,
    should_stop: &'a dyn Fn() -> bool,
    /// The input that the program is processing.
    current: Option<LockedInput>,
    /// The commit that is being built. It is kept so that each commit reuses its buffers.
    unit: UnitOfWork,
    /// Holds each output on its way into `unit`, and is reused in the same way.
    encoded_output: Vec<u8>,
    /// The message that has been read and is not yet begun, if there is one.
    read_buffer: Vec<Message>,
    failure: Option<String>,
}

/// What a program asks for, besides a commit.
#[derive(Clone, Copy)]
enum AfterCommit {
    NextInput,
    Nothing,
}

/// An input, and the lock that keeps other regions from reading it.
struct LockedInput {
    job: InputJob,
    lock: MessageLock,
}

impl<'a, 'system> ProgramSchedule<'a, 'system> {
    pub(super) fn new(
        context: &'a mut ThreadContext<'system>,
        kind: ScheduleKind,
        program: Name,
        transaction: Option<Arc<Transaction>>,
        should_stop: &'a dyn Fn() -> bool,
    ) -> Self {
        Self {
            context,
            program,
            transaction,
            state: ScheduleState::new(kind),
            should_stop,
            current: None,
            unit: UnitOfWork::default(),
            encoded_output: Vec::new(),
            read_buffer: Vec::new(),
            failure: None,
        }
    }

    /// Why some of the program's work was backed out, if any was.
    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Makes a locked `message` the current input, and returns it as the program gets it. A message
    /// that has used up its attempts is backed out instead.
    pub(super) fn begin_input(
        &mut self,
        message: Message,
        transaction: &Arc<Transaction>,
    ) -> Result<Option<Input>, Error> {
        debug_assert!(self.current.is_none(), "a program has one input at a time");
        let ims = self.context.ims;
        let mut locked = LockedInput {
            lock: message.lock(),
            job: InputJob::queued(ims, message, |_| Arc::clone(transaction)),
        };
        if locked.job.is_exhausted() {
            self.back_out(&locked, &Abend::region_died())?;
            return Ok(None);
        }
        let input = locked.job.take_input(ims);
        self.current = Some(locked);
        self.state.on_input_begun();
        Ok(Some(input))
    }

    /// Reads the next input. Returns `None` if the schedule should end.
    pub(super) fn next_input(&mut self) -> Result<Option<Input>, Error> {
        let Some(transaction) = self.transaction.clone() else {
            return Ok(None);
        };
        if let Some(message) = self.read_buffer.pop()
            && let Some(input) = self.begin_if_allowed(message, &transaction)?
        {
            return Ok(Some(input));
        }
        let mut step = self.state.on_input_wanted(&transaction);
        while let ScheduleStep::Read { wait } = step
            && self.may_go_on(&transaction)?
        {
            let Some(message) = self.read(&transaction, wait)? else {
                step = self.state.on_queue_empty(&transaction);
                continue;
            };
            if let Some(input) = self.begin_if_allowed(message, &transaction)? {
                return Ok(Some(input));
            }
        }
        Ok(None)
    }

    /// Begins `message`, unless an operator has stopped the transaction during the read.
    fn begin_if_allowed(
        &mut self,
        message: Message,
        transaction: &Arc<Transaction>,
    ) -> Result<Option<Input>, Error> {
        if !self.may_go_on(transaction)? {
            self.release(message.lock(), Release::Unlock)?;
            return Ok(None);
        }
        self.begin_input(message, transaction)
    }

    fn read(
        &mut self,
        transaction: &Transaction,
        wait: Duration,
    ) -> Result<Option<Message>, Error> {
        let read = self.read_request(transaction, wait);
        let session = self.context.queues.session()?;
        session.read(&read, &mut self.read_buffer)?;
        Ok(self.read_buffer.pop())
    }

    fn read_request(&self, transaction: &Transaction, wait: Duration) -> ReadRequest {
        let interest = self.context.snapshot.catalog.interest_in(transaction);
        ReadRequest {
            source: ReadSource::Limited(interest.queue, interest.limit),
            count: 1,
            wait,
        }
    }

    /// The read that can go with the commit of an input of `transaction`, if the schedule goes on.
    fn joined_read(&mut self, transaction: &Transaction) -> Result<Option<ReadRequest>, Error> {
        if self.state.on_input_wanted(transaction) == ScheduleStep::End
            || !self.may_go_on(transaction)?
        {
            return Ok(None);
        }
        Ok(Some(self.read_request(transaction, Duration::ZERO)))
    }

    /// Whether the schedule may take another input. It may not if the region should stop, or after
    /// a change that affects `transaction`.
    fn may_go_on(&mut self, transaction: &Transaction) -> Result<bool, Error> {
        let ims = self.context.ims;
        if ims.has_changed(&self.context.snapshot) {
            let latest = ims.snapshot()?;
            if !survives_change(transaction, &self.context.snapshot, &latest) {
                return Ok(false);
            }
            self.context.snapshot = latest;
        }
        Ok(!(self.should_stop)())
    }

    /// Commits `outputs` and deletes the current input. If the outputs are refused, the input
    /// counts as failed.
    fn commit(&mut self, outputs: Outputs, after: AfterCommit) -> Result<CallAnswer, Error> {
        let Some(input) = self.current.take() else {
            return self.commit_without_input(outputs);
        };
        match self.commit_outputs(&input, outputs, after) {
            Ok(()) => Ok(CallAnswer::Done),
            Err(OutputError::Refused(reason)) => {
                self.back_out(&input, &Abend::new(&reason))?;
                Ok(CallAnswer::Refused(reason))
            }
            Err(OutputError::Failed(error)) => Err(error),
        }
    }

    fn commit_outputs(
        &mut self,
        input: &LockedInput,
        outputs: Outputs,
        after: AfterCommit,
    ) -> Result<(), OutputError> {
        let messages = self.context.outbound_messages(&input.job, outputs)?;
        let messages = self
            .context
            .confirm_reply(&input.job, messages, self.should_stop)?;
        let read = match after {
            AfterCommit::NextInput => self.joined_read(&input.job.transaction)?,
            AfterCommit::Nothing => None,
        };
        self.commit_with_input(
            input.lock,
            InputDisposition::Delete,
            &messages,
            read.as_ref(),
        )
    }

    fn commit_without_input(&mut self, outputs: Outputs) -> Result<CallAnswer, Error> {
        if outputs.messages.is_empty() {
            return Ok(CallAnswer::Done);
        }
        let job = InputJob::without_input(self.context.ims, self.program);
        let sent = self
            .context
            .outbound_messages(&job, outputs)
            .and_then(|messages| self.context.send(&messages));
        if let Err(OutputError::Refused(reason)) = &sent
            && self.failure.is_none()
        {
            self.failure = Some(reason.clone());
        }
        answer_for(&job, sent)
    }

    /// Puts `messages`, and applies `disposition` to the input that `lock` holds, in one commit.
    /// The message that `read` then gets, if any, is left in `read_buffer`.
    fn commit_with_input(
        &mut self,
        lock: MessageLock,
        disposition: InputDisposition,
        messages: &[OutboundMessage],
        read: Option<&ReadRequest>,
    ) -> Result<(), OutputError> {
        let built = self.build_unit(lock, disposition, messages);
        self.context.ims.stats.trace(
            TraceTable::SharedQueues,
            "COMMIT",
            Some(self.program),
            self.unit.len() as u64,
        );
        match built.and_then(|()| self.commit_when_disk_has_room(read)) {
            // The input will be delivered again. The session only has to forget the lock.
            Err(cqs_agent::Error::LockLost { .. }) => Ok(self.release(lock, Release::Unlock)?),
            committed => committed.map_err(OutputError::from_commit),
        }
    }

    fn build_unit(
        &mut self,
        lock: MessageLock,
        disposition: InputDisposition,
        messages: &[OutboundMessage],
    ) -> Result<(), cqs_agent::Error> {
        self.unit.clear();
        for message in messages {
            message.add_with_buffer(&mut self.unit, self.context.ims, &mut self.encoded_output)?;
        }
        match disposition {
            InputDisposition::Delete => self.unit.delete(lock),
            InputDisposition::MoveTo(queue) => self.unit.move_to(lock, &queue),
            InputDisposition::Keep => Ok(()),
        }
    }

    /// Commits `self.unit`. A full disk is not the program's fault, so the commit then waits for
    /// room instead of failing the input.
    fn commit_when_disk_has_room(
        &mut self,
        read: Option<&ReadRequest>,
    ) -> Result<(), cqs_agent::Error> {
        let mut has_warned = false;
        let mut may_retry = true;
        loop {
            let Err(error) = self.try_commit(read) else {
                return Ok(());
            };
            let cqs_agent::Error::Full(cause) = &error else {
                return Err(error);
            };
            if !may_retry || (self.should_stop)() {
                return Err(error);
            }
            // Naming a queue only keeps the report small.
            let session = self.context.queues.session()?;
            let report = session.query(Some(&QueueName::transaction(self.program)))?;
            if !report.structure.is_log_blocked {
                // Either the shared memory is full, or the disk has just been freed. One more
                // attempt shows which.
                may_retry = false;
                continue;
            }
            if !has_warned {
                let program = self.program;
                tracing::warn!("program {program} waits for room for its output: {cause}");
                has_warned = true;
            }
            // Nothing announces that a disk has room again.
            std::thread::sleep(STOP_CHECK_INTERVAL);
        }
    }

    fn try_commit(&mut self, read: Option<&ReadRequest>) -> Result<(), cqs_agent::Error> {
        let session = self.context.queues.session()?;
        let acknowledge = self.state.acknowledge();
        let Some(read) = read else {
            session.commit(&mut self.unit, acknowledge)?;
            return Ok(());
        };
        // If the read fails, `next_input` reads again, and so meets any error that lasts.
        let _ =
            session.commit_and_read(&mut self.unit, acknowledge, read, &mut self.read_buffer)?;
        Ok(())
    }

    fn handle_abend(&mut self, abend: Abend) -> Result<(), Error> {
        if let Some(input) = self.current.take() {
            return self.back_out(&input, &abend);
        }
        tracing::warn!(
            "program {} failed between inputs: {}",
            self.program,
            user_code::sanitize(&abend.reason)
        );
        self.failure = Some(abend.reason);
        Ok(())
    }

    /// Gives a failed input back for another attempt. After the last attempt, tells the input's
    /// sender, and moves, deletes or keeps the input as the failure policy says.
    fn back_out(&mut self, input: &LockedInput, abend: &Abend) -> Result<(), Error> {
        self.failure = Some(abend.reason.clone());
        let FailureOutcome::GiveUp {
            disposition,
            notice,
        } = self.context.handle_failure(&input.job, abend)?
        else {
            return self.release(input.lock, Release::Fail);
        };
        let notice_outcome = match self.commit_with_input(input.lock, disposition, &[*notice], None)
        {
            Ok(()) => NoticeOutcome::Committed,
            Err(OutputError::Refused(_)) => NoticeOutcome::Refused,
            Err(OutputError::Failed(error)) => return Err(error),
        };
        if let Some(release) = release_after_notice(disposition, notice_outcome) {
            self.release(input.lock, release)?;
        }
        Ok(())
    }

    fn release(&mut self, lock: MessageLock, release: Release) -> Result<(), Error> {
        let stats = &self.context.ims.stats;
        stats.trace(TraceTable::SharedQueues, "UNLOCK", Some(self.program), 0);
        self.context.queues.session()?.release(&[lock], release)?;
        Ok(())
    }

    fn handle_call_between_commits(&mut self, call: ProgramCall) -> Result<CallAnswer, Error> {
        if let Some(input) = &self.current {
            return self.context.handle_call_between_commits(&input.job, call);
        }
        if matches!(call, ProgramCall::Command(_)) && !self.state.allows_command_without_input() {
            return Ok(CallAnswer::Unauthorized);
        }
        let job = InputJob::without_input(self.context.ims, self.program);
        self.context.handle_call_between_commits(&job, call)
    }
}

impl CallHandler for ProgramSchedule<'_, '_> {
    fn handle(&mut self, call: ProgramCall) -> Result<CallAnswer, Error> {
        match call {
            ProgramCall::GetUnique(outputs) => {
                self.commit(outputs, AfterCommit::NextInput)?;
                Ok(CallAnswer::Input(self.next_input()?))
            }
            ProgramCall::Finish(outputs) | ProgramCall::Commit(outputs) => {
                self.commit(outputs, AfterCommit::Nothing)
            }
            ProgramCall::Abend(abend) => {
                self.handle_abend(abend)?;
                Ok(CallAnswer::Done)
            }
            other => self.handle_call_between_commits(other),
        }
    }
}
