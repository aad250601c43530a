//! The calls through which the benchmark drives every queue that it compares.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::process::OwnedChild;
use crate::workload::RecoverySource;

/// The empty folders that a queue gets for one trial.
#[derive(Clone, Serialize, Deserialize)]
pub struct TrialFolders {
    pub disk: PathBuf,
    /// A folder in shared memory.
    pub memory: PathBuf,
}

impl TrialFolders {
    /// The Unix socket at which a server listens.
    pub fn socket(&self) -> PathBuf {
        self.disk.join("socket")
    }

    /// The environment variables that tell the `sharedq` command to use these folders.
    pub fn sharedq_variables(&self) -> [(&str, &Path); 2] {
        [("SHAREDQ_HOME", &self.disk), ("SHAREDQ_SHM", &self.memory)]
    }
}

/// A function that is shown the body of each message that a client reads.
pub type BodyCheck<'a> = &'a mut dyn FnMut(&[u8]);

/// One client's connection. Queues are identified by numbers, from 0.
pub trait QueueClient {
    /// Adds a message for each of `bodies`, in one acknowledged step.
    fn put(&mut self, queue: usize, bodies: &[Vec<u8>]) -> Result<()>;

    /// Waits for a message, and locks up to `count` messages in one step. It then deletes those
    /// messages in a second step.
    fn consume(&mut self, queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()>;
}

/// A client that sends requests to a worker, which sends each request back as its reply.
pub trait RequestClient {
    /// Adds a request for each of `bodies`, to be sent by the next exchange.
    fn enter(&mut self, bodies: &[Vec<u8>]) -> Result<()>;

    /// Sends the requests that have been entered, acknowledges the last replies, and waits for
    /// more.
    fn exchange(&mut self, check: BodyCheck<'_>) -> Result<()>;
}

/// The processes or files behind a queue. Dropping a server stops its processes.
pub trait ContestantServer {
    /// The server's processes, whose time and memory count towards the results.
    fn pids(&self) -> Result<Vec<u32>> {
        Ok(Vec::new())
    }

    /// The size of the files that count as the server's memory.
    fn file_bytes(&self) -> Result<u64> {
        Ok(0)
    }

    /// Waits until the server has finished the background work that a new backlog causes.
    fn await_background_work(&self) -> Result<()> {
        Ok(())
    }

    /// Kills the server, so that it loses all that it has in memory and must recover from `source`.
    fn crash(&mut self, _source: RecoverySource) -> Result<()> {
        bail!("its recovery is not measured")
    }
}

impl ContestantServer for OwnedChild {
    fn pids(&self) -> Result<Vec<u32>> {
        Ok(vec![self.child.id()])
    }
}
