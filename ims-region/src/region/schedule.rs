//! One schedule of a program: the messages that it gets, and their commits and back-outs.

use cqs_agent::{
    Acknowledge, Lock, Message, Put, QueueName, Read, Release, Session, Shelf, Source, UnitOfWork,
};
use proclib::{Name, Transaction};

use crate::envelope::{Envelope, Kind, Origin};
use crate::error::Error;
use crate::program::Scheduler;
use crate::protocol::{Input, Outputs, ProgramCall};

/// The most messages in one schedule, so that other transactions get their turn (IBM: PROCLIM).
const MESSAGES_PER_SCHEDULE: u32 = 256;

/// How much of a program's reason for failing is passed on.
const REASON_CHARS: usize = 300;

/// The message that the program is working on.
struct Current {
    lock: Lock,
    /// `None` if the message is not one of the transaction manager's.
    origin: Option<Origin>,
    unit_of_work: u64,
    failures: u32,
    is_local: bool,
}

pub(super) struct Schedule<'a> {
    queues: &'a mut Session,
    system: Name,
    transaction: &'a Transaction,
    should_stop: &'a dyn Fn() -> bool,
    current: Option<Current>,
    count: u32,
    unit: UnitOfWork,
}

impl<'a> Schedule<'a> {
    pub(super) fn new(
        queues: &'a mut Session,
        system: Name,
        transaction: &'a Transaction,
        should_stop: &'a dyn Fn() -> bool,
    ) -> Self {
        Self {
            queues,
            system,
            transaction,
            should_stop,
            current: None,
            count: 0,
            unit: UnitOfWork::default(),
        }
    }

    fn queue(&self) -> QueueName {
        QueueName::transaction(self.transaction.code)
    }

    /// Makes a locked message the current one, unless it is not fit to be run.
    pub(super) fn admit(&mut self, message: Message) -> Result<Option<Input>, Error> {
        let Message { unit_of_work, deliveries, failures, is_local, .. } = message;
        let envelope = Envelope::parse(&message.body);
        let origin = envelope.as_ref().map(|envelope| envelope.origin);
        let current = Current { lock: message.lock(), origin, unit_of_work, failures, is_local };
        match envelope {
            None => self
                .suspend(&current, "it was not put there by a terminal or a program")
                .map(|()| None),
            Some(_) if failures >= self.transaction.attempts => {
                self.suspend(&current, "its region died").map(|()| None)
            }
            Some(Envelope { origin, segments, .. }) => {
                (self.current, self.count) = (Some(current), self.count + 1);
                Ok(Some(Input { lterm: origin.lterm.into(), unit_of_work, deliveries, segments }))
            }
        }
    }

    /// Deals with the last message, according to how the program ended.
    pub(super) fn end(mut self, ending: ProgramCall) -> Result<(), Error> {
        match (self.current.take(), ending) {
            (None, _) => Ok(()),
            (Some(current), ProgramCall::Finish(outputs)) => self.commit(&current, outputs),
            (Some(current), ProgramCall::Abend(reason)) => self.back_out(&current, &reason),
            (Some(current), _) => self.back_out(&current, "it made a call out of turn"),
        }
    }

    fn commit(&mut self, current: &Current, outputs: Outputs) -> Result<(), Error> {
        self.unit.clear();
        let built =
            self.add_outputs(current, outputs).and_then(|()| self.unit.delete(current.lock));
        // Nobody is told of this commit except through its outputs, whose readers wait for the disk.
        match built.and_then(|()| self.queues.commit(&mut self.unit, Acknowledge::WhenApplied)) {
            Ok(_) => Ok(()),
            Err(cqs_agent::Error::LockLost { .. }) => {
                Ok(self.queues.release(&[current.lock], Release::Unlock).map(drop)?)
            }
            Err(
                error @ (cqs_agent::Error::Full(_)
                | cqs_agent::Error::Invalid(_)
                | cqs_agent::Error::TooLarge { .. }),
            ) => self.back_out(current, &format!("its output cannot be queued: {error}")),
            Err(error) => Err(error.into()),
        }
    }

    fn add_outputs(&mut self, current: &Current, outputs: Outputs) -> Result<(), cqs_agent::Error> {
        match (outputs.reply.is_empty(), outputs.switches.is_empty()) {
            (false, _) => self.add(current, None, Kind::Reply, outputs.reply)?,
            (true, true) => self.add(current, None, Kind::NoReply, Vec::new())?,
            (true, false) => {}
        }
        outputs.switches.into_iter().try_for_each(|(code, segments)| {
            let code = code
                .parse()
                .map_err(|error: proclib::BadName| cqs_agent::Error::Invalid(error.to_string()))?;
            self.add(current, Some(code), Kind::Input, segments)
        })
    }

    /// Adds a message for a transaction, or else for the input's terminal.
    fn add(
        &mut self,
        current: &Current,
        code: Option<Name>,
        kind: Kind,
        segments: Vec<Vec<u8>>,
    ) -> Result<(), cqs_agent::Error> {
        let Some(origin) = current.origin else {
            return Ok(());
        };
        let envelope =
            Envelope { kind, origin, system: self.system, is_local: current.is_local, segments };
        let queue = code.map_or_else(|| QueueName::terminal(origin.lterm), QueueName::transaction);
        self.unit.put(
            &queue,
            &envelope.to_bytes(),
            Put { unit_of_work: Some(current.unit_of_work), ..Put::default() },
        )
    }

    fn back_out(&mut self, current: &Current, reason: &str) -> Result<(), Error> {
        let reason: String = reason.chars().take(REASON_CHARS).flat_map(printable).collect();
        if current.failures + 1 >= self.transaction.attempts {
            return self.suspend(current, &reason);
        }
        tracing::warn!(
            "transaction {} failed, and will be tried again: {reason}",
            self.transaction.code
        );
        Ok(self.queues.release(&[current.lock], Release::Fail).map(drop)?)
    }

    /// Moves the message to the suspend queue, and tells its terminal in the same commit.
    fn suspend(&mut self, current: &Current, reason: &str) -> Result<(), Error> {
        let code = self.transaction.code;
        let text = format!(
            "DFS555I transaction {code} failed, and its input is suspended: {reason}\n  \
             help: mend the program, then run `sharedq requeue --type transaction {code}`"
        );
        tracing::error!("{text}");
        self.unit.clear();
        self.unit.move_to(current.lock, &self.queue().on_shelf(Shelf::Suspended))?;
        self.add(current, None, Kind::Failure, vec![text.into_bytes()])?;
        match self.queues.commit(&mut self.unit, Acknowledge::WhenApplied) {
            Ok(_) => Ok(()),
            // With no room for the notice it waits, and comes here again.
            Err(cqs_agent::Error::LockLost { .. } | cqs_agent::Error::Full(_)) => {
                Ok(self.queues.release(&[current.lock], Release::Fail).map(drop)?)
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn printable(character: char) -> Vec<char> {
    if character.is_control() { character.escape_default().collect() } else { vec![character] }
}

impl Scheduler for Schedule<'_> {
    fn next(&mut self, outputs: Outputs) -> Result<Option<Input>, Error> {
        if let Some(current) = self.current.take() {
            self.commit(&current, outputs)?;
        }
        if self.count >= MESSAGES_PER_SCHEDULE || (self.should_stop)() {
            return Ok(None);
        }
        let (read, mut messages) = (
            Read { source: Source::Queue(self.queue()), count: 1, wait: Default::default() },
            Vec::new(),
        );
        self.queues.read(&read, &mut messages)?;
        messages.pop().map_or(Ok(None), |message| self.admit(message))
    }
}
