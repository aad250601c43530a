//! A commit and the read after it, joined in one request.
//!
//! The two then take one round trip to a queue server instead of two, and share one flush of the
//! log. Whatever the joined read leaves undone is done by an ordinary read.

use std::time::{Duration, Instant};

use super::session::Session;
use crate::error::Error;
use crate::model::{Acknowledge, CommitAndRead, Message, ReadRequest, UnitOfWork};

/// The longest wait of a joined read. The session learns the commit's outcome only when that read
/// ends, and a failure before then would leave the outcome in doubt.
const JOINED_WAIT: Duration = Duration::from_millis(20);

impl Session {
    /// Does a [`commit`](Self::commit) and, unless that fails, a [`read`](Self::read).
    ///
    /// The commit is as safe as `acknowledge` asks before the read waits for a message. An error of
    /// the read is a part of the result.
    ///
    /// # Errors
    ///
    /// Those of [`commit`](Self::commit). No message has been added to `messages` then.
    pub fn commit_and_read(
        &mut self,
        unit: &mut UnitOfWork,
        acknowledge: Acknowledge,
        read: &ReadRequest,
        messages: &mut Vec<Message>,
    ) -> Result<CommitAndRead, Error> {
        let old_len = messages.len();
        // A read that does not wait has no need of the clock.
        let wait_start = (!read.wait.is_zero()).then(Instant::now);
        let joined_read = ReadRequest {
            wait: read.wait.min(JOINED_WAIT),
            ..*read
        };
        let mut joined_result = None;
        let outcome = self.commit_with(unit, acknowledge, |connection, operations| {
            if !connection.can_defer_flushes() {
                return connection.commit(operations, acknowledge);
            }
            let results =
                connection.commit_and_read(operations, acknowledge, &joined_read, messages)?;
            joined_result = Some(results.read);
            Ok(results.outcome)
        })?;

        let time_left = || match wait_start {
            Some(start) => read.wait.saturating_sub(start.elapsed()),
            None => Duration::ZERO,
        };
        match joined_result {
            // The commit went alone.
            None => {}
            Some(Ok(())) if messages.len() == old_len && !time_left().is_zero() => {}
            Some(Err(Error::Interrupted | Error::NotRunning(_))) => {
                // Connecting again gives up the locks on any messages that the read has added.
                messages.truncate(old_len);
                self.connection.note_interruption();
            }
            Some(result) => {
                self.remember_locks(&messages[old_len..]);
                return Ok(CommitAndRead {
                    outcome,
                    read: result,
                });
            }
        }
        let rest_of_read = ReadRequest {
            wait: time_left(),
            ..*read
        };
        Ok(CommitAndRead {
            outcome,
            read: self.read(&rest_of_read, messages),
        })
    }
}
