//! Commits whose flush is put off, so that the flush can serve other work too.
//!
//! A commit has two steps. It is *applied* to the shared memory and the log's buffer, and then the
//! log is *flushed* to disk. Whoever reads a message flushes its put first, so nothing is shown
//! early, however long the committer puts the second step off.

use std::time::Duration;

use super::state::Engine;
use crate::error::Error;
use crate::model::protocol::{AppliedCommit, FlushWait};
use crate::model::{
    Acknowledge, CommitAndRead, CommitOutcome, LogPosition, Message, ReadRequest, Release,
};

impl Engine {
    /// Commits `operations`, and then reads. One flush serves both, and comes before any sleep.
    pub(crate) fn commit_and_read(
        &mut self,
        operations: &[u8],
        acknowledge: Acknowledge,
        read: &ReadRequest,
        is_wanted: &dyn Fn() -> bool,
        messages: &mut Vec<Message>,
    ) -> Result<CommitAndRead, Error> {
        let AppliedCommit {
            outcome, flush_to, ..
        } = self.apply_unflushed(operations)?;
        if acknowledge == Acknowledge::WhenDurable
            && let Some(position) = flush_to
        {
            let old_len = messages.len();
            let read_at_once = ReadRequest {
                wait: Duration::ZERO,
                ..*read
            };
            let result = self.read(&read_at_once, is_wanted, messages);
            if let Err(error) = self.await_acknowledgement(acknowledge, position) {
                self.take_back(messages, old_len);
                return Err(error);
            }
            if result.is_err() || messages.len() != old_len || read.wait.is_zero() {
                return Ok(CommitAndRead {
                    outcome,
                    read: result,
                });
            }
        }
        Ok(CommitAndRead {
            outcome,
            read: self.read(read, is_wanted, messages),
        })
    }

    /// Unlocks and removes the messages after the first `kept_len`, which the caller will not get.
    #[cold]
    fn take_back(&mut self, messages: &mut Vec<Message>, kept_len: usize) {
        let taken = messages.drain(kept_len..);
        let locks: Vec<_> = taken.map(|message| message.lock()).collect();
        // If this fails, the messages are unlocked when the session connects again.
        let _ = self.release(&locks, Release::Unlock);
    }

    /// Applies `operations`, and leaves their flush to [`confirm_flush`](Self::confirm_flush).
    pub(super) fn commit_later(&mut self, operations: &[u8]) -> Result<AppliedCommit, Error> {
        let mut applied = self.apply_unflushed(operations)?;
        // A refused commit stores no sequence number, so its fate could not be found out later.
        if applied.outcome != CommitOutcome::Committed
            && let Some(position) = applied.flush_to.take()
        {
            self.await_acknowledgement(Acknowledge::WhenDurable, position)?;
        }
        Ok(applied)
    }

    fn apply_unflushed(&mut self, operations: &[u8]) -> Result<AppliedCommit, Error> {
        self.skipped_flush = None;
        let outcome = self.commit(operations, Acknowledge::WhenApplied)?;
        let structure = self.structure();
        let is_unflushed = |position: &LogPosition| !structure.is_durable(position.get());
        Ok(AppliedCommit {
            outcome,
            flush_to: self.skipped_flush.filter(is_unflushed),
            flushed: LogPosition(structure.log_flushed()),
        })
    }

    /// Has the log flushed up to `position`, and returns how far the log is on disk.
    pub(super) fn confirm_flush(
        &mut self,
        position: LogPosition,
        wait: FlushWait,
    ) -> Result<LogPosition, Error> {
        // A client on a socket may name any position.
        let position = position.get().min(self.structure().log_tail());
        match wait {
            FlushWait::UntilFlushed => self.connector.flush_to(position)?,
            FlushWait::No => self.connector.start_flush_to(position)?,
        }
        Ok(LogPosition(self.structure().log_flushed()))
    }
}
