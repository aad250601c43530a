//! One run of a command: an input, an output and a time limit.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

/// A command and what it is given.
pub struct Run<'a, S> {
    /// The executable and its arguments. No shell reads them.
    pub command: &'a [S],
    /// Added to its environment.
    pub variables: &'a [(&'a str, String)],
    /// Its standard input.
    pub input: &'a [u8],
    /// The most bytes of output. With `None`, it writes to the caller's standard output.
    pub output_limit: Option<usize>,
    /// With a limit the command is [`Confined`]. Without, it gets the caller's signals.
    pub timeout: Option<Duration>,
}

/// Why a command gave no result.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// It never ran.
    #[error("{0:?} cannot be started: {1}")]
    NotStarted(String, io::Error),
    /// It was killed at its time limit.
    #[error("it ran for more than {0:?}")]
    TimedOut(Duration),
    /// It wrote too much.
    #[error("its output is over the limit of {}", proclib::show_size(*.0 as u64))]
    TooLong(usize),
    /// It reported a failure, or was killed.
    #[error("it ended with {0}")]
    Ended(ExitStatus),
    /// The system would not let it be watched.
    #[error("it cannot be followed: {0}")]
    Io(#[from] io::Error),
}

/// A child process. If it leads a process group, that does not outlive this value.
pub struct Confined {
    child: Child,
    handle: OwnedFd,
    /// Until the child is waited for, its id cannot be anyone else's.
    leads_group: bool,
}

impl Confined {
    /// Starts `command` in a process group of its own. It is killed if the calling thread dies.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        shm_layout::end_with_parent(command.process_group(0));
        Self::watch(command.spawn()?, true)
    }

    fn watch(mut child: Child, leads_group: bool) -> io::Result<Self> {
        match pidfd_open(Pid::from_child(&child), PidfdFlags::empty()) {
            Ok(handle) => Ok(Self { child, handle, leads_group }),
            Err(error) => child.kill().and_then(|()| child.wait()).and(Err(error.into())),
        }
    }

    /// Whether it has exited within `patience`.
    pub fn exits_within(&self, patience: Duration) -> bool {
        await_readable(self.handle.as_fd(), Some(Instant::now() + patience))
    }

    /// Kills whatever is left of it, and says how it ended.
    pub fn end(&mut self) -> io::Result<ExitStatus> {
        // Either fails only if there is nothing to kill.
        if std::mem::take(&mut self.leads_group) {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
        let _ = self.child.kill();
        self.child.wait()
    }
}

impl Drop for Confined {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

impl<S: AsRef<OsStr>> Run<'_, S> {
    /// Runs the command to its end, and returns its output.
    pub fn output(&self) -> Result<Vec<u8>, Failure> {
        let mut process = self.start().map_err(|cause| {
            let executable = self.command.first().map(|word| word.as_ref().to_string_lossy());
            Failure::NotStarted(executable.unwrap_or_default().into(), cause)
        })?;
        let deadline = self.timeout.map(|timeout| Instant::now() + timeout);
        let late = || Failure::TimedOut(self.timeout.unwrap_or_default());
        let (mut output, mut piece) = (Vec::new(), vec![0; 1 << 16]);
        if let Some((mut pipe, limit)) = process.child.stdout.take().zip(self.output_limit) {
            loop {
                await_readable(pipe.as_fd(), deadline).then_some(()).ok_or_else(late)?;
                match pipe.read(&mut piece)? {
                    0 => break,
                    len if output.len() + len > limit => return Err(Failure::TooLong(limit)),
                    len => output.extend_from_slice(&piece[..len]),
                }
            }
        }
        await_readable(process.handle.as_fd(), deadline).then_some(()).ok_or_else(late)?;
        // What it has left running in the background is its own business.
        process.leads_group = false;
        let status = process.child.wait()?;
        if status.success() { Ok(output) } else { Err(Failure::Ended(status)) }
    }

    fn start(&self) -> io::Result<Confined> {
        // Through a file and not a pipe, the command sees the whole input even if its caller dies.
        let input = File::from(memfd_create("sharedq message", MemfdFlags::CLOEXEC)?);
        input.write_all_at(self.input, 0)?;
        let (executable, arguments) = self.command.split_first().ok_or(io::ErrorKind::NotFound)?;
        let mut command = Command::new(executable);
        command.args(arguments).envs(self.variables.iter().cloned()).stdin(input);
        if self.output_limit.is_some() {
            command.stdout(Stdio::piped());
        }
        match self.timeout {
            Some(_) => Confined::spawn(&mut command),
            None => Confined::watch(command.spawn()?, false),
        }
    }
}

/// Returns false if `deadline` passes first.
fn await_readable(descriptor: BorrowedFd<'_>, deadline: Option<Instant>) -> bool {
    let ready = rustix::io::retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], left.as_ref())
    });
    ready == Ok(1)
}
