//! A commit that returns before it is on disk, and the calls that wait for it afterwards.
//!
//! Such a commit is *in flight* until the session knows its fate. One flush of the log serves all
//! the commits that are in flight.

use std::borrow::Cow;

use super::in_flight::CommitTicket;
use super::session::Session;
use crate::error::Error;
use crate::model::protocol::{AppliedCommit, FlushWait, QueueRequest};
use crate::model::{Acknowledge, LogPosition, UnitOfWork};

impl Session {
    /// Commits `unit`, but does not wait for the disk. Pass the ticket to
    /// [`await_commit`](Self::await_commit) of the same session.
    ///
    /// If [`COMMITS_IN_FLIGHT`](crate::limits::COMMITS_IN_FLIGHT) commits are in flight already,
    /// this first waits for a flush. With a queue server of an earlier release, it waits for the
    /// commit's own flush.
    ///
    /// # Errors
    ///
    /// Those of [`commit`](Self::commit).
    pub fn commit_later(&mut self, unit: &mut UnitOfWork) -> Result<CommitTicket, Error> {
        if let Some(position) = self.connection.in_flight.flush_that_makes_room() {
            self.confirm_flush(position, FlushWait::UntilFlushed)?;
        }
        let number = self.guard.next_number();
        let mut flush_to = None;
        let outcome =
            self.commit_with(unit, Acknowledge::WhenDurable, |connection, operations| {
                // A commit that cannot lose its answer has no flush to wait for.
                if !connection.can_lose_answers() || !connection.can_defer_flushes() {
                    return connection.commit(operations, Acknowledge::WhenDurable);
                }
                let operations = Cow::Borrowed(operations);
                let applied: AppliedCommit =
                    connection.request(&QueueRequest::CommitLater { operations })?;
                connection.in_flight.settle_flushed(applied.flushed);
                flush_to = applied.flush_to;
                Ok(applied.outcome)
            })?;
        Ok(match flush_to {
            Some(position) => self.connection.in_flight.add(number, position),
            None => CommitTicket::durable(outcome),
        })
    }

    /// Returns once the commit of `ticket` is as safe as the durability setting promises.
    ///
    /// # Errors
    ///
    /// [`Error::CommitLost`] if the commit has been undone, [`Error::OutcomeUnknown`] if the session
    /// could not find out, and [`Error::Forked`] in a child process.
    pub fn await_commit(&mut self, ticket: &CommitTicket) -> Result<(), Error> {
        if self.follow_up(ticket, FlushWait::UntilFlushed)? {
            return Ok(());
        }
        let cause = "the log does not reach it\n  help: run `sharedq verify`";
        Err(Error::OutcomeUnknown(cause.into()))
    }

    /// Whether the commit of `ticket` is as safe as the durability setting promises. If it is not,
    /// this asks for a flush in the background, and does not wait for that.
    ///
    /// # Errors
    ///
    /// Those of [`await_commit`](Self::await_commit).
    pub fn poll_commit(&mut self, ticket: &CommitTicket) -> Result<bool, Error> {
        self.follow_up(ticket, FlushWait::No)
    }

    /// Asks for the flush that `ticket` needs, if any. Returns whether its commit is on disk.
    fn follow_up(&mut self, ticket: &CommitTicket, wait: FlushWait) -> Result<bool, Error> {
        let flush_result = match ticket.awaited_position() {
            Some(position) => self.confirm_flush(position, wait),
            None => Ok(()),
        };
        if let Some(fate) = ticket.fate() {
            fate?;
            return Ok(true);
        }
        match flush_result {
            Ok(()) => Ok(false),
            Err(Error::Forked) => Err(Error::Forked),
            Err(error) => Err(Error::OutcomeUnknown(error.to_string())),
        }
    }

    /// Has the log flushed up to `position`, and settles the commits that are then on disk.
    fn confirm_flush(&mut self, position: LogPosition, wait: FlushWait) -> Result<(), Error> {
        self.retry_if_interrupted(|connection| {
            // Connecting again settles every commit, and `position` then belongs to an earlier log.
            if connection.in_flight.is_empty() {
                return Ok(());
            }
            let flushed = connection.request(&QueueRequest::ConfirmFlush { position, wait })?;
            connection.in_flight.settle_flushed(LogPosition(flushed));
            Ok(())
        })
    }
}
