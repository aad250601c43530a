//! Making one atomic change to the shared queues, and trying it again if it runs short of space.
//!
//! A connector, which is a thread that uses the queues, makes the change while it holds the latch:
//! the one lock of their shared memory, or structure. A damaged structure is *given up*, and the
//! facility process then replaces it.

use std::time::Instant;

use shm_layout::Word;

use super::handle::{Connector, SERVER_POLL_INTERVAL, SERVER_TIMEOUT};
use super::stall::HOLDER_STALLED;
use crate::change::Change;
use crate::error::{Error, Shortage};

/// The outcome of a change that has committed.
struct CommittedChange<T> {
    result: T,
    /// The position after the last log record that the change appended.
    logged_to: Option<u64>,
}

impl Connector {
    /// Runs `work` under the structure's latch, and commits what it did unless it fails.
    ///
    /// If `work` runs short of space, its change is undone, space is made, and it runs again.
    ///
    /// # Errors
    ///
    /// - [`Error::Lost`] or [`Error::Stopped`] if the structure has been given up. Finding damage
    ///   gives it up.
    /// - [`Error::Full`] if no space can be made.
    /// - [`Error::Stalled`] if another process keeps the latch, or no server provides space.
    /// - Any other error of `work`.
    #[inline]
    pub fn apply<T>(
        &mut self,
        mut work: impl FnMut(&mut Change<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut short_since = None;
        loop {
            match self.apply_once(&mut work) {
                Ok(committed) => {
                    if self.structure.has_abandoned(self.id()) {
                        self.confirm_late_change(committed.logged_to)?;
                    }
                    return Ok(committed.result);
                }
                Err(Error::Short(shortage)) => {
                    let since = *short_since.get_or_insert_with(Instant::now);
                    self.relieve(shortage, since)?;
                    if shortage == Shortage::Spill {
                        // The wait for the spiller has a limit of its own.
                        short_since = None;
                    }
                }
                Err(error) => return Err(self.rebuild_if_damaged(error)),
            }
        }
    }

    #[inline]
    fn apply_once<T>(
        &self,
        work: &mut impl FnMut(&mut Change<'_>) -> Result<T, Error>,
    ) -> Result<CommittedChange<T>, Error> {
        let mut change = self.lock()?;
        self.structure.ensure_in_use()?;
        if self.structure.header.guarded.is_unfinished.get() != 0 {
            return Err(Error::Damaged("a long change was cut short"));
        }
        let result = work(&mut change)?;
        let logged_to = change.logged_to;
        change.commit()?;
        Ok(CommittedChange { result, logged_to })
    }

    /// Finds out whether a change counts, if the structure was given up while this connector was
    /// paused in the middle of that change.
    ///
    /// This waits until the structure has been replaced. The change counts if the facility flushed
    /// the change's log record first. Otherwise this returns `Lost`, so that the caller repeats the
    /// change.
    #[cold]
    fn confirm_late_change(&self, logged_to: Option<u64>) -> Result<(), Error> {
        let structure = &self.structure;
        structure.give_up(HOLDER_STALLED);
        let since = Instant::now();
        while structure.owns_log() {
            if since.elapsed() > SERVER_TIMEOUT {
                return Err(Error::Stalled(format!(
                    "no coupling facility has replaced structure {}, so the last change may or may not count\n  \
                     help: look at `sharedq status`",
                    structure.settings.name()
                )));
            }
            std::thread::sleep(SERVER_POLL_INTERVAL);
        }
        match logged_to {
            Some(position) if structure.log_flushed() >= position => Ok(()),
            _ => Err(Error::Lost),
        }
    }

    /// Leaves the structure. The connector must have no message locked. If its slot in the table of
    /// connectors cannot be freed now, a queue server frees the slot later, as if the connector had
    /// died.
    pub fn leave(mut self) {
        let _ = self.apply(|change| change.free_slot(change.connector_id));
    }
}
