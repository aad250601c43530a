//! The record of a session's commits that have been applied, and are not known to be on disk.
//!
//! Such a commit is *in flight*. It is *settled* when its *fate* is known: it is on disk, it has
//! been lost with the shared memory, or nobody can tell. This file decides that, and does no I/O.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use super::guard::CommitNumber;
use crate::error::Error;
use crate::limits::COMMITS_IN_FLIGHT;
use crate::model::{CommitOutcome, LogPosition};

/// Stands for one commit that has returned without waiting for the disk. Dropping a ticket does
/// nothing to its commit.
#[derive(Debug)]
pub struct CommitTicket {
    outcome: CommitOutcome,
    /// Absent if the commit was durable when it returned.
    flight: Option<Arc<CommitInFlight>>,
}

#[derive(Debug)]
struct CommitInFlight {
    number: CommitNumber,
    /// The commit is durable once the log is on disk up to here.
    flush_to: LogPosition,
    fate: OnceLock<Result<(), Error>>,
}

impl CommitTicket {
    /// The ticket of a commit that needs no flush.
    pub fn durable(outcome: CommitOutcome) -> Self {
        Self {
            outcome,
            flight: None,
        }
    }

    /// What the commit does, provided that it reaches the disk.
    pub fn outcome(&self) -> CommitOutcome {
        self.outcome
    }

    /// How far the log must be flushed, if the commit is still in flight.
    pub(super) fn awaited_position(&self) -> Option<LogPosition> {
        let flight = self.flight.as_ref()?;
        flight.fate.get().is_none().then_some(flight.flush_to)
    }

    /// What has become of the commit, if it is settled.
    pub(super) fn fate(&self) -> Option<Result<(), Error>> {
        match &self.flight {
            Some(flight) => flight.fate.get().cloned(),
            None => Some(Ok(())),
        }
    }
}

/// One session's commits in flight, oldest first.
#[derive(Default)]
pub(super) struct CommitsInFlight(VecDeque<Arc<CommitInFlight>>);

impl CommitsInFlight {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// If no more commits may be in flight: how far the log must be flushed to settle the oldest.
    pub(super) fn flush_that_makes_room(&self) -> Option<LogPosition> {
        let oldest = self.0.front()?;
        (self.0.len() >= COMMITS_IN_FLIGHT).then_some(oldest.flush_to)
    }

    /// Notes a commit that is durable once the log is on disk up to `flush_to`.
    pub(super) fn add(&mut self, number: CommitNumber, flush_to: LogPosition) -> CommitTicket {
        let flight = Arc::new(CommitInFlight {
            number,
            flush_to,
            fate: OnceLock::new(),
        });
        self.0.push_back(Arc::clone(&flight));
        CommitTicket {
            outcome: CommitOutcome::Committed,
            flight: Some(flight),
        }
    }

    /// Settles the commits that are durable, now that the log is on disk up to `flushed`.
    pub(super) fn settle_flushed(&mut self, flushed: LogPosition) {
        while let Some(flight) = self.0.pop_front_if(|flight| flight.flush_to <= flushed) {
            flight.fate.get_or_init(|| Ok(()));
        }
    }

    /// Settles all the commits after an interruption. `last_durable` is the number in the session's
    /// sequence guard. A crash cuts off only the end of the log, so earlier commits are on disk too.
    pub(super) fn settle_by_guard(&mut self, last_durable: Option<CommitNumber>) {
        // A missing guard proves nothing. It may have expired, or been deleted with the queues.
        let Some(last_durable) = last_durable else {
            return self.settle_as_unknown(
                "the shared memory was replaced, and has no record of this connection\n  \
                 help: look at the queues with `sharedq browse`",
            );
        };
        for flight in self.0.drain(..) {
            let fate = if flight.number <= last_durable {
                Ok(())
            } else {
                Err(Error::CommitLost)
            };
            flight.fate.get_or_init(|| fate);
        }
    }

    /// Gives up finding out what has become of the commits.
    pub(super) fn settle_as_unknown(&mut self, cause: &str) {
        for flight in self.0.drain(..) {
            let fate = Err(Error::OutcomeUnknown(cause.into()));
            flight.fate.get_or_init(|| fate);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds the commit `number`, which ends at 100 times that position.
    fn add(commits: &mut CommitsInFlight, number: u64) -> CommitTicket {
        commits.add(CommitNumber(number), LogPosition(100 * number))
    }

    #[test]
    fn a_flush_settles_only_the_commits_that_it_covers_in_full() {
        let mut commits = CommitsInFlight::default();
        let tickets = [1, 2, 3].map(|number| add(&mut commits, number));
        commits.settle_flushed(LogPosition(299));
        let fates = tickets.each_ref().map(CommitTicket::fate);
        assert_eq!(fates, [Some(Ok(())), Some(Ok(())), None]);
    }

    #[test]
    fn a_lost_commit_stays_lost_when_later_commits_reach_the_disk() {
        let mut commits = CommitsInFlight::default();
        let kept = add(&mut commits, 1);
        let lost = add(&mut commits, 2);
        commits.settle_by_guard(Some(CommitNumber(1)));
        let later = add(&mut commits, 3);
        commits.settle_by_guard(Some(CommitNumber(3)));
        assert_eq!(kept.fate(), Some(Ok(())));
        assert_eq!(lost.fate(), Some(Err(Error::CommitLost)));
        assert_eq!(later.fate(), Some(Ok(())));
    }

    #[test]
    fn without_a_guard_no_commit_is_said_to_be_kept_or_lost() {
        let mut commits = CommitsInFlight::default();
        let ticket = add(&mut commits, 1);
        commits.settle_by_guard(None);
        assert!(matches!(ticket.fate(), Some(Err(Error::OutcomeUnknown(_)))));
    }
}
