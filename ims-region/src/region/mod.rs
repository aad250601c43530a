//! A dependent region: it runs one program at a time, for one message at a time.

mod builtin;
mod external;
mod schedule;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cf_emulator::members::Seat;
use cqs_agent::{Access, Function, Message, QueueName, Read, Session, Source};
use irc_xm::Link;
use proclib::{Config, Home, Name, Program, Transaction};

use crate::control::{connect_patiently, find_system, options_for};
use crate::error::Error;
use crate::program::IoPcb;
use crate::protocol::{self, Caller, GREETING_PATIENCE, Greeting, Refusal, Surroundings, VERSION};
use external::Launcher;
use schedule::Schedule;

/// How long an idle region sleeps before it looks at whether it should stop.
const TICK: Duration = Duration::from_millis(250);
const SIGN_ON_POLL: Duration = Duration::from_millis(10);

/// Runs region `number` of the system `system` until `stop` is set.
///
/// While its control region is down, a region takes no new work. If the system holds its
/// messages, the control region's death ends this process at once, as it would on a mainframe.
pub fn run(
    home: &Home,
    system: Name,
    number: u32,
    access: Access,
    stop: &AtomicBool,
) -> Result<(), Error> {
    let seat = Seat::region(system, number);
    let folder = home.runtime(&format!("regions/{}", seat.name));
    let mut membership = seat.take(home)?;
    let mut launcher = Launcher::new(folder, home);
    while let Some((link, config)) = sign_on(home, system, stop)? {
        let definition = find_system(&config, system)?;
        let mut options = options_for(definition, access);
        // The region suspends a message itself, so that it can tell the terminal.
        options.policy.attempts = 0;
        options.function = if definition.hold { Function::Holding } else { Function::Ordinary };
        let Some(queues) = connect_patiently(home, &options, stop)? else {
            break;
        };
        let is_orphaned = watch_control(link, definition.hold);
        let mut region = Region::new(&config, system, queues)?;
        membership.announce_ready()?;
        match region.work(&mut launcher, &|| {
            stop.load(Ordering::Relaxed) || is_orphaned.load(Ordering::Relaxed)
        }) {
            // The queue server has been away for long. Signing on again waits for it.
            Ok(()) | Err(Error::Queues(cqs_agent::Error::NotRunning(_))) => launcher.end_all(),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Waits for the control region, and gets the definitions. `None` if `stop` is set first.
fn sign_on(home: &Home, system: Name, stop: &AtomicBool) -> Result<Option<(Link, Config)>, Error> {
    let (greeting, mut pause) =
        (Greeting { version: VERSION, caller: Caller::Region }, SIGN_ON_POLL);
    while !stop.load(Ordering::Relaxed) {
        let called =
            protocol::directory(home).connect(system.as_str(), Access::Svc).and_then(|mut link| {
                Ok((
                    link.call::<Result<String, Refusal>>(&greeting, Some(GREETING_PATIENCE))?,
                    link,
                ))
            });
        match called.map_err(cqs_agent::Error::from) {
            Ok((definitions, link)) => {
                let config = Config::from_toml(&definitions?, "the control region's definitions");
                return Ok(Some((
                    link,
                    config.map_err(|error| Error::Refused(error.to_string()))?,
                )));
            }
            Err(cqs_agent::Error::Interrupted) => std::thread::sleep(pause),
            Err(error) => return Err(error.into()),
        }
        pause = TICK.min(pause + Duration::from_millis(1));
    }
    Ok(None)
}

/// Returns a flag that is set when the control region has gone.
fn watch_control(link: Link, is_fatal: bool) -> Arc<AtomicBool> {
    let is_orphaned = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_orphaned);
    std::thread::spawn(move || {
        link.await_break();
        if is_fatal {
            tracing::error!("the control region has ended, and this region ends with it");
            std::process::exit(1);
        }
        flag.store(true, Ordering::Relaxed);
    });
    is_orphaned
}

struct Region<'c> {
    system: Name,
    surroundings: Surroundings,
    work: HashMap<QueueName, (&'c Transaction, &'c Program)>,
    queues: Session,
}

impl<'c> Region<'c> {
    /// Registers interest in the transactions that may run on `system`.
    fn new(config: &'c Config, system: Name, mut queues: Session) -> Result<Self, Error> {
        let programs: HashMap<_, _> =
            config.programs.iter().map(|program| (program.name, program)).collect();
        let own = config.transactions.iter().filter(|transaction| transaction.runs_on(system));
        let work: HashMap<_, _> = own
            .filter_map(|each| {
                Some((QueueName::transaction(each.code), (each, *programs.get(&each.program)?)))
            })
            .collect();
        queues.set_interests(&work.keys().copied().collect::<Vec<_>>())?;
        let mut transactions: Vec<String> =
            config.transactions.iter().map(|transaction| transaction.code.into()).collect();
        transactions.sort();
        Ok(Self {
            system,
            surroundings: Surroundings { system: system.into(), transactions },
            work,
            queues,
        })
    }

    fn work(
        &mut self,
        launcher: &mut Launcher,
        should_stop: &dyn Fn() -> bool,
    ) -> Result<(), Error> {
        let mut messages = Vec::new();
        while !should_stop() {
            self.queues
                .read(&Read { source: Source::Interests, count: 1, wait: TICK }, &mut messages)?;
            if let Some(message) = messages.pop() {
                self.schedule(message, launcher, should_stop)?;
            }
        }
        Ok(())
    }

    fn schedule(
        &mut self,
        message: Message,
        launcher: &mut Launcher,
        should_stop: &dyn Fn() -> bool,
    ) -> Result<(), Error> {
        let Some(&(transaction, program)) = self.work.get(&message.queue) else {
            return Ok(self
                .queues
                .release(&[message.lock()], cqs_agent::Release::Unlock)
                .map(drop)?);
        };
        let mut schedule = Schedule::new(&mut self.queues, self.system, transaction, should_stop);
        let Some(input) = schedule.admit(message)? else {
            return Ok(());
        };
        let ending = match program.builtin {
            Some(which) => {
                IoPcb::run(&mut schedule, &self.surroundings, input, &mut builtin::program(which))
            }
            None => launcher.run(program, &mut schedule, &self.surroundings, input)?,
        };
        schedule.end(ending)
    }
}
