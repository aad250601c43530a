//! Getting the log from its buffer in shared memory to disk, with group commit.
//!
//! A connector (a thread that uses the shared queues) that needs a flush does a *round*, in which
//! it flushes everything that anyone has committed. The others wait for that round, and mostly find
//! their own records covered. A lone committer therefore wakes nobody, and commits go on even if
//! the facility, the process that provides the shared memory, has died.
//!
//! A client's failure must cost the others nothing. If a client is paused in its round, a waiter
//! takes its place. If a resource limit keeps a client from writing, the facility writes on its
//! behalf.

use std::sync::atomic::Ordering;
use std::time::Instant;

use sharedq_config::Durability;
use shm_layout::Round;

use super::handle::Connector;
use super::kind::ConnectorKind;
use super::stall::FlushWatch;
use crate::connector_id::ConnectorId;
use crate::error::Error;
use crate::log::LogWriteError;
use crate::structure::Structure;

impl Connector {
    /// Returns once the log up to `position` is as safe as the structure's durability promises.
    ///
    /// # Errors
    ///
    /// As [`flush_to`](Self::flush_to). With memory durability it never fails.
    #[inline]
    pub fn make_durable(&mut self, position: u64) -> Result<(), Error> {
        match self.structure.settings.durability() {
            Durability::Memory => Ok(()),
            Durability::Disk => self.flush_to(position),
        }
    }

    /// Returns once the log up to `position` is on disk.
    ///
    /// # Errors
    ///
    /// - [`Error::Lost`] or [`Error::Stopped`] if the structure has been given up.
    /// - [`Error::Failed`] or [`Error::Full`] if the disk does not take the write.
    /// - [`Error::Stalled`] if a process that the flush must wait for makes no progress.
    pub fn flush_to(&mut self, position: u64) -> Result<(), Error> {
        self.flush_leaving(position, 0)
    }

    /// Asks the facility to flush the log, unless it is on disk up to `position`. Does not wait.
    ///
    /// # Errors
    ///
    /// If the log will never get that far: [`Error::Lost`] or [`Error::Stopped`] if the structure
    /// has been given up, and [`Error::Failed`] if the disk has failed.
    pub fn start_flush_to(&self, position: u64) -> Result<(), Error> {
        if self.structure.log_flushed() >= position {
            return Ok(());
        }
        self.structure.ensure_in_use()?;
        self.structure
            .ensure_log_works()
            .map_err(|error| self.rebuild_if_damaged(error))?;
        self.request_flush();
        Ok(())
    }

    /// Wakes the facility's thread that writes the log, and has it flush all that is committed.
    fn request_flush(&self) {
        let requests = &self.structure.header.requests;
        // Pairs with the swap in `facility::offload`.
        requests.is_flush_wanted.store(1, Ordering::Release);
        requests.offload.post();
    }

    /// Does nothing if the log is on disk up to `position`. Otherwise it flushes the log, and may
    /// leave out the newest `unflushed_bytes`.
    pub(crate) fn flush_leaving(
        &mut self,
        position: u64,
        unflushed_bytes: u64,
    ) -> Result<(), Error> {
        self.flush_or_delegate(position, unflushed_bytes)
            .map_err(|error| self.rebuild_if_damaged(error))
    }

    fn flush_or_delegate(&mut self, position: u64, unflushed_bytes: u64) -> Result<(), Error> {
        if self.structure.log_flushed() >= position {
            return Ok(());
        }
        if self.structure.store.is_lent() {
            return self.delegate_to_facility(position);
        }
        match self.flush_in_turn(position, unflushed_bytes) {
            Ok(()) => Ok(()),
            Err(LogWriteError::NotWritten(_)) if self.kind != ConnectorKind::Facility => {
                self.delegate_to_facility(position)
            }
            Err(error) => Err(error.into_error(&self.structure)),
        }
    }

    /// Does a round, unless another connector's round covers `position` first.
    fn flush_in_turn(&mut self, position: u64, unflushed_bytes: u64) -> Result<(), LogWriteError> {
        let structure = &*self.structure;
        structure.ensure_in_use()?;
        let Some(round) = await_turn(structure, self, position)? else {
            return Ok(());
        };
        if structure.settings.durability() == Durability::Disk {
            self.gatherer.gather(structure);
        }
        structure.ensure_in_use()?;
        structure.ensure_log_works()?;
        let tail = self.committed_log_tail()?;
        round.set_covered(tail);
        let stop_after = tail.saturating_sub(unflushed_bytes);
        self.log_writer.write_out(structure, tail, stop_after)
    }

    /// Reads the end of the log under the latch (the lock on the queues), so that no record before
    /// that end can still be undone.
    fn committed_log_tail(&self) -> Result<u64, Error> {
        let change = self.lock()?;
        Ok(change.structure.log_tail())
    }

    /// Has the facility write the log, for a connector that cannot write it.
    #[cold]
    fn delegate_to_facility(&self, position: u64) -> Result<(), Error> {
        let structure = &*self.structure;
        let rounds = &structure.header.flush.rounds;
        let since = Instant::now();
        let is_unflushed = || structure.log_flushed() < position;
        while is_unflushed() {
            structure.ensure_log_works()?;
            self.check_timeout(since, "the coupling facility has not written the log")?;
            self.request_flush();
            rounds.await_end(position, structure.probe_interval(), is_unflushed);
        }
        Ok(())
    }

    /// Flushes the intact records that remain in the buffer of a structure that has been given up.
    pub(crate) fn flush_remains(&mut self) -> Result<(), Error> {
        let structure = &*self.structure;
        // No round can cover this position, so the caller always gets a turn of its own.
        let _round = await_turn(structure, self, u64::MAX)?;
        structure.ensure_log_works()?;
        let stored_tail = match self.committed_log_tail() {
            Ok(tail) => tail,
            // Every log starts after position 0, so this tail fails the check below.
            Err(Error::Damaged(_)) => 0,
            Err(error) => return Err(error),
        };
        let flushed = structure.log_flushed();
        let buffer_end = flushed.saturating_add(structure.settings.log_bytes);
        let tail = if (flushed..=buffer_end).contains(&stored_tail) {
            stored_tail
        } else {
            // With no tail to trust, the records' own checksums say where the log ends.
            buffer_end
        };
        self.log_writer
            .write_out(structure, tail, tail)
            .map_err(|error| error.into_error(structure))
    }
}

/// Waits for the connector's turn to do a round. Returns `None` if another connector flushes the
/// log up to `position` first.
///
/// The result borrows only `structure`, so the caller can go on to use the connector's log writer.
fn await_turn<'s>(
    structure: &'s Structure,
    connector: &Connector,
    position: u64,
) -> Result<Option<Round<'s>>, Error> {
    let waiter = connector.id().as_holder();
    let mut watch = FlushWatch::new(structure);
    let should_replace = |writer| {
        connector.ensure_worth_waiting()?;
        // Only damage can name the waiter as the current writer.
        Ok(writer == waiter || watch.should_replace(ConnectorId::of_holder(writer)))
    };
    let rounds = &structure.header.flush.rounds;
    rounds.await_turn(waiter, position, structure.probe_interval(), should_replace)
}
