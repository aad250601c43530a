//! Programs that are executables of their own.
//!
//! Such a program is a child of its region, and makes its calls over a link. It never maps the
//! structure, so its crash harms nothing else.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use irc_xm::{Directory, Link};
use proclib::{Home, Name, Program};

use crate::error::Error;
use crate::program::Scheduler;
use crate::protocol::{
    GREETING_PATIENCE, Input, ProgramCall, REGION_USER, REGION_VARIABLE, Surroundings, VERSION,
};

/// How long a program may take to connect after it is started, and to exit after its link ends.
const START_TIME: Duration = Duration::from_secs(30);
const EXIT_TIME: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(5);

/// The most programs that one region keeps running between their schedules.
const MAX_RESIDENT: usize = 16;

/// A child process, which does not outlive this value.
struct Process(Child);

struct Resident {
    name: Name,
    /// Dropped first, which tells the program to exit.
    link: Link,
    process: Process,
}

/// Starts a region's programs, and keeps them running.
pub(super) struct Launcher {
    folder: PathBuf,
    home: Home,
    /// Links from programs that have connected. There is none until the first is started.
    arrivals: Option<Receiver<Link>>,
    /// The one that ran last is at the end.
    residents: Vec<Resident>,
}

impl Launcher {
    pub(super) fn new(folder: PathBuf, home: &Home) -> Self {
        Self { folder, home: home.clone(), arrivals: None, residents: Vec::new() }
    }

    pub(super) fn end_all(&mut self) {
        self.residents.clear();
    }

    /// Runs `program` for one schedule, and returns how it ended.
    pub(super) fn run(
        &mut self,
        program: &Program,
        scheduler: &mut dyn Scheduler,
        surroundings: &Surroundings,
        input: Input,
    ) -> Result<ProgramCall, Error> {
        let known = self.residents.iter().position(|resident| resident.name == program.name);
        let known = known
            .map(|index| self.residents.remove(index))
            .filter(|resident| !resident.link.is_broken());
        let mut resident = match known.map_or_else(|| self.start(program, surroundings), Ok) {
            Ok(resident) => resident,
            Err(reason) => return Ok(ProgramCall::Abend(reason)),
        };
        let mut next = Some(input);
        let ending = loop {
            match resident.link.call(&next, None) {
                Ok(ProgramCall::GetUnique(outputs)) => next = scheduler.next(outputs)?,
                Ok(ending) => break ending,
                Err(_) => {
                    drop(resident.link);
                    return Ok(ProgramCall::Abend(format!(
                        "the program ended with {}",
                        resident.process.finish()
                    )));
                }
            }
        };
        if self.residents.len() == MAX_RESIDENT {
            self.residents.remove(0);
        }
        self.residents.push(resident);
        Ok(ending)
    }

    fn start(
        &mut self,
        program: &Program,
        surroundings: &Surroundings,
    ) -> Result<Resident, String> {
        let (executable, arguments) =
            program.command.split_first().ok_or("the program has no command")?;
        let mut command = Command::new(executable);
        command
            .args(arguments)
            .env(REGION_VARIABLE, &self.folder)
            .env("SHAREDQ_HOME", self.home.path());
        let arrivals = self
            .listen()
            .map_err(|error| format!("the region cannot listen for its program: {error}"))?;
        // A latecomer from an earlier start must not be taken for this program.
        arrivals.try_iter().for_each(drop);
        let child = command.stdin(Stdio::null()).stdout(std::io::stderr()).spawn();
        let mut process =
            Process(child.map_err(|error| format!("{executable:?} cannot be started: {error}"))?);
        let start = Instant::now();
        let mut link = loop {
            match arrivals.recv_timeout(POLL) {
                Ok(link) => break link,
                Err(_) if process.is_running() && start.elapsed() < START_TIME => {}
                Err(_) => {
                    return Err(format!(
                        "the program never called `program::serve`, and ended with {}",
                        process.finish()
                    ));
                }
            }
        };
        let greeted =
            link.receive_value::<u32>(Some(GREETING_PATIENCE)).and_then(|version| match version {
                VERSION => link.call::<ProgramCall>(surroundings, Some(GREETING_PATIENCE)),
                _ => Err(irc_xm::Error::Protocol(format!(
                    "it speaks version {version}, and the region {VERSION}"
                ))),
            });
        greeted.map_err(|error| format!("the program cannot be scheduled: {error}"))?;
        Ok(Resident { name: program.name, link, process })
    }

    fn listen(&mut self) -> Result<&Receiver<Link>, irc_xm::Error> {
        if let Some(arrivals) = self.arrivals.take() {
            return Ok(self.arrivals.insert(arrivals));
        }
        let user = Directory::at(&self.folder).logon(REGION_USER, irc_xm::Logon::open())?;
        let (arrived, arrivals) = channel();
        std::thread::spawn(move || user.serve(move |link| drop(arrived.send(link))));
        Ok(self.arrivals.insert(arrivals))
    }
}

impl Process {
    fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Gives it a moment to exit, kills it if it does not, and says how it ended.
    fn finish(&mut self) -> String {
        let start = Instant::now();
        while self.is_running() && start.elapsed() < EXIT_TIME {
            std::thread::sleep(POLL / 5);
        }
        // This does nothing to a child that has been waited for.
        let _ = self.0.kill();
        self.0.wait().map_or_else(|error| error.to_string(), |status| status.to_string())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.finish();
    }
}
