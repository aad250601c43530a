//! A system's control region: it owns the definitions and the terminals.
//!
//! Each terminal has a thread and a session on the queues of its own. Dependent regions sign on
//! here and then read the queues themselves, so no message passes through this process on its
//! way to a program.

mod remote;
mod restart;
mod session;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cf_emulator::members::{Role, Seat};
use cqs_agent::{Access, Function, Options, QueueName, RetryPolicy, Session};
use irc_xm::Link;
use proclib::{Config, Home, Name, System};

pub use restart::Start;

use crate::envelope::{Envelope, Kind, Origin, fits};
use crate::error::Error;
use crate::program::split_code;
use crate::protocol::{self, Caller, GREETING_PATIENCE, Greeting, Refusal, VERSION};

/// How often the main thread looks at whether it should stop.
const TICK: Duration = Duration::from_millis(250);

struct Control {
    home: Home,
    system: System,
    transactions: HashSet<Name>,
    /// The configuration as regions are given it.
    definitions: String,
    access: Access,
}

/// Runs the control region of the system `name` until `stop` is set.
pub fn run(
    home: &Home,
    config: &Config,
    name: Name,
    access: Access,
    start: Start,
    stop: &AtomicBool,
) -> Result<(), Error> {
    let system = find_system(config, name)?;
    let mut membership = Seat::new(Role::Control, name).take(home)?;
    let manner = restart::choose(home, system, start)?;
    let Some(mut session) = connect_patiently(home, &options_for(system, access), stop)? else {
        return Ok(());
    };
    restart::begin(home, system, manner, &mut session)?;
    drop(session);
    // This one stays, to show that the system is running.
    let mut options = options_for(system, access);
    (options.function, options.policy.attempts) = (Function::Control, 0);
    let Some(mut session) = connect_patiently(home, &options, stop)? else {
        return Ok(());
    };

    let control = Arc::new(Control {
        home: home.clone(),
        system: system.clone(),
        transactions: config.transactions.iter().map(|transaction| transaction.code).collect(),
        definitions: config.to_toml(),
        access,
    });
    let _sessions = remote::start(&control)?;
    let user = protocol::directory(home).logon(name.as_str(), irc_xm::Logon::open())?;
    std::thread::spawn(move || user.serve(move |link| control.serve(link)));
    membership.announce_ready()?;
    while !stop.load(Ordering::Relaxed) {
        std::thread::sleep(TICK);
        if system.hold {
            // A request makes the session follow a rebuild. If it fails, the next one tries again.
            let _ = session.query(Some(&QueueName::terminal(name)));
        }
    }
    restart::end(home, system);
    Ok(())
}

pub(crate) fn find_system(config: &Config, name: Name) -> Result<&System, Error> {
    config.systems.iter().find(|system| system.name == name).ok_or_else(|| {
        cqs_agent::Error::Invalid(format!(
            "there is no system {name}\n  help: define it in a [[system]] of sharedq.toml"
        ))
        .into()
    })
}

/// A system reaches the queues only through its own queue server.
pub(crate) fn options_for(system: &System, access: Access) -> Options {
    let mut options = Options::default();
    (options.server, options.system, options.access) =
        (Some(system.cqs), Some(system.name), access);
    options
}

/// Waits for the queue server for as long as it takes. Returns `None` if `stop` is set first.
pub(crate) fn connect_patiently(
    home: &Home,
    options: &Options,
    stop: &AtomicBool,
) -> Result<Option<Session>, Error> {
    let mut brief = options.clone();
    brief.patience = TICK;
    while !stop.load(Ordering::Relaxed) {
        match Session::connect(home, brief.clone()) {
            Err(cqs_agent::Error::NotRunning(_)) => std::thread::sleep(TICK / 25),
            connected => return Ok(Some(connected?.with_patience(options.patience))),
        }
    }
    Ok(None)
}

impl Control {
    /// A caller that dies or breaks the protocol only ends its own thread.
    fn serve(&self, mut link: Link) {
        let Ok(greeting) = link.receive_value::<Greeting>(Some(GREETING_PATIENCE)) else {
            return;
        };
        let _ = match greeting.caller {
            _ if greeting.version != VERSION => link.send_value(&Err::<(), _>(Refusal::Other(format!(
                "the caller speaks version {} and {} speaks version {VERSION}\n  help: use the same release for both",
                greeting.version, self.system.name
            )))),
            Caller::Terminal { lterm, session } => session::serve(self, &mut link, lterm, session),
            // The region keeps the link open, to learn of this process's death.
            Caller::Region => link.call::<()>(&Ok::<_, Refusal>(&self.definitions), None),
        };
    }

    /// Decides where an input goes, or gives the text with which it is rejected.
    fn edit(&self, origin: Origin, segments: Vec<Vec<u8>>) -> Result<(QueueName, Vec<u8>), String> {
        let (word, _) = split_code(segments.first().map_or(&[], Vec::as_slice));
        let Some(code) =
            Name::from_bytes(word).ok().filter(|code| self.transactions.contains(code))
        else {
            let word = String::from_utf8_lossy(&word[..word.len().min(4 * Name::MAX_LEN)]);
            return Err(format!(
                "DFS064 there is no transaction {word:?}\n  help: start the input with a code that a [[transaction]] of sharedq.toml defines"
            ));
        };
        if !fits(&segments) {
            return Err("DFS070 the input is over the limit of 16 MiB\n  help: split it".into());
        }
        let envelope = Envelope {
            kind: Kind::Input,
            origin,
            system: self.system.name,
            is_local: false,
            segments,
        };
        Ok((QueueName::transaction(code), envelope.to_bytes()))
    }

    fn terminal_options(&self) -> Options {
        let mut options = options_for(&self.system, self.access);
        options.policy = RetryPolicy::IMMEDIATE;
        options
    }
}
