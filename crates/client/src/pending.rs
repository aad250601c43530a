//! Commits that have returned before they were on disk, and waiting for them.

use cqs_agent::{CommitTicket, Error};

use crate::client::Client;

/// A commit that has been made, and may not be on disk yet. It comes from
/// [`Batch::commit_later`](crate::Batch::commit_later).
///
/// Tell nobody that the commit is safe until [`wait`](Self::wait) has returned `Ok`. Dropping this
/// value does not cancel the commit, which goes to disk with the next flush. You then only never
/// learn whether it got there.
#[must_use = "the commit is not known to be safe until `wait` returns"]
pub struct PendingCommit<'c> {
    pub(crate) client: &'c Client,
    pub(crate) ticket: CommitTicket,
}

impl PendingCommit<'_> {
    /// Returns once the commit is safe. The flush that this may need also serves every other commit
    /// that has been made so far.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::CommitLost`] if the shared memory was lost before the commit was on
    /// disk. The commit has then changed nothing, though later commits may have succeeded. After
    /// [`Error::OutcomeUnknown`] the commit may or may not have happened.
    pub fn wait(self) -> Result<(), Error> {
        self.client.session.borrow_mut().await_commit(&self.ticket)
    }

    /// Returns whether the commit is safe, without waiting for the disk. If the commit is not safe
    /// yet, this starts a flush in the background. Like any call, it waits for a restarting group.
    ///
    /// # Errors
    ///
    /// Fails as [`wait`](Self::wait) does.
    pub fn try_wait(&self) -> Result<bool, Error> {
        self.client.session.borrow_mut().poll_commit(&self.ticket)
    }
}

impl std::fmt::Debug for PendingCommit<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.ticket.fmt(formatter)
    }
}
