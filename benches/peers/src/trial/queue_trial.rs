//! A queue's server in temporary folders, and the account of the messages that it holds.
//!
//! Client processes (workers) put and read the messages, and report what they have done. At the
//! end, the trial drains any backlog, and checks that every message was read exactly once.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::worker_process::WorkerProcess;
use crate::queues::{Contestant, ContestantServer, TrialFolders};
use crate::usage::private_bytes;
use crate::worker::{WorkerAssignment, WorkerReport, WorkerRole};
use crate::workload::BenchWorkload;

/// One contestant's running server. Dropping a trial stops the server and removes its files.
pub struct Trial {
    pub(super) contestant: Contestant,
    pub(super) workload: BenchWorkload,
    pub(super) client_program: PathBuf,
    pub(super) folders: TrialFolders,
    pub(super) server: Box<dyn ContestantServer>,
    /// How many messages of the backlog have been put and not read.
    pub(super) queued: usize,
    /// What each of those messages added to the server's memory when the backlog was put.
    pub(super) bytes_per_queued_message: f64,
    /// The sum of the balances that workers have reported: see [`WorkerReport::balance`].
    balance: u64,
    /// This field is last, so that the server has stopped before its folders are removed.
    _temporary_folders: [TempDir; 2],
}

impl Trial {
    /// Starts the server, with no messages.
    pub fn start(
        contestant: Contestant,
        workload: BenchWorkload,
        client_program: &Path,
    ) -> Result<Self> {
        let disk_folder = tempfile::tempdir()?;
        let memory_folder = tempfile::tempdir_in("/dev/shm")?;
        let folders = TrialFolders {
            disk: disk_folder.path().into(),
            memory: memory_folder.path().into(),
        };
        Ok(Self {
            server: contestant.serve(&folders, workload)?,
            contestant,
            workload,
            client_program: client_program.into(),
            folders,
            queued: 0,
            bytes_per_queued_message: 0.0,
            balance: 0,
            _temporary_folders: [disk_folder, memory_folder],
        })
    }

    /// Drains what is left of the backlog, and checks that every message was read exactly once.
    pub fn finish(mut self) -> Result<()> {
        if self.queued != 0 {
            self.drain()?;
        }
        ensure!(self.balance == 0, "a message was lost or repeated");
        Ok(())
    }

    /// Puts the backlog, and waits for the background work that this causes. Returns how many
    /// messages were put in a second.
    pub(super) fn fill(&mut self) -> Result<f64> {
        let empty_bytes = self.server_bytes()?;
        self.queued = self.workload.backlog;
        let per_second = self.move_backlog(WorkerRole::Fill)?;
        self.server.await_background_work()?;
        let added_bytes = self.server_bytes()?.saturating_sub(empty_bytes);
        self.bytes_per_queued_message = added_bytes as f64 / self.queued as f64;
        Ok(per_second)
    }

    /// Reads and deletes the backlog. Returns how many messages were read in a second.
    pub(super) fn drain(&mut self) -> Result<f64> {
        let per_second = self.move_backlog(WorkerRole::Drain)?;
        self.queued = 0;
        Ok(per_second)
    }

    fn move_backlog(&mut self, role: WorkerRole) -> Result<f64> {
        let mut worker = self.spawn_worker(role, 0)?;
        let start = Instant::now();
        worker.start()?;
        self.await_report(&mut worker)?;
        Ok(self.queued as f64 / start.elapsed().as_secs_f64())
    }

    pub(super) fn server_bytes(&self) -> Result<u64> {
        Ok(private_bytes(&self.server.pids()?) + self.server.file_bytes()?)
    }

    pub(super) fn spawn_worker(&self, role: WorkerRole, number: usize) -> Result<WorkerProcess> {
        let assignment = WorkerAssignment {
            contestant: self.contestant,
            workload: BenchWorkload {
                backlog: self.queued,
                ..self.workload
            },
            folders: self.folders.clone(),
            role,
            number,
        };
        WorkerProcess::spawn(&assignment, &self.client_program)
    }

    pub(super) fn await_report(&mut self, worker: &mut WorkerProcess) -> Result<WorkerReport> {
        let report = worker.read_report()?;
        self.balance = self.balance.wrapping_add(report.balance);
        Ok(report)
    }
}
