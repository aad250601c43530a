//! Asking the queue servers for a checkpoint, and waiting for it.
//!
//! A structure checkpoint writes all queued messages to disk, so that older log can be dropped. A
//! system checkpoint is a small file in which one queue server records its own state.

use std::time::{Duration, Instant};

use super::state::Engine;
use crate::error::Error;
use crate::model::SystemCheckpoint;

/// How often a waiting caller checks that the shared memory is still in use.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How long a system checkpoint may take. It may have to wait behind a structure checkpoint.
const SYSTEM_CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(60);

impl Engine {
    /// Has the queue server that is in charge of structure checkpoints take one, and waits for it.
    pub(crate) fn await_checkpoint(&mut self) -> Result<(), Error> {
        self.await_checkpoint_within(Duration::MAX)
    }

    /// Does the same as [`await_checkpoint`](Self::await_checkpoint), but fails after `timeout`.
    pub(super) fn await_checkpoint_within(&mut self, timeout: Duration) -> Result<(), Error> {
        let start = Instant::now();
        let tail = self.log_tail()?;
        let structure = self.structure();
        let ticket = structure.request_checkpoint();
        while !structure.await_checkpoint(ticket, POLL_INTERVAL) && start.elapsed() < timeout {
            structure.ensure_in_use()?;
        }
        structure.ensure_in_use()?;
        if structure.has_checkpoint_since(tail.get()) {
            Ok(())
        } else {
            Err(checkpoint_failed("structure"))
        }
    }

    /// Has every queue server take a system checkpoint, and waits for the first of them.
    pub(super) fn await_system_checkpoint(&mut self) -> Result<(), Error> {
        let tail = self.log_tail()?;
        let structure = self.structure();
        let start = Instant::now();
        // A client of another Unix user only borrows the store (the folder of the checkpoints), and
        // cannot list its files.
        if structure.store().is_lent() {
            return Err(Error::Denied(
                "this user cannot see the system checkpoints\n  help: use `--access svc`".into(),
            ));
        }
        structure.request_system_checkpoints();
        structure.wake_everyone();
        while SystemCheckpoint::highest_position(structure.store()) <= tail {
            structure.ensure_in_use()?;
            if start.elapsed() > SYSTEM_CHECKPOINT_TIMEOUT {
                return Err(checkpoint_failed("system"));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

fn checkpoint_failed(kind: &str) -> Error {
    Error::Failed(format!(
        "the {kind} checkpoint failed\n  \
         help: sharedq.log in the home, or the queue server's output, says why"
    ))
}
