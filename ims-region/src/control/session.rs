//! One logged-on terminal, as its control region sees it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cqs_agent::{
    Acknowledge, Lock, MarkKey, Message, Outcome, Put, QueueName, Read, Session, Source, UnitOfWork,
};
use irc_xm::Link;
use proclib::{Home, Name};
use shm_layout::Presence;

use super::Control;
use crate::envelope::{Envelope, Kind, Origin};
use crate::protocol::{Delivered, Delivery, Exchange, Refusal};

/// The longest that one exchange waits for output. Only between exchanges is a terminal's death
/// noticed, and its name freed.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const NAME_PATIENCE: Duration = Duration::from_secs(2);

/// How long the number of a terminal's last input is remembered, if it does not log off.
const INPUT_MEMORY: Duration = Duration::from_secs(24 * 3600);

struct TerminalSession<'a> {
    control: &'a Control,
    lterm: Name,
    number: u64,
    queues: Session,
    unit: UnitOfWork,
    /// Outputs that have been sent and not acknowledged.
    delivered: HashMap<u64, Lock>,
    /// Dropped after `queues`, so that the next logon finds this one's output unlocked.
    _name_lock: Presence,
}

/// An input that is fit to be queued.
struct Accepted {
    sequence: u64,
    queue: QueueName,
    bytes: Vec<u8>,
}

pub(super) fn serve(
    control: &Control,
    link: &mut Link,
    lterm: [u8; 8],
    number: u64,
) -> Result<(), irc_xm::Error> {
    let mut session = match TerminalSession::open(control, lterm, number) {
        Ok(session) => session,
        Err(refusal) => return link.send_value(&Err::<(), _>(refusal)),
    };
    let mut exchange: Exchange = link.call(&Ok::<_, Refusal>(()), None)?;
    while !exchange.is_logoff {
        exchange = link.call(&session.exchange(exchange), None)?;
    }
    link.send_value(&session.logoff().map(|()| Delivery::default()))
}

impl<'a> TerminalSession<'a> {
    fn open(control: &'a Control, lterm: [u8; 8], number: u64) -> Result<Self, Refusal> {
        let lterm = Name::from_padded(lterm).map_err(|error| Refusal::Other(error.to_string()))?;
        let name_lock = lock_name(control, lterm)?;
        let queues = Session::connect(&control.home, control.terminal_options())?;
        Ok(Self {
            control,
            lterm,
            number,
            queues,
            unit: UnitOfWork::default(),
            delivered: HashMap::new(),
            _name_lock: name_lock,
        })
    }

    /// The mark that holds the number of this session's last queued input.
    fn input_mark(&self) -> MarkKey {
        (u128::from(u64::from_le_bytes(self.lterm.padded())) << 64 | u128::from(self.number))
            .to_le_bytes()
    }

    fn exchange(&mut self, exchange: Exchange) -> Result<Delivery, Refusal> {
        let mut delivery = Delivery::default();
        let mut inputs = Vec::new();
        for (sequence, segments) in exchange.inputs {
            let origin = Origin { lterm: self.lterm, session: self.number, sequence };
            match self.control.edit(origin, segments) {
                Ok((queue, bytes)) => inputs.push(Accepted { sequence, queue, bytes }),
                Err(text) => delivery.rejected.push((sequence, text)),
            }
        }
        let shown =
            exchange.acknowledged.iter().filter_map(|id| self.delivered.remove_entry(id)).collect();
        self.commit(inputs, shown, &mut delivery)?;
        if exchange.room != 0 {
            let wait = if delivery.rejected.is_empty() {
                exchange.wait.min(LONGEST_WAIT)
            } else {
                Duration::ZERO
            };
            let mut messages = Vec::new();
            let source = Source::Queue(QueueName::terminal(self.lterm));
            self.queues.read(&Read { source, count: exchange.room, wait }, &mut messages)?;
            delivery.outputs = messages.into_iter().map(|message| self.unwrap(message)).collect();
        }
        Ok(delivery)
    }

    /// Queues the inputs and deletes the outputs that were shown, in one commit if it can.
    fn commit(
        &mut self,
        mut inputs: Vec<Accepted>,
        mut shown: Vec<(u64, Lock)>,
        delivery: &mut Delivery,
    ) -> Result<(), Refusal> {
        while !inputs.is_empty() || !shown.is_empty() {
            self.build(&inputs, &shown)?;
            // If a deletion is lost with the machine, the output is only delivered again.
            let acknowledge =
                if inputs.is_empty() { Acknowledge::WhenApplied } else { Acknowledge::WhenDurable };
            match self.queues.commit(&mut self.unit, acknowledge) {
                Ok(Outcome::Committed) => break,
                Ok(Outcome::Duplicate { value, .. }) => {
                    inputs.retain(|input| input.sequence > value)
                }
                Err(cqs_agent::Error::LockLost { id }) => shown.retain(|&(other, _)| other != id),
                Err(cqs_agent::Error::Full(cause)) if !inputs.is_empty() => {
                    let text = format!("DFS070 the input cannot be queued: {cause}");
                    delivery
                        .rejected
                        .extend(inputs.drain(..).map(|input| (input.sequence, text.clone())));
                }
                Err(error) => return Err(error.into()),
            }
        }
        delivery.deleted = shown.into_iter().map(|(id, _)| id).collect();
        Ok(())
    }

    fn build(
        &mut self,
        inputs: &[Accepted],
        shown: &[(u64, Lock)],
    ) -> Result<(), cqs_agent::Error> {
        self.unit.clear();
        if let (Some(first), Some(last)) = (inputs.first(), inputs.last()) {
            self.unit.advance(&self.input_mark(), first.sequence..=last.sequence, INPUT_MEMORY)?;
        }
        for input in inputs {
            self.unit.put(
                &input.queue,
                &input.bytes,
                Put { prefers_local: true, ..Put::default() },
            )?;
        }
        shown.iter().try_for_each(|&(_, lock)| self.unit.delete(lock))
    }

    fn unwrap(&mut self, message: Message) -> Delivered {
        self.delivered.insert(message.id, message.lock());
        let (id, unit_of_work) = (message.id, message.unit_of_work);
        match Envelope::parse(&message.body) {
            Some(Envelope { kind, origin, system, is_local, segments }) => {
                let answers = (origin.session == self.number).then_some(origin.sequence);
                Delivered {
                    id,
                    unit_of_work,
                    kind,
                    answers,
                    system: system.into(),
                    is_local,
                    segments,
                }
            }
            // Someone has put plain bytes on the terminal's queue.
            None => Delivered {
                id,
                unit_of_work,
                kind: Kind::Reply,
                answers: None,
                system: String::new(),
                is_local: false,
                segments: vec![message.body],
            },
        }
    }

    fn logoff(mut self) -> Result<(), Refusal> {
        self.unit.clear();
        self.unit.forget(&self.input_mark())?;
        self.queues.commit(&mut self.unit, Acknowledge::WhenApplied)?;
        Ok(())
    }
}

/// Each name stands for one byte of a file that all systems lock.
fn lock_name(control: &Control, lterm: Name) -> Result<Presence, Refusal> {
    let (path, start) = (control.home.runtime("lterms"), Instant::now());
    let failed = |error| Refusal::Queues(cf_emulator::Error::io("lock", &path)(error).into());
    let file = Home::open_file(&path).map_err(failed)?;
    while start.elapsed() < NAME_PATIENCE {
        match Presence::claim(&file, &[u64::from_le_bytes(lterm.padded())]).map_err(failed)? {
            Some(presence) => return Ok(presence),
            None => std::thread::sleep(Duration::from_millis(5)),
        }
    }
    Err(Refusal::Other(format!(
        "the terminal {lterm} is already logged on\n  help: log it off, or choose another name"
    )))
}
