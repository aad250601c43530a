//! Taking the requests (inputs) of a terminal (a client) in their order, and queuing or answering
//! each.
//!
//! An input is an operator command, a message for another terminal, or a transaction: a request
//! that a program answers. A conversation is a series of transactions that share state. Fast Path
//! transactions go to programs that are kept running, in processes called regions. A system is one
//! instance of the transaction manager, and `ims` describes this one.
//!
//! Consecutive ordinary inputs are queued in one commit, on the structure (the area of shared
//! memory) for ordinary messages (IBM: MSGQ). Any other input ends that batch, and is dealt with
//! after the batch's commit. A commit also takes along what is *outstanding*: the deletion of the
//! outputs that the terminal has acknowledged, and changes to the terminal's stored status.

use std::sync::Arc;

use cqs_agent::{PutSettings, QueueName};
use sharedq_config::{Name, Transaction};

use super::committer::{BatchOutcome, InputBatch};
use super::session::{EmhqConnection, TerminalSession};
use super::state::{InputAction, PendingInput, QueueStructure, SignificantStatus};
use crate::control::balancing_group::LocalInput;
use crate::control::fast_path::{self, FastPathInput, FastPathRoute};
use crate::error::Error;
use crate::model::envelope::{Envelope, Kind, Segments};
use crate::model::rejection::{InputError, Rejection};
use crate::model::transaction_code::text_after_code;
use crate::processing::{InputJob, OutboundMessage};
use crate::routing::{ResolvedDestination, format_input};
use crate::system::TraceTable;

/// What has to be done for an input that cannot join a batch.
enum SeparateAction {
    RunCommand(String),
    Echo(Segments),
    Reject(Rejection),
    /// Hand a Fast Path input to a region of this system that runs `program`, without queuing it.
    RunLocally {
        program: Name,
        job: Box<InputJob>,
    },
    /// Queue a Fast Path input on the structure for Fast Path messages (IBM: EMHQ).
    QueueOnEmhq(Box<OutboundMessage>),
}

/// The input that has ended a batch.
struct SeparateInput {
    sequence: u64,
    action: SeparateAction,
}

/// Where the name of an input's destination comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Addressing {
    /// The input's first word is the name.
    FirstWord,
    /// The name comes from the conversation, or from an earlier /SET command, which fixes one
    /// destination for all input. The whole input is then text.
    Implied,
}

impl TerminalSession<'_> {
    /// Deals with inputs until the terminal must wait for an answer, or has been given one.
    pub(super) fn take_inputs(&mut self) -> Result<(), Error> {
        let status_before = self.state.significant_status(QueueStructure::Msgq);
        let mut batch = InputBatch::default();
        let separate = self.fill_batch(&mut batch)?;
        self.queue_batch(batch, status_before)?;
        match separate {
            Some(input) => self.carry_out(input),
            None => self.commit_outstanding_if_reachable(),
        }
    }

    /// Adds inputs to `batch` for as long as their turn has come. Stops at an input that cannot
    /// join a batch, and returns that input.
    fn fill_batch(&mut self, batch: &mut InputBatch) -> Result<Option<SeparateInput>, Error> {
        // A conversation's last reply carries its state, and stays queued until the commit of the
        // next input deletes ("replaces") it. `batch.replaced` has room for only one such reply, so
        // the batch ends with that input.
        while batch.replaced.is_none()
            && let Some(input) = self.take_next_input()
        {
            let sequence = input.sequence;
            let action = match self.route_input(input, batch) {
                Ok(None) => continue,
                Ok(Some(action)) => action,
                Err(InputError::Rejected(rejection)) => SeparateAction::Reject(rejection),
                Err(InputError::Failed(error)) => return Err(error),
            };
            return Ok(Some(SeparateInput { sequence, action }));
        }
        Ok(None)
    }

    fn take_next_input(&mut self) -> Option<PendingInput> {
        let snapshot = &self.context.snapshot;
        self.state.take_next_input(|code| {
            let transaction = snapshot.transaction(code);
            transaction.is_some_and(|transaction| transaction.fast_path.is_some())
        })
    }

    /// Adds `input` to `batch`, or else returns what has to be done for the input.
    fn route_input(
        &mut self,
        input: PendingInput,
        batch: &mut InputBatch,
    ) -> Result<Option<SeparateAction>, InputError> {
        let requester = self.state.requester();
        let operator_status = &self.context.snapshot.status;
        match self.state.decide_input(&input.segments, operator_status)? {
            InputAction::RunCommand(text) => Ok(Some(SeparateAction::RunCommand(text))),
            InputAction::Echo => Ok(Some(SeparateAction::Echo(input.segments))),
            InputAction::SendTo(name) => {
                let destination = self.context.destination_named(name, requester)?;
                self.send(input, &destination, Addressing::Implied, batch)
            }
            InputAction::SendByFirstWord => {
                let destination = self.context.destination_of(&input.segments, requester)?;
                self.send(input, &destination, Addressing::FirstWord, batch)
            }
        }
    }

    /// Adds `input` to `batch` as a message for `destination`, unless the input takes the Fast
    /// Path.
    fn send(
        &mut self,
        input: PendingInput,
        destination: &ResolvedDestination,
        addressing: Addressing,
        batch: &mut InputBatch,
    ) -> Result<Option<SeparateAction>, InputError> {
        let requester = self.state.requester();
        let mut envelope = self.state.input_envelope(input);
        let ResolvedDestination::Transaction(transaction) = destination else {
            self.context
                .check_room(destination, &envelope.segments, requester)?;
            self.add_terminal_message(envelope, destination, addressing, batch);
            return Ok(None);
        };

        self.control.ims.stats.trace(
            TraceTable::QueueManager,
            "ENQUEUE",
            Some(transaction.code),
            envelope.origin.sequence,
        );
        let starts_with_code = addressing == Addressing::FirstWord;
        format_input(transaction, &mut envelope.segments, starts_with_code);

        match self.choose_route(transaction, &envelope)? {
            FastPathRoute::Ordinary => {
                self.context
                    .check_room(destination, &envelope.segments, requester)?;
                self.add_transaction_input(envelope, transaction, batch);
                Ok(None)
            }
            FastPathRoute::Local { program } => {
                self.accept_fast_path_input(transaction, &mut envelope);
                let job = Box::new(InputJob::unqueued(Arc::clone(transaction), envelope));
                Ok(Some(SeparateAction::RunLocally { program, job }))
            }
            FastPathRoute::Global { program } => {
                self.accept_fast_path_input(transaction, &mut envelope);
                let snapshot = &self.context.snapshot;
                let mut message = OutboundMessage::for_transaction(snapshot, transaction, envelope);
                // The EMHQ has a queue for each program, which all systems serve alike.
                message.queue = QueueName::transaction(program);
                message.put.prefers_local = false;
                Ok(Some(SeparateAction::QueueOnEmhq(Box::new(message))))
            }
        }
    }

    /// Decides whether an input takes the Fast Path, and if so where the input is run: `Local` in a
    /// region of this system without being queued, or `Global` through the EMHQ in a region of any
    /// system.
    fn choose_route(
        &mut self,
        transaction: &Transaction,
        envelope: &Envelope,
    ) -> Result<FastPathRoute, Rejection> {
        let continues_conversation = self.state.conversation.next_transaction().is_some();
        if transaction.fast_path.is_none() || continues_conversation {
            return Ok(FastPathRoute::Ordinary);
        }
        let input = FastPathInput {
            transaction,
            text: &envelope.segments[0],
            requester: self.state.requester(),
        };
        let ims = &self.control.ims;
        let is_emhq_reachable = || {
            if !ims.has_emhq {
                return false;
            }
            let emhq = EmhqConnection::get_or_open(&mut self.emhq, ims);
            emhq.queues.is_reachable().unwrap_or(false)
        };
        let snapshot = &self.context.snapshot;
        fast_path::route(self.control, snapshot, &input, is_emhq_reachable)
    }

    /// Counts a Fast Path input in the statistics, and writes the transaction's code (its name)
    /// into the input's envelope. A Fast Path input waits under the name of its program, so the
    /// region could not otherwise tell which transaction the input is for.
    fn accept_fast_path_input(&self, transaction: &Transaction, envelope: &mut Envelope) {
        self.control.ims.stats.count_arrival(transaction.code);
        envelope.code = Some(transaction.code);
    }

    /// Adds to `batch` an input for the ordinary queue of `transaction`.
    fn add_transaction_input(
        &mut self,
        mut envelope: Envelope,
        transaction: &Transaction,
        batch: &mut InputBatch,
    ) {
        let ims = &self.control.ims;
        ims.stats.count_arrival(transaction.code);
        self.note_entered(transaction.code);
        let sequence = envelope.origin.sequence;
        let keeps_truncated = ims.system.keep_truncated;
        batch.replaced = self
            .state
            .enter_transaction(transaction, &mut envelope, keeps_truncated);
        let snapshot = &self.context.snapshot;
        let message = OutboundMessage::for_transaction(snapshot, transaction, envelope);
        batch.add(sequence, [message]);
    }

    /// Adds to `batch` a message for another terminal. No program will answer such an input, so the
    /// batch also gets a receipt for the sender.
    fn add_terminal_message(
        &self,
        mut envelope: Envelope,
        destination: &ResolvedDestination,
        addressing: Addressing,
        batch: &mut InputBatch,
    ) {
        let origin = envelope.origin;
        let receipt = Envelope {
            user: envelope.user,
            ..Envelope::new(Kind::NoReply, origin, envelope.system, Vec::new())
        };
        let receipt = OutboundMessage::for_terminal(origin.lterm, receipt);

        envelope.kind = Kind::Message;
        if addressing == Addressing::FirstWord
            && let Some(first_segment) = envelope.segments.first_mut()
        {
            *first_segment = text_after_code(first_segment).to_vec();
        }
        // All messages for another sharedq installation share one queue, so each must name the
        // terminal that it is for.
        if let ResolvedDestination::Remote { lterm, .. } = destination {
            envelope.code = *lterm;
        }
        let message = OutboundMessage {
            queue: destination.queue(&self.context.snapshot),
            envelope,
            put: PutSettings::default(),
        };
        batch.add(origin.sequence, [message, receipt]);
    }

    /// Commits `batch` and confirms its inputs, which tells the terminal not to repeat them. If the
    /// queues have no room, rejects the inputs and goes back to `status_before`.
    fn queue_batch(
        &mut self,
        batch: InputBatch,
        status_before: SignificantStatus,
    ) -> Result<(), Error> {
        let Some(sequences) = batch.sequences.clone() else {
            return Ok(());
        };
        match self.commit(&batch)? {
            BatchOutcome::Committed => self.state.confirm(*sequences.end()),
            BatchOutcome::NoRoom(cause) => {
                let rejection = Rejection::NotQueued(cause);
                self.state
                    .reject_batch(sequences, status_before, batch.replaced, &rejection);
            }
        }
        Ok(())
    }

    /// Deals with the input that has ended a batch.
    fn carry_out(&mut self, input: SeparateInput) -> Result<(), Error> {
        let SeparateInput { sequence, action } = input;
        // The outstanding changes are committed first, unless the input is for the EMHQ. That
        // input's own commit also deletes the EMHQ's acknowledged outputs, which saves a commit,
        // and `queue_on_emhq` then commits the rest.
        if !matches!(action, SeparateAction::QueueOnEmhq(_)) {
            self.commit_outstanding_if_reachable()?;
        }
        match action {
            SeparateAction::RunCommand(text) => self.run_command(sequence, &text)?,
            SeparateAction::Echo(segments) => self.state.answer(sequence, Kind::Reply, segments),
            SeparateAction::Reject(rejection) => self.state.reject(sequence, &rejection),
            SeparateAction::RunLocally { program, job } => {
                self.run_locally(sequence, program, *job)
            }
            SeparateAction::QueueOnEmhq(message) => self.queue_on_emhq(sequence, *message)?,
        }
        Ok(())
    }

    fn run_command(&mut self, sequence: u64, text: &str) -> Result<(), Error> {
        let control = self.control;
        let commands = self.commands;
        match commands.run_for_terminal(control, self, text) {
            Ok(response) => {
                let lines = response.lines().into_iter().map(String::into_bytes);
                self.state.answer(sequence, Kind::Reply, lines.collect());
            }
            // The terminal must log on again, and will then repeat the command.
            Err(error @ Error::Queues(cqs_agent::Error::Interrupted)) => return Err(error),
            Err(error) => {
                let text = error.to_string().into_bytes();
                self.state.answer(sequence, Kind::Failure, vec![text]);
            }
        }
        Ok(())
    }

    /// Hands a Fast Path input to the balancing group of `program`: the program's regions in this
    /// system, with their line of waiting inputs.
    ///
    /// If the region's outputs have to be queued, their commit stores `guard_value`. That number
    /// makes the queues refuse a second commit, should the terminal repeat the input.
    fn run_locally(&mut self, sequence: u64, program: Name, job: InputJob) {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let input = LocalInput {
            job,
            guard_value: self.guard().key_and_value(sequence),
            outcome: sender,
        };
        self.control.balancing_groups.submit(program, input);
        self.state.begin_local_input(sequence);
        self.local_outcome = Some(receiver);
    }

    fn queue_on_emhq(&mut self, sequence: u64, message: OutboundMessage) -> Result<(), Error> {
        self.state.enter_on_emhq(sequence);
        let mut batch = InputBatch::default();
        batch.add(sequence, [message]);
        match self.commit_on(QueueStructure::Emhq, &batch)? {
            BatchOutcome::Committed => self.state.confirm(sequence),
            BatchOutcome::NoRoom(cause) => {
                let rejection = Rejection::NotQueued(cause);
                self.state.reject_on_emhq(sequence, &rejection);
            }
        }
        self.commit_outstanding_if_reachable()
    }
}
