//! A terminal: a client that enters transactions and gets their replies.
//!
//! A transaction is a request that a program answers, and its code is the first word of the input.
//! The terminal logs on to a system, which is one instance of the transaction manager. A group is
//! all the systems of one installation, whose folder is its home. Messages consist of segments,
//! which are like lines.
//!
//! A terminal survives the death of the system that it is logged on to. The terminal logs on again
//! and repeats the inputs that were not confirmed, and each input is still queued exactly once.
//!
//! A busy terminal puts its inputs on the queues and reads its outputs itself, as far as its system
//! permits.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use cqs_agent::Access;
use cqs_agent::limits::READ_MESSAGES;
use irc_xm::Link;
use sharedq_config::Name;
use sharedq_group::{Home, random_bytes};

use super::direct_path::DirectPath;
use super::direct_queues::CommitFailure;
use super::pending_inputs::PendingInputs;
use super::seen_outputs::SeenOutputs;
use crate::error::Error;
pub use crate::model::envelope::Kind;
use crate::model::envelope::is_within_size_limits;
use crate::model::origin::session_name;
use crate::model::protocol::{
    ControlClient, ControlRefusal, DeliveredOutput, Delivery, Exchange, TerminalIdentity,
};
pub use crate::model::terminal_status::Status;
use crate::system::locator::SystemLocator;

/// Where and as whom a terminal logs on.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Logon {
    /// The system to log on to. With `None`, or the name that stands for the whole group (its
    /// generic name), any running system will do.
    pub system: Option<Name>,
    /// The logical terminal: the name under which output and status are kept between logons. With
    /// `None`, the name is the user's, else the node's, else a random name.
    pub lterm: Option<Name>,
    /// The name of the device. If a `[[terminal]]` in the configuration defines the device, the
    /// logical terminals come from that definition.
    pub node: Option<Name>,
    /// The user id under which the inputs are entered. Giving one is called signing on.
    pub user: Option<Name>,
    /// Whether the connection to the system uses shared memory or a socket. With a socket
    /// ([`Access::Svc`]), the terminal never maps the queues either.
    pub access: Access,
}

/// A message for the terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// The message's id on the queues. An answer that was never queued has none.
    pub id: Option<u64>,
    /// The id that is shared by an input and all the messages that come of it. `sharedq log` can
    /// follow this id.
    pub unit_of_work: Option<u64>,
    /// Whether this is a reply, a failure or an unsolicited message.
    pub kind: Kind,
    /// The number that [`Terminal::enter`] gave to the input that this output answers. It is `None`
    /// for a [`Kind::Message`], and for output that is left from an earlier logon.
    pub answers: Option<u64>,
    /// The system that made the output.
    pub system: Name,
    /// Whether the input went straight to a waiting region (a process that runs programs) of the
    /// system at which it was entered.
    pub is_local: bool,
    /// The name that the program gave to the output's layout (IBM: the MOD name).
    pub format: Option<Name>,
    /// The text, as one or more segments.
    pub segments: Vec<Vec<u8>>,
}

/// A logged-on terminal.
pub struct Terminal {
    locator: SystemLocator,
    identity: TerminalIdentity,
    access: Access,
    /// This field comes before `connection` so that it is dropped first. Its outputs are then
    /// unlocked by the time that the system frees the terminal's name.
    direct: DirectPath,
    /// `None` after the connection has broken, until the terminal has logged on again.
    connection: Option<Link>,
    status: Status,
    inputs: PendingInputs,
    seen_outputs: SeenOutputs,
    /// Outputs that came while `receive` was waiting for a different one.
    unreturned: VecDeque<Output>,
}

impl Terminal {
    /// Logs on to the group in `home`. A logical terminal is logged on once in the whole group.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Refused`] if the system rejects the logon, as when the logical terminal
    /// is in use, and with [`Error::Queues`] if no system is running or this Unix user has no
    /// access.
    pub fn logon(home: &Home, logon: Logon) -> Result<Self, Error> {
        let random_name = || session_name(u64::from_le_bytes(random_bytes()));
        let identity = TerminalIdentity {
            node: logon.node,
            lterm: logon.lterm.unwrap_or_else(random_name),
            is_temporary: logon.lterm.is_none(),
            user: logon.user,
            session: u64::from_le_bytes(random_bytes()),
            epoch: 0,
        };
        let mut locator = SystemLocator::new(home, logon.system, logon.access);
        let (connection, status) = locator.greet(ControlClient::Terminal(identity))?;
        Ok(Self {
            locator,
            identity,
            access: logon.access,
            direct: DirectPath::new(home),
            connection: Some(connection),
            status,
            inputs: PendingInputs::default(),
            seen_outputs: SeenOutputs::default(),
            unreturned: VecDeque::new(),
        })
    }

    /// The logical terminal's name.
    pub fn lterm(&self) -> Name {
        self.status.lterm
    }

    /// The terminal's status at the end of the last exchange.
    pub fn status(&self) -> Status {
        self.status
    }

    /// How many inputs are neither safely queued nor answered yet.
    pub fn unconfirmed(&self) -> usize {
        self.inputs.len()
    }

    /// How many inputs the terminal has put on the queues itself, without a request to its system.
    /// A busy terminal does so whenever the system permits it.
    pub fn direct_inputs(&self) -> u64 {
        self.direct.queued_inputs
    }

    /// Adds an input, and returns its number. Outside a conversation (a series of inputs for which
    /// the programs keep state), the first segment starts with a transaction code, a terminal's
    /// name or a command.
    ///
    /// The input is safely queued, or answered, when the next [`exchange`](Self::exchange) returns,
    /// unless the terminal is then [waiting](Status::is_waiting). Every input gets one answer.
    ///
    /// # Errors
    ///
    /// Fails if the input has more than 16 MiB or 65,535 segments.
    pub fn enter(&mut self, segments: Vec<Vec<u8>>) -> Result<u64, Error> {
        if !is_within_size_limits(&segments) {
            let len = segments.iter().map(|segment| segment.len() as u64).sum();
            return Err(cqs_agent::Error::TooLarge { len }.into());
        }
        Ok(self.inputs.push(segments))
    }

    /// Says that an output has been dealt with, so that the next exchange may delete it. An
    /// output that is never acknowledged is delivered again at the next logon.
    pub fn acknowledge(&mut self, output: &Output) {
        if let Some(id) = output.id {
            self.seen_outputs.acknowledge(id);
        }
    }

    /// Sends the inputs and acknowledgements, and waits up to `wait` for output.
    ///
    /// # Errors
    ///
    /// Fails if the system has died and none takes the terminal within a minute, or if a system
    /// refuses the terminal. A rejected input is no error: its answer is a [`Kind::Failure`].
    pub fn exchange(&mut self, wait: Duration) -> Result<Vec<Output>, Error> {
        let unreturned = self.unreturned.drain(..).collect();
        self.collect_outputs(unreturned, wait)
    }

    /// Enters one input, and waits up to `wait` for its answer, as [`receive`](Self::receive) does.
    ///
    /// # Errors
    ///
    /// Fails as [`enter`](Self::enter) and [`exchange`](Self::exchange) do.
    pub fn ask(&mut self, segments: Vec<Vec<u8>>, wait: Duration) -> Result<Option<Output>, Error> {
        let number = self.enter(segments)?;
        self.receive(Some(number), wait)
    }

    /// Waits up to `wait` for the answer to the input `answering`, or with `None` for any output,
    /// and acknowledges it. Other outputs are kept for later calls.
    ///
    /// # Errors
    ///
    /// Fails as [`exchange`](Self::exchange) does.
    pub fn receive(
        &mut self,
        answering: Option<u64>,
        wait: Duration,
    ) -> Result<Option<Output>, Error> {
        let start = Instant::now();
        let mut has_timed_out = false;
        loop {
            if let Some(output) = self.take_unreturned(answering) {
                self.acknowledge(&output);
                return Ok(Some(output));
            }
            if has_timed_out {
                return Ok(None);
            }
            let outputs = self.collect_outputs(Vec::new(), wait.saturating_sub(start.elapsed()))?;
            self.unreturned.extend(outputs);
            has_timed_out = start.elapsed() >= wait;
        }
    }

    /// Sends what is left, and logs off. Returns the answers that will not be delivered again,
    /// among them the rejection of any input that was still waiting for its turn.
    ///
    /// # Errors
    ///
    /// Fails as [`exchange`](Self::exchange) does.
    pub fn logoff(mut self) -> Result<Vec<Output>, Error> {
        let mut outputs: Vec<Output> = self.unreturned.drain(..).collect();
        self.send_remaining(&mut outputs)?;
        let logoff = Exchange {
            is_logoff: true,
            ..Exchange::default()
        };
        self.direct.close();
        self.relay(logoff, &mut outputs)?;
        // An output that has an id stays queued for the next logon.
        outputs.retain(|output| output.id.is_none());
        for number in self.inputs.numbers() {
            outputs.push(DeliveredOutput::unqueued(number, self.status.system).into());
        }
        Ok(outputs)
    }

    fn take_unreturned(&mut self, answering: Option<u64>) -> Option<Output> {
        let is_wanted = |output: &Output| answering.is_none() || output.answers == answering;
        let position = self.unreturned.iter().position(is_wanted)?;
        self.unreturned.remove(position)
    }

    /// Adds to `outputs` until the system has confirmed every input that it can take now, and
    /// either there is an output or `timeout` has passed.
    fn collect_outputs(
        &mut self,
        mut outputs: Vec<Output>,
        timeout: Duration,
    ) -> Result<Vec<Output>, Error> {
        let start = Instant::now();
        loop {
            let wait = if outputs.is_empty() {
                timeout.saturating_sub(start.elapsed())
            } else {
                Duration::ZERO
            };
            let exchange = Exchange {
                max_outputs: READ_MESSAGES,
                wait,
                ..Exchange::default()
            };
            self.exchange_once(exchange, &mut outputs)?;
            if !self.has_inputs_to_confirm() && (wait.is_zero() || !outputs.is_empty()) {
                return Ok(outputs);
            }
        }
    }

    /// Exchanges until the system has all the acknowledgements, and all the inputs it can take.
    fn send_remaining(&mut self, outputs: &mut Vec<Output>) -> Result<(), Error> {
        loop {
            let has_acknowledgements = self.seen_outputs.has_unsent_acknowledgements();
            let has_something_to_send = has_acknowledgements || self.has_inputs_to_confirm();
            if !has_something_to_send && !self.seen_outputs.awaits_deletion() {
                return Ok(());
            }
            // After a failover, the new system must deliver an output again before that output can
            // be deleted.
            let room = if has_acknowledgements {
                0
            } else {
                READ_MESSAGES
            };
            let exchange = Exchange {
                max_outputs: room,
                ..Exchange::default()
            };
            self.exchange_once(exchange, outputs)?;
            if !has_something_to_send && !self.seen_outputs.has_unsent_acknowledgements() {
                return Ok(());
            }
        }
    }

    /// Whether the system takes ordinary inputs from this terminal now.
    fn may_enter(&self) -> bool {
        !self.status.is_waiting && self.status.has_queues
    }

    fn has_inputs_to_confirm(&self) -> bool {
        self.inputs.len() != 0 && self.may_enter()
    }

    /// Makes one exchange, on the queues themselves if that is permitted and otherwise with the
    /// system. Adds the new outputs to `outputs`.
    fn exchange_once(
        &mut self,
        mut exchange: Exchange,
        outputs: &mut Vec<Output>,
    ) -> Result<(), Error> {
        exchange.acknowledged = self.seen_outputs.take_acknowledgements();
        self.direct
            .take_acknowledgements(&mut exchange.acknowledged);
        let old_len = outputs.len();

        // The system must delete the outputs that it has read. It is asked for no new ones, or it
        // would be needed for the next exchange as well.
        if !exchange.acknowledged.is_empty() && self.direct.is_permitted() {
            let acknowledgements = Exchange {
                acknowledged: mem::take(&mut exchange.acknowledged),
                ..Exchange::default()
            };
            self.relay(acknowledgements, outputs)?;
        }
        if outputs.len() > old_len {
            exchange.wait = Duration::ZERO;
        }
        if exchange.acknowledged.is_empty()
            && exchange.max_outputs != 0
            && let Some(delivery) = self.exchange_directly(&exchange)
        {
            self.accept(delivery, outputs);
            let may_have_missed_output = self.direct.lacks_permit() && outputs.len() == old_len;
            if !may_have_missed_output {
                return Ok(());
            }
        }
        self.relay(exchange, outputs)
    }

    /// Carries out `exchange` on the queues themselves. Returns `None` if the system has to.
    fn exchange_directly(&mut self, exchange: &Exchange) -> Option<Delivery> {
        // A terminal does not go on working in the name of a system that has died.
        if !self.direct.is_permitted() || self.connection.as_ref()?.is_broken() {
            return None;
        }
        match self.direct.exchange(exchange, &self.inputs, self.status) {
            Ok(delivery) => Some(delivery),
            Err(CommitFailure::NotQueued) => None,
            Err(CommitFailure::InDoubt) => {
                self.connection = None;
                None
            }
        }
    }

    /// Makes one request to the system, and adds the new outputs of its response to `outputs`.
    fn relay(&mut self, mut exchange: Exchange, outputs: &mut Vec<Output>) -> Result<(), Error> {
        let deleted = self.direct.delete_acknowledged();
        self.seen_outputs.record_deletions(deleted);
        let mut delivery = match self.call(&mut exchange) {
            Ok(delivery) => delivery,
            Err(error) => {
                self.direct.close();
                self.seen_outputs
                    .restore_acknowledgements(exchange.acknowledged);
                return Err(error);
            }
        };
        let permit = delivery.permit.0.take();
        let unconfirmed_before = self.inputs.len();
        self.accept(delivery, outputs);
        if self.access != Access::Svc {
            let new_inputs = (unconfirmed_before - self.inputs.len()) as u64;
            self.direct
                .renew(permit, new_inputs, &self.identity, &self.status);
        }
        Ok(())
    }

    /// Takes in the result of an exchange, and adds its new outputs to `outputs`.
    fn accept(&mut self, delivery: Delivery, outputs: &mut Vec<Output>) {
        self.inputs.confirm_through(delivery.confirmed);
        self.status = delivery.status;
        // A /SIGN command may have changed the user, and a failover must keep the new one.
        self.identity.user = delivery.status.user;
        self.seen_outputs.record_deletions(delivery.deleted);
        outputs.reserve(delivery.outputs.len());
        for delivered in delivery.outputs {
            let output = Output::from(delivered);
            let is_new = match output.id {
                Some(id) => self.seen_outputs.record_delivery(id),
                None => true,
            };
            if !is_new {
                continue;
            }
            if output.answers.is_some() {
                self.inputs.count_answer();
            }
            outputs.push(output);
        }
    }

    /// Sends `exchange` with the next inputs. If the system dies, logs on again and repeats the
    /// exchange.
    fn call(&mut self, exchange: &mut Exchange) -> Result<Delivery, Error> {
        let wait = exchange.wait;
        loop {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => self.log_on_again()?,
            };
            exchange.inputs = self.inputs.take_unsent();
            let has_more_to_send = self.inputs.has_unsent() && self.may_enter();
            exchange.wait = if has_more_to_send {
                Duration::ZERO
            } else {
                wait
            };
            let response: Result<Delivery, ControlRefusal> = match connection.call(exchange, None) {
                Ok(response) => response,
                Err(irc_xm::Error::Disconnected) => continue,
                Err(error) => return Err(error.into()),
            };
            match response {
                Ok(delivery) => {
                    self.connection = Some(connection);
                    return Ok(delivery);
                }
                Err(ControlRefusal::Queues(cqs_agent::Error::Interrupted)) => {}
                Err(refusal) => return Err(refusal.into()),
            }
        }
    }

    fn log_on_again(&mut self) -> Result<Link, Error> {
        self.direct.close();
        self.identity.epoch = self.identity.epoch.saturating_add(1);
        self.inputs.resend_all();
        let caller = ControlClient::Terminal(self.identity);
        let (connection, _) = self.locator.greet::<Status>(caller)?;
        Ok(connection)
    }
}

impl Output {
    /// The answer to input `number`, which `system` did not queue for the reason in `text`.
    pub fn rejection(number: u64, text: String, system: Name) -> Self {
        DeliveredOutput::direct(number, Kind::Failure, system, vec![text.into()]).into()
    }
}

impl From<DeliveredOutput> for Output {
    fn from(delivered: DeliveredOutput) -> Self {
        let (id, unit_of_work) = delivered.queued.unzip();
        Self {
            id,
            unit_of_work,
            kind: delivered.kind,
            answers: delivered.answers,
            system: delivered.system,
            is_local: delivered.is_local,
            format: delivered.format,
            segments: delivered.segments,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_can_be_moved_to_another_thread_and_shared_with_one() {
        fn assert_thread_safe<T: Send + Sync>() {}
        assert_thread_safe::<Terminal>();
    }
}
