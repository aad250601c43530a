//! A terminal's own connection to the queues, on which the terminal (a client) does what its
//! control region (its server) would otherwise do: queue inputs, read outputs and delete them.
//!
//! An output is deleted by whoever has locked it. So the outputs that are read here are also
//! deleted here, and the control region never learns of them.

use std::time::{Duration, Instant};

use cqs_agent::{
    Access, Acknowledge, CommitOutcome, Message, MessageLock, QueueName, ReadRequest, ReadSource,
    Release, RetryPolicy, Session, SessionOptions, UnitOfWork,
};
use sharedq_config::{Name, StructureId};
use sharedq_group::Home;
use shm_layout::Presence;

use crate::error::Error;
use crate::model::direct_permit::{DirectPermit, DirectRoute};
use crate::model::envelope::{Envelope, Kind, Segments};
use crate::model::origin::Origin;
use crate::model::protocol::{
    self, ByMessageId, ControlClient, ControlRefusal, DeliveredOutput, GREETING_TIMEOUT, Greeting,
    TerminalIdentity,
};
use crate::model::terminal_status::Status;
use crate::system::{ChangeCounter, InputGuard, NameLocks, SystemStats, TraceTable};

/// How long a request waits for queues that are being rebuilt. The wait is short, because the
/// terminal's system may have died, and the terminal should then move to another.
const RECONNECT_TIMEOUT: Duration = Duration::from_millis(250);

/// [`DirectQueues::gather_replies`] stops when it has this many outputs.
const GATHER_REPLIES: usize = 16;

/// [`DirectQueues::gather_replies`] stops when no output has come for this long.
const GATHER_GAP: Duration = Duration::from_micros(5);

/// What an exchange is to read.
pub(super) struct OutputsWanted {
    pub(super) max_outputs: usize,
    /// How long to wait for the first output.
    pub(super) wait: Duration,
    /// How many inputs have had no answer, including those of this exchange.
    pub(super) unanswered: usize,
}

/// An input, and where it goes.
pub(super) struct RoutedInput<'a> {
    pub(super) sequence: u64,
    pub(super) segments: &'a Segments,
    pub(super) route: &'a DirectRoute,
}

/// Why a commit has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CommitFailure {
    /// None of the inputs is queued.
    NotQueued,
    /// The inputs may be queued. Only a new logon can find out.
    InDoubt,
}

/// What has come of an exchange whose commit has succeeded.
pub(super) struct DirectDelivery {
    /// The ids of the outputs that the commit has deleted.
    pub(super) deleted: Vec<u64>,
    pub(super) outputs: Vec<DeliveredOutput>,
    pub(super) next: NextRead,
}

/// Who can read the terminal's next output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NextRead {
    Direct,
    /// The next output belongs to a conversation (a series of inputs that share state), and only
    /// the control region knows what to do with it.
    Relayed,
    /// A read has failed, and the connection must not be used again.
    Failed,
}

/// One logon's connection to the queues. Dropping it unlocks the outputs that it has not deleted.
pub(super) struct DirectQueues {
    session: Session,
    /// Whether commits wait for the disk.
    is_durable: bool,
    session_number: u64,
    guard: InputGuard,
    system: Name,
    lterm: Name,
    change_counter: ChangeCounter,
    stats: SystemStats,
    /// The locks of the outputs that the caller has not acknowledged, by message id.
    unacknowledged: ByMessageId<MessageLock>,
    /// The ids and locks of the outputs that the next commit deletes.
    to_delete: Vec<(u64, MessageLock)>,
    // These three are kept so that their memory is reused.
    unit: UnitOfWork,
    encoded_input: Vec<u8>,
    messages: Vec<Message>,
    /// Keeps other terminals from logging on under `lterm`, even if the control region dies. This
    /// field is last so that it is dropped after the outputs have been unlocked.
    _name_lock: Presence,
}

impl DirectQueues {
    /// Maps the queues through the queue server `server`, for the terminal that has `status`.
    pub(super) fn open(
        home: &Home,
        identity: &TerminalIdentity,
        status: &Status,
        server: Name,
    ) -> Result<Self, Error> {
        let home = home.with_structure(StructureId::Messages);
        let name_lock = NameLocks::direct_lterms(&home).claim(&[status.lterm], Duration::ZERO)?;
        let name_lock = name_lock.ok_or(cqs_agent::Error::Interrupted)?;

        let mut options = SessionOptions::default();
        options.access = Access::Xm;
        options.server = Some(server);
        options.system = Some(status.system);
        options.policy = RetryPolicy::IMMEDIATE;
        options.reconnect_timeout = Duration::ZERO;
        let mut session = Session::connect(&home, options)?;
        session.set_reconnect_timeout(RECONNECT_TIMEOUT);
        // Naming a queue only keeps the report small.
        let report = session.query(Some(&QueueName::terminal(status.lterm)))?;

        Ok(Self {
            session,
            is_durable: report.structure.is_durable,
            session_number: identity.session,
            guard: InputGuard::of(identity),
            system: status.system,
            lterm: status.lterm,
            change_counter: ChangeCounter::open(&home)?,
            stats: map_statistics(&home, status.system)?,
            unacknowledged: ByMessageId::default(),
            to_delete: Vec::new(),
            unit: UnitOfWork::default(),
            encoded_input: Vec::new(),
            messages: Vec::new(),
            _name_lock: name_lock,
        })
    }

    /// The logical terminal whose queue this connection reads.
    pub(super) fn lterm(&self) -> Name {
        self.lterm
    }

    /// Whether operators have changed nothing since `permit` was given.
    pub(super) fn is_current(&self, permit: &DirectPermit) -> bool {
        self.change_counter.revision().changes == permit.changes
    }

    pub(super) fn has_locked_outputs(&self) -> bool {
        !self.unacknowledged.is_empty() || !self.to_delete.is_empty()
    }

    /// Removes from `ids` the outputs that were read here. The next commit deletes them.
    pub(super) fn take_acknowledgements(&mut self, ids: &mut Vec<u64>) {
        ids.retain(|&id| {
            let Some(lock) = self.unacknowledged.remove(&id) else {
                return true;
            };
            self.to_delete.push((id, lock));
            false
        });
    }

    /// Deletes the acknowledged outputs, and returns their ids.
    pub(super) fn delete_acknowledged(&mut self) -> Result<Vec<u64>, cqs_agent::Error> {
        if !self.to_delete.is_empty() {
            self.fill_unit(&[], None)?;
            self.session
                .commit(&mut self.unit, Acknowledge::WhenApplied)?;
        }
        Ok(self.take_deleted())
    }

    fn take_deleted(&mut self) -> Vec<u64> {
        self.to_delete.drain(..).map(|(id, _)| id).collect()
    }

    /// Queues `inputs` in the name of `user` and deletes the acknowledged outputs, in one commit.
    /// Then reads outputs.
    pub(super) fn exchange(
        &mut self,
        inputs: &[RoutedInput<'_>],
        user: Option<Name>,
        wanted: &OutputsWanted,
    ) -> Result<DirectDelivery, CommitFailure> {
        let read = ReadRequest {
            source: ReadSource::Queue(QueueName::terminal(self.lterm)),
            count: wanted.max_outputs,
            wait: wanted.wait,
        };
        let prepared = self.session.reconnect();
        let prepared = prepared.and_then(|()| self.fill_unit(inputs, user));
        prepared.map_err(|_| CommitFailure::NotQueued)?;
        let read_result = if self.unit.is_empty() {
            self.session.read(&read, &mut self.messages)
        } else {
            self.commit_and_read(inputs, &read)?
        };

        let mut outputs = Vec::new();
        let next = read_result
            .and_then(|()| self.gather_replies(&read, wanted.unanswered))
            .and_then(|()| self.take_outputs(&mut outputs));
        Ok(DirectDelivery {
            deleted: self.take_deleted(),
            outputs,
            next: next.unwrap_or(NextRead::Failed),
        })
    }

    /// Commits `self.unit`, which has `inputs`. Returns the result of the read that follows.
    fn commit_and_read(
        &mut self,
        inputs: &[RoutedInput<'_>],
        read: &ReadRequest,
    ) -> Result<Result<(), cqs_agent::Error>, CommitFailure> {
        // Only inputs must wait for the disk. If a deletion is lost in a power failure, the output
        // is merely delivered again.
        let acknowledge = if inputs.is_empty() {
            Acknowledge::WhenApplied
        } else {
            Acknowledge::WhenDurable
        };
        let results =
            self.session
                .commit_and_read(&mut self.unit, acknowledge, read, &mut self.messages);
        match results {
            Ok(results) if results.outcome == CommitOutcome::Committed => {
                self.count_arrivals(inputs);
                Ok(results.read)
            }
            Err(cqs_agent::Error::Full(_) | cqs_agent::Error::LockLost { .. }) => {
                Err(CommitFailure::NotQueued)
            }
            _ if inputs.is_empty() => Err(CommitFailure::NotQueued),
            _ => Err(CommitFailure::InDoubt),
        }
    }

    fn count_arrivals(&self, inputs: &[RoutedInput<'_>]) {
        for run in inputs.chunk_by(|first, second| first.route.code == second.route.code) {
            self.stats
                .count_arrivals(run[0].route.code, run.len() as u64);
        }
    }

    fn fill_unit(
        &mut self,
        inputs: &[RoutedInput<'_>],
        user: Option<Name>,
    ) -> Result<(), cqs_agent::Error> {
        self.unit.clear();
        if let Some(first) = inputs.first()
            && let Some(last) = inputs.last()
        {
            let sequences = first.sequence..=last.sequence;
            self.guard.advance(&mut self.unit, &sequences)?;
        }
        let origin = Origin::terminal(self.lterm, self.session_number, 0);
        let mut envelope = Envelope::new(Kind::Input, origin, self.system, Vec::new());
        envelope.user = user;
        for input in inputs {
            envelope.origin.sequence = input.sequence;
            envelope.write_with_text(input.segments, &mut self.encoded_input);
            self.trace_input(input);
            let route = input.route;
            self.unit
                .put(&route.queue, &self.encoded_input, route.put_settings())?;
        }
        for &(_, lock) in &self.to_delete {
            self.unit.delete(lock)?;
        }
        Ok(())
    }

    /// Makes the trace entries that the control region makes for an input.
    fn trace_input(&self, input: &RoutedInput<'_>) {
        let code = Some(input.route.code);
        let len = self.encoded_input.len() as u64;
        let stats = &self.stats;
        stats.trace(TraceTable::QueueManager, "ENQUEUE", code, input.sequence);
        stats.trace(TraceTable::SharedQueues, "PUT", code, len);
    }

    /// Briefly goes on reading, while replies to the `unanswered` inputs keep coming.
    ///
    /// Without this, a terminal with many inputs in flight ends up exchanging one or two at a time,
    /// and takes the queues' lock from the programs at every step.
    fn gather_replies(
        &mut self,
        read: &ReadRequest,
        unanswered: usize,
    ) -> Result<(), cqs_agent::Error> {
        // With disk durability, a read gathers messages by itself, and a second read would cost a
        // second flush.
        if self.is_durable {
            return Ok(());
        }
        let wanted = unanswered.min(GATHER_REPLIES).min(read.count);
        let mut count_before = 0;
        while count_before < self.messages.len() && self.messages.len() < wanted {
            count_before = self.messages.len();
            let gap_start = Instant::now();
            while gap_start.elapsed() < GATHER_GAP {
                std::hint::spin_loop();
            }
            let read_more = ReadRequest {
                source: read.source,
                count: read.count - count_before,
                wait: Duration::ZERO,
            };
            self.session.read(&read_more, &mut self.messages)?;
        }
        Ok(())
    }

    /// Moves the messages that have been read to `outputs`, up to any that the control region must
    /// deal with. That message and the later ones go back to their queue.
    fn take_outputs(
        &mut self,
        outputs: &mut Vec<DeliveredOutput>,
    ) -> Result<NextRead, cqs_agent::Error> {
        outputs.reserve(self.messages.len());
        let mut messages = self.messages.drain(..);
        while let Some(message) = messages.next() {
            let lock = message.lock();
            let envelope = Envelope::parse_output(message.body, self.system);
            if envelope.conversation != 0 {
                let mut locks = vec![lock];
                locks.extend(messages.map(|later| later.lock()));
                self.session.release(&locks, Release::Unlock)?;
                return Ok(NextRead::Relayed);
            }
            let lterm = Some(self.lterm);
            self.stats
                .trace(TraceTable::QueueManager, "DEQUEUE", lterm, message.id);
            self.unacknowledged.insert(message.id, lock);
            let mut output = DeliveredOutput::of(envelope, self.session_number);
            output.queued = Some((message.id, message.unit_of_work));
            outputs.push(output);
        }
        Ok(NextRead::Direct)
    }
}

/// Asks the control region of `system` for the counts and trace tables that operators display.
fn map_statistics(home: &Home, system: Name) -> Result<SystemStats, Error> {
    let greeting = Greeting::new(Some(system), ControlClient::Statistics);
    let mut connection = protocol::directory(home).connect(system.as_str(), Access::Svc)?;
    let answer: Result<(), ControlRefusal> = connection.call(&greeting, Some(GREETING_TIMEOUT))?;
    answer?;
    let descriptor = connection.take_descriptors().pop();
    let descriptor = descriptor.ok_or(cqs_agent::Error::Interrupted)?;
    SystemStats::open(descriptor).map_err(Error::io("map the statistics of", home.path()))
}
