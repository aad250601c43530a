//! The benchmark's side of a client process (a worker): see the module `worker` for the other.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::process::{OwnedChild, this_program_as};
use crate::worker::{PYTHON_WORKER, WorkerAssignment, WorkerReport};
use crate::workload::TrafficPattern;

/// A client process, with the pipes through which the trial controls it.
pub struct WorkerProcess {
    process: OwnedChild,
    output: BufReader<ChildStdout>,
}

impl WorkerProcess {
    /// Returns once the worker is ready to start. A Python worker runs in `client_program`.
    pub fn spawn(assignment: &WorkerAssignment, client_program: &Path) -> Result<Self> {
        let mut command = if assignment.workload.pattern == TrafficPattern::PythonCycle {
            let mut python = Command::new(client_program);
            python.args(["-c", PYTHON_WORKER]);
            python
        } else {
            this_program_as("worker")?
        };
        command.arg(serde_json::to_string(assignment)?);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = OwnedChild::spawn(&mut command)
            .with_context(|| format!("cannot run {}", client_program.display()))?;
        let output = process.child.stdout.take().context("it has no output")?;
        let mut worker = Self {
            process,
            output: BufReader::new(output),
        };
        worker.read_line()?;
        Ok(worker)
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// Tells the worker to begin a task that has no set time.
    pub fn start(&mut self) -> Result<()> {
        self.start_until(u64::MAX)
    }

    /// Tells the worker to begin, and to stop when the monotonic clock reaches `end_ns`.
    pub fn start_until(&mut self, end_ns: u64) -> Result<()> {
        let input = self.process.child.stdin.as_mut();
        let line = format!("{end_ns}\n");
        input
            .context("it has no input")?
            .write_all(line.as_bytes())?;
        Ok(())
    }

    /// Waits until the worker has finished.
    pub fn read_report(&mut self) -> Result<WorkerReport> {
        Ok(serde_json::from_str(&self.read_line()?)?)
    }

    fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        let line_len = self.output.read_line(&mut line)?;
        ensure!(line_len != 0, "a client has failed, and has printed why");
        Ok(line)
    }
}
