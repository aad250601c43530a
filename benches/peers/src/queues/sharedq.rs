//! Runs the benchmark on sharedq, with its default configuration apart from any memory budget.

use std::fs;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use sharedq::terminal::{Logon, Terminal};
use sharedq::{Access, Batch, Client, Home, QueueName, Wait};

use super::interface::{BodyCheck, ContestantServer, QueueClient, RequestClient, TrialFolders};
use crate::process::{output_of, this_program_as};
use crate::usage::{allocated_bytes, await_idle};
use crate::workload::{BenchWorkload, RecoverySource};

const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// The processes that `sharedq up` starts.
struct SharedqServer {
    folders: TrialFolders,
    /// False once the processes have been killed, so that there is nothing left to stop.
    is_running: bool,
}

pub fn serve(folders: &TrialFolders, workload: BenchWorkload) -> Result<Box<dyn ContestantServer>> {
    if let Some(budget_mib) = workload.memory_budget_mib {
        let settings = format!("[structure.msgq]\nmemory_budget = \"{budget_mib} MiB\"\n");
        fs::write(folders.disk.join("sharedq.toml"), settings)?;
    }
    let server = SharedqServer {
        folders: folders.clone(),
        is_running: true,
    };
    let durability = if workload.is_flushed {
        "disk"
    } else {
        "memory"
    };
    server.run_command(&["up", "--detach", "--durability", durability])?;
    Ok(Box::new(server))
}

impl SharedqServer {
    /// Runs `sharedq` with these arguments, and returns what it prints.
    fn run_command(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let mut command = this_program_as("sharedq")?;
        command.args(arguments);
        command.envs(self.folders.sharedq_variables());
        output_of(&mut command)
    }

    /// The folders that hold sharedq's shared memory.
    fn segment_folders(&self) -> Result<Vec<PathBuf>> {
        Ok(fs::read_dir(&self.folders.memory)?
            .flatten()
            .map(|entry| entry.path())
            .filter(|path| path.is_dir())
            .collect())
    }
}

impl ContestantServer for SharedqServer {
    fn pids(&self) -> Result<Vec<u32>> {
        let printed = self.run_command(&["status", "--json"])?;
        let status: serde_json::Value = serde_json::from_slice(&printed)?;
        let processes = status["processes"]
            .as_array()
            .context("it lists no processes")?;
        Ok(processes
            .iter()
            .filter_map(|process| process["pid"].as_u64()?.try_into().ok())
            .collect())
    }

    fn file_bytes(&self) -> Result<u64> {
        Ok(allocated_bytes(&self.folders.memory))
    }

    fn await_background_work(&self) -> Result<()> {
        await_idle(&self.pids()?)
    }

    fn crash(&mut self, source: RecoverySource) -> Result<()> {
        if source == RecoverySource::Checkpoint {
            self.run_command(&["structure", "checkpoint"])?;
        }
        self.is_running = false;
        // The supervisor is listed first, and so is dead before it could restart the others.
        for pid in self.pids()? {
            kill_and_wait(pid)?;
        }
        for folder in self.segment_folders()? {
            fs::remove_dir_all(folder)?;
        }
        Ok(())
    }
}

/// Kills a process that is not a child of this process, and waits until it has ended.
fn kill_and_wait(pid: u32) -> Result<()> {
    let Some(pid) = Pid::from_raw(pid.cast_signed()) else {
        return Ok(());
    };
    let pidfd = pidfd_open(pid, PidfdFlags::empty())?;
    pidfd_send_signal(&pidfd, Signal::KILL)?;
    let mut watched = [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)];
    poll(&mut watched, PollTimeout::NONE)?;
    Ok(())
}

impl Drop for SharedqServer {
    fn drop(&mut self) {
        if self.is_running {
            let _ = self.run_command(&["down"]);
        }
    }
}

struct SharedqClient {
    client: Client,
    queues: Vec<QueueName>,
}

pub fn connect(
    folders: &TrialFolders,
    workload: BenchWorkload,
    access: Access,
) -> Result<Box<dyn QueueClient>> {
    // The extra queue is the short one beside a backlog.
    let queues = (0..=workload.queues)
        .map(|number| QueueName::plain(&format!("q{number}")))
        .collect::<Result<_, _>>()?;
    let client = Client::builder()
        .home(&folders.disk)
        .access(access)
        .connect()?;
    if workload.is_pipelined {
        return Ok(Box::new(PipeliningClient { client, queues }));
    }
    Ok(Box::new(SharedqClient { client, queues }))
}

impl QueueClient for SharedqClient {
    fn put(&mut self, queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        let queue = &self.queues[queue];
        if let [body] = bodies {
            return Ok(self.client.put(queue, body)?);
        }
        let mut batch = self.client.batch();
        for body in bodies {
            batch = batch.put(queue, body);
        }
        Ok(batch.commit()?)
    }

    fn consume(&mut self, queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        let queue = &self.queues[queue];
        let wait = Wait::For(READ_TIMEOUT);
        if count == 1 {
            let message = self
                .client
                .read(queue, wait)?
                .context("a message is missing")?;
            check(message.body());
            return Ok(message.finish().commit()?);
        }
        let messages = self.client.read_many(queue, count, wait)?;
        ensure!(!messages.is_empty(), "a message is missing");
        for message in &messages {
            check(message.body());
        }
        let mut batch = self.client.batch();
        for message in messages {
            batch = batch.finish(message);
        }
        Ok(batch.commit()?)
    }
}

/// Makes a commit for each put and each delete, and keeps all the commits of a step in flight.
struct PipeliningClient {
    client: Client,
    queues: Vec<QueueName>,
}

impl QueueClient for PipeliningClient {
    fn put(&mut self, queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        let queue = &self.queues[queue];
        commit_each(
            bodies
                .iter()
                .map(|body| self.client.batch().put(queue, body)),
        )
    }

    fn consume(&mut self, queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        let queue = &self.queues[queue];
        let wait = Wait::For(READ_TIMEOUT);
        let messages = self.client.read_many(queue, count, wait)?;
        ensure!(!messages.is_empty(), "a message is missing");
        for message in &messages {
            check(message.body());
        }
        commit_each(messages.into_iter().map(|message| message.finish()))
    }
}

/// Commits every batch without waiting, and then waits until all those commits are safe.
fn commit_each<'c>(batches: impl Iterator<Item = Batch<'c>>) -> Result<()> {
    let commits: Result<Vec<_>, _> = batches.map(Batch::commit_later).collect();
    for commit in commits? {
        commit.wait()?;
    }
    Ok(())
}

/// Sends requests to ECHO, a transaction that is built into sharedq and replies with its input.
struct SharedqRequestClient {
    terminal: Terminal,
}

pub fn connect_for_requests(folders: &TrialFolders) -> Result<Box<dyn RequestClient>> {
    let terminal = Terminal::logon(&Home::at(&folders.disk), Logon::default())?;
    Ok(Box::new(SharedqRequestClient { terminal }))
}

impl RequestClient for SharedqRequestClient {
    fn enter(&mut self, bodies: &[Vec<u8>]) -> Result<()> {
        for body in bodies {
            let input = [b"ECHO ", &body[..]].concat();
            self.terminal.enter(vec![input])?;
        }
        Ok(())
    }

    fn exchange(&mut self, check: BodyCheck<'_>) -> Result<()> {
        let replies = self.terminal.exchange(READ_TIMEOUT)?;
        ensure!(!replies.is_empty(), "a reply is missing");
        for reply in &replies {
            // A message consists of parts called segments. ECHO replies with just one.
            check(reply.segments.first().map_or(&[], Vec::as_slice));
            self.terminal.acknowledge(reply);
        }
        Ok(())
    }
}
