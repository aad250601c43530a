//! A terminal: enters transactions, and gets their replies.
//!
//! A terminal survives the death of its system. It logs on again and repeats what was not
//! confirmed, and each input is still queued exactly once.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use cf_emulator::random_bytes;
use cqs_agent::limits::{READ_BYTES, READ_MESSAGES};
use cqs_agent::{Access, Patience};
use irc_xm::Link;
use proclib::{Home, Name};

pub use crate::envelope::Kind;
use crate::envelope::fits;
use crate::error::Error;
use crate::protocol::{self, Caller, Delivered, Delivery, Exchange, Greeting, Refusal, VERSION};

/// How long a terminal waits for a system that it has not reached before, and for one that it has.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(60);

/// The most inputs, and the most acknowledgements, in one exchange.
const BATCH: usize = 1000;

/// Where and as whom a terminal logs on.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Logon {
    /// The system. With `None`, any that is running.
    pub system: Option<Name>,
    /// The logical terminal, whose output waits for it while it is logged off. With `None`, a
    /// new name is made up.
    pub lterm: Option<Name>,
    /// The path of the link to the system.
    pub access: Access,
}

/// A message for the terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// Its id on the queues. An input that was rejected at once has an answer with none.
    pub id: Option<u64>,
    /// Its unit of work, which `sharedq log` can follow.
    pub unit_of_work: Option<u64>,
    /// What it is.
    pub kind: Kind,
    /// The number that [`Terminal::enter`] gave the input that it answers. `None` for output
    /// that is left from an earlier logon.
    pub answers: Option<u64>,
    /// The system that processed the input.
    pub system: String,
    /// Whether the input went straight to a waiting region of the system at which it was entered.
    pub is_local: bool,
    /// Its text.
    pub segments: Vec<Vec<u8>>,
}

/// A logged-on terminal.
pub struct Terminal {
    home: Home,
    logon: Logon,
    lterm: Name,
    session: u64,
    link: Option<Link>,
    system: String,
    entered: u64,
    /// Inputs that no system has confirmed yet.
    unconfirmed: VecDeque<(u64, Vec<Vec<u8>>)>,
    /// Outputs that have been handed to the caller and may still be queued: whether each has been
    /// acknowledged. One of them that is delivered again is not handed over again.
    shown: HashMap<u64, bool>,
    acknowledgements: Vec<u64>,
}

impl Terminal {
    /// Logs on to the group in `home`. A logical terminal is logged on once in the whole group.
    pub fn logon(home: &Home, logon: Logon) -> Result<Self, Error> {
        let mut terminal = Self {
            home: home.clone(),
            logon,
            lterm: logon.lterm.unwrap_or_else(made_up_name),
            session: u64::from_le_bytes(random_bytes()),
            link: None,
            system: String::new(),
            entered: 0,
            unconfirmed: VecDeque::new(),
            shown: HashMap::new(),
            acknowledgements: Vec::new(),
        };
        terminal.link = Some(terminal.connect()?);
        Ok(terminal)
    }

    /// The logical terminal's name.
    pub fn lterm(&self) -> Name {
        self.lterm
    }

    /// Adds an input, whose first segment starts with a transaction code, and returns its number.
    /// It is safely queued, or rejected, when the next [`exchange`](Self::exchange) returns.
    pub fn enter(&mut self, segments: Vec<Vec<u8>>) -> Result<u64, Error> {
        if !fits(&segments) {
            return Err(cqs_agent::Error::TooLarge {
                len: segments.iter().map(|segment| segment.len() as u64).sum(),
            }
            .into());
        }
        self.entered += 1;
        self.unconfirmed.push_back((self.entered, segments));
        Ok(self.entered)
    }

    /// Says that an output has been dealt with, so that the next exchange may delete it. An
    /// output that is never acknowledged is delivered again at the next logon.
    pub fn acknowledge(&mut self, output: &Output) {
        if let Some(id) = output.id {
            self.shown.insert(id, true);
            self.acknowledgements.push(id);
        }
    }

    /// Sends the inputs and acknowledgements, and waits up to `wait` for output.
    pub fn exchange(&mut self, wait: Duration) -> Result<Vec<Output>, Error> {
        let (start, mut outputs) = (Instant::now(), Vec::new());
        loop {
            let wait = if outputs.is_empty() {
                wait.saturating_sub(start.elapsed())
            } else {
                Duration::ZERO
            };
            self.take_turn(
                Exchange { room: READ_MESSAGES, wait, ..Exchange::default() },
                &mut outputs,
            )?;
            if self.unconfirmed.is_empty() && (wait.is_zero() || !outputs.is_empty()) {
                return Ok(outputs);
            }
        }
    }

    /// Sends what is left, and logs off. Returns the rejections of any inputs among that.
    pub fn logoff(mut self) -> Result<Vec<Output>, Error> {
        let mut rejections = Vec::new();
        while !self.unconfirmed.is_empty()
            || !self.acknowledgements.is_empty()
            || self.shown.values().any(|&is_done| is_done)
        {
            // After a failover, acknowledged outputs must be delivered again before they can go.
            let room = if self.acknowledgements.is_empty() { READ_MESSAGES } else { 0 };
            let had_work = !self.unconfirmed.is_empty() || !self.acknowledgements.is_empty();
            self.take_turn(Exchange { room, ..Exchange::default() }, &mut rejections)?;
            if !had_work && self.acknowledgements.is_empty() {
                break;
            }
        }
        self.take_turn(Exchange { is_logoff: true, ..Exchange::default() }, &mut rejections)?;
        rejections.retain(|output| output.id.is_none());
        Ok(rejections)
    }

    fn take_turn(
        &mut self,
        mut exchange: Exchange,
        outputs: &mut Vec<Output>,
    ) -> Result<(), Error> {
        let mut bytes = 0;
        while exchange.inputs.len() < BATCH
            && bytes < READ_BYTES
            && let Some(input) = self.unconfirmed.pop_front()
        {
            bytes += input.1.iter().map(|segment| 8 + segment.len()).sum::<usize>();
            exchange.inputs.push(input);
        }
        exchange.acknowledged =
            self.acknowledgements.split_off(self.acknowledgements.len().saturating_sub(BATCH));
        if !self.unconfirmed.is_empty() {
            exchange.wait = Duration::ZERO;
        }
        let delivery = self.call(&exchange).inspect_err(|_| {
            exchange.inputs.drain(..).rev().for_each(|input| self.unconfirmed.push_front(input));
            self.acknowledgements.append(&mut exchange.acknowledged);
        })?;
        for id in &delivery.deleted {
            self.shown.remove(id);
        }
        outputs.extend(
            delivery
                .rejected
                .into_iter()
                .map(|(number, text)| Output::rejection(number, text, &self.system)),
        );
        for delivered in delivery.outputs {
            match self.shown.get(&delivered.id) {
                Some(true) => self.acknowledgements.push(delivered.id),
                Some(false) => {}
                None => {
                    self.shown.insert(delivered.id, false);
                    outputs.push(delivered.into());
                }
            }
        }
        Ok(())
    }

    fn call(&mut self, exchange: &Exchange) -> Result<Delivery, Error> {
        loop {
            let mut link = match self.link.take() {
                Some(link) => link,
                None => self.connect()?,
            };
            match link.call::<Result<Delivery, Refusal>>(exchange, None) {
                Ok(answer) => {
                    self.link = Some(link);
                    return Ok(answer?);
                }
                Err(irc_xm::Error::Disconnected) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn connect(&mut self) -> Result<Link, Error> {
        let (directory, was_connected) = (protocol::directory(&self.home), !self.system.is_empty());
        let mut patience = Patience::new(
            &self.home,
            if was_connected { PATIENCE } else { FIRST_PATIENCE },
            was_connected,
        );
        let greeting = Greeting {
            version: VERSION,
            caller: Caller::Terminal { lterm: self.lterm.padded(), session: self.session },
        };
        loop {
            for system in self
                .logon
                .system
                .map_or_else(|| directory.users(), |system| Ok(vec![system.to_string()]))?
            {
                let called = directory.connect(&system, self.logon.access).and_then(|mut link| {
                    let answer: Result<(), Refusal> = link.call(&greeting, None)?;
                    Ok(answer.map(|()| link))
                });
                match called.map_err(cqs_agent::Error::from) {
                    Ok(answer) => return Ok(answer.inspect(|_| self.system = system)?),
                    Err(cqs_agent::Error::Interrupted) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            patience.pause(
                &self.logon.system.map_or("system".into(), |system| format!("system {system}")),
            )?;
        }
    }
}

fn made_up_name() -> Name {
    const LETTERS: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";
    let mut name = random_bytes().map(|byte| LETTERS[usize::from(byte) % LETTERS.len()]);
    name[0] = b'T';
    Name::from_padded(name).expect("letters and digits make a valid name")
}

impl Output {
    /// The answer to input `number`, which `system` did not queue for the reason in `text`.
    pub fn rejection(number: u64, text: String, system: &str) -> Self {
        let (system, segments) = (system.to_owned(), vec![text.into_bytes()]);
        Self {
            id: None,
            unit_of_work: None,
            kind: Kind::Failure,
            answers: Some(number),
            system,
            is_local: false,
            segments,
        }
    }
}

impl From<Delivered> for Output {
    fn from(delivered: Delivered) -> Self {
        let Delivered { id, unit_of_work, kind, answers, system, is_local, segments } = delivered;
        Self {
            id: Some(id),
            unit_of_work: Some(unit_of_work),
            kind,
            answers,
            system,
            is_local,
            segments,
        }
    }
}
