//! A terminal's own connection to the queues, on which the terminal (a client) does what its
//! control region (its server) would otherwise do: queue inputs, read outputs and delete them.
//!
//! An output is deleted by whoever has locked it. So the outputs that are read here are also deleted
//! here, and the control region never learns of them.

use std::time::Duration;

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

/// What a read has left on the terminal's queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NextOutput {
    Unknown,
    /// The next output belongs to a conversation (a series of inputs that share state), and only
    /// the control region knows what to do with it.
    ForControlRegion,
}

/// One logon's connection to the queues. Dropping it unlocks the outputs that it has not deleted.
pub(super) struct DirectQueues {
    session: Session,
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

        Ok(Self {
            session,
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

    /// Queues `inputs` in the name of `user`, and deletes the acknowledged outputs, in one commit.
    /// Returns the ids of the deleted outputs.
    pub(super) fn commit(
        &mut self,
        inputs: &[RoutedInput<'_>],
        user: Option<Name>,
    ) -> Result<Vec<u64>, CommitFailure> {
        if inputs.is_empty() && self.to_delete.is_empty() {
            return Ok(Vec::new());
        }
        let prepared = self.session.reconnect();
        let prepared = prepared.and_then(|()| self.fill_unit(inputs, user));
        prepared.map_err(|_| CommitFailure::NotQueued)?;

        // Only inputs must wait for the disk. If a deletion is lost in a power failure, the output
        // is merely delivered again.
        let acknowledge = if inputs.is_empty() {
            Acknowledge::WhenApplied
        } else {
            Acknowledge::WhenDurable
        };
        match self.session.commit(&mut self.unit, acknowledge) {
            Ok(CommitOutcome::Committed) => {}
            Err(cqs_agent::Error::Full(_) | cqs_agent::Error::LockLost { .. }) => {
                return Err(CommitFailure::NotQueued);
            }
            _ if inputs.is_empty() => return Err(CommitFailure::NotQueued),
            _ => return Err(CommitFailure::InDoubt),
        }
        for run in inputs.chunk_by(|first, second| first.route.code == second.route.code) {
            self.stats
                .count_arrivals(run[0].route.code, run.len() as u64);
        }
        Ok(self.to_delete.drain(..).map(|(id, _)| id).collect())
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

    /// Waits for at most `wait` for outputs, and adds up to `count` of them to `outputs`.
    pub(super) fn read(
        &mut self,
        count: usize,
        wait: Duration,
        outputs: &mut Vec<DeliveredOutput>,
    ) -> Result<NextOutput, cqs_agent::Error> {
        let read = ReadRequest {
            source: ReadSource::Queue(QueueName::terminal(self.lterm)),
            count,
            wait,
        };
        self.session.read(&read, &mut self.messages)?;
        /*X*/
        {
            static K: std::sync::LazyLock<[u64; 3]> = std::sync::LazyLock::new(|| {
                ["X_WANT", "X_GAP", "X_YIELD"]
                    .map(|k| std::env::var(k).map_or(0, |v| v.parse().unwrap()))
            });
            let [want, gap, yields] = *K;
            while !self.messages.is_empty() && (self.messages.len() as u64) < want {
                let t = std::time::Instant::now();
                while t.elapsed() < Duration::from_micros(gap) {
                    if yields == 1 {
                        std::thread::yield_now()
                    } else {
                        std::hint::spin_loop()
                    }
                }
                let n = self.messages.len();
                self.session.read(
                    &ReadRequest {
                        wait: Duration::ZERO,
                        ..read
                    },
                    &mut self.messages,
                )?;
                if self.messages.len() == n {
                    break;
                }
            }
        }
        /*Y*/

        outputs.reserve(self.messages.len());
        let mut messages = self.messages.drain(..);
        while let Some(message) = messages.next() {
            let lock = message.lock();
            let envelope = Envelope::parse_output(message.body, self.system);
            if envelope.conversation != 0 {
                let mut locks = vec![lock];
                locks.extend(messages.map(|later| later.lock()));
                self.session.release(&locks, Release::Unlock)?;
                return Ok(NextOutput::ForControlRegion);
            }
            let lterm = Some(self.lterm);
            self.stats
                .trace(TraceTable::QueueManager, "DEQUEUE", lterm, message.id);
            self.unacknowledged.insert(message.id, lock);
            let mut output = DeliveredOutput::of(envelope, self.session_number);
            output.queued = Some((message.id, message.unit_of_work));
            outputs.push(output);
        }
        Ok(NextOutput::Unknown)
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
