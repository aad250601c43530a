//! Waiting for space, when a change to the shared queues has found too little memory or log.
//!
//! The facility process provides memory and log files, and a queue server takes checkpoints. A
//! connector (a thread that uses the queues) asks them and waits, without holding the lock on the
//! queues.
//!
//! The memory is called the structure, and is measured in pages.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Instant;

use sharedq_config::show_size;

use super::handle::{Connector, SERVER_POLL_INTERVAL};
use crate::duty::Duty;
use crate::error::{Error, Shortage};
use crate::structure::Structure;
use crate::units::{MAX_PAGES, bytes_of};

impl Connector {
    /// Makes room to load stored messages that take so many `pages`.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Full`] if the machine lacks the memory. If the segment is too small, it
    /// asks for a larger one and fails with [`Error::Lost`].
    pub fn reserve(&mut self, pages: u32) -> Result<(), Error> {
        let structure = &self.structure;
        if pages != 0 {
            // The log buffer must have room to consume the stored messages.
            self.await_expansion(Instant::now())?;
        }
        let preferred_pages = pages.saturating_add(structure.spare_pages());
        if preferred_pages > structure.settings.max_pages
            && structure.settings.max_pages < MAX_PAGES
        {
            let request = &structure.header.requests.required_pages;
            request.store(structure.pages_after_growth(pages), Ordering::Relaxed);
            structure.give_up("the stored messages need more than its size");
            return Err(Error::Lost);
        }
        // If memory is short, the load uses the spare pages, as the previous structure may have
        // done.
        match self.await_pages(preferred_pages, Instant::now()) {
            Err(Error::Full(_)) => self.await_pages(pages, Instant::now()),
            outcome => outcome,
        }
    }

    /// Does what may end `shortage`, after which the change is worth trying again. `since` is when
    /// the change first ran short.
    #[cold]
    pub(super) fn relieve(&mut self, shortage: Shortage, since: Instant) -> Result<(), Error> {
        match shortage {
            Shortage::Storage(pages) => self.await_pages(pages, since),
            Shortage::Expansion => self.await_expansion(since),
            Shortage::Spill => self.await_spill(),
            // A flush that must cover one more byte writes everything that is committed.
            Shortage::LogBuffer => self.flush_to(self.structure.log_flushed() + 1),
            Shortage::LogFiles => self.await_log_file(since),
            Shortage::LogReserve => self.ask_facility(since),
            Shortage::Checkpoint => {
                self.check_timeout(since, "no queue server has taken a checkpoint")?;
                self.sleep(SERVER_POLL_INTERVAL);
                Ok(())
            }
        }
    }

    /// Asks the facility to grow the structure to `pages`, and fails if it does not.
    fn await_pages(&self, pages: u32, since: Instant) -> Result<(), Error> {
        let structure = &self.structure;
        if pages > structure.settings.max_pages {
            return Err(structure.size_reached_error());
        }
        if structure.backed_pages() < pages {
            let wanted_pages = &structure.header.requests.wanted_pages;
            wanted_pages.fetch_max(pages, Ordering::Relaxed);
            self.ask_facility(since)?;
        }
        if structure.backed_pages() < pages {
            return Err(lack_of_memory_error(structure, pages));
        }
        Ok(())
    }

    /// Asks the facility for the rest of the log buffer and the journal, and fails if it refuses.
    fn await_expansion(&self, since: Instant) -> Result<(), Error> {
        let request = &self.structure.header.requests.is_expansion_wanted;
        request.store(1, Ordering::Relaxed);
        self.ask_facility(since)?;
        if self.structure.is_expanded() {
            return Ok(());
        }
        Err(lack_of_memory_error(&self.structure, 0))
    }

    /// Waits until the spiller, a thread of a queue server, has moved some messages to disk.
    ///
    /// If the spiller does not answer within half the stall limit, the budget is suspended until it
    /// does. Messages then stay in memory, within the structure's other limits.
    fn await_spill(&self) -> Result<(), Error> {
        let structure = &self.structure;
        let tickets = &structure.header.requests.spills;
        let ticket = tickets.take();
        let start = Instant::now();
        while start.elapsed() < structure.settings.stall_limit() / 2 {
            structure.ensure_in_use()?;
            if let Some(spiller) = structure.holder_of(Duty::Spill) {
                structure.wake(spiller);
            }
            if tickets.await_service(ticket, SERVER_POLL_INTERVAL) {
                return Ok(());
            }
        }
        structure.suspend_budget();
        Ok(())
    }

    /// Asks the facility for another log file, and fails if the disk has refused one.
    fn await_log_file(&self, since: Instant) -> Result<(), Error> {
        let structure = &self.structure;
        let log_prepared = &structure.header.published.log_prepared;
        let prepared_before = log_prepared.load(Ordering::Relaxed);
        self.ask_facility(since)?;
        if let Some(cause) = structure.log_refusal()
            && log_prepared.load(Ordering::Relaxed) == prepared_before
        {
            return Err(log_full_error(structure, &cause));
        }
        Ok(())
    }

    /// Wakes the facility, and waits until it has looked at what the structure needs.
    fn ask_facility(&self, since: Instant) -> Result<(), Error> {
        let requests = &self.structure.header.requests;
        let ticket = requests.space.take();
        loop {
            self.check_timeout(since, "the coupling facility has not provided space")?;
            requests.facility.post();
            if requests.space.await_service(ticket, SERVER_POLL_INTERVAL) {
                return self.structure.ensure_in_use();
            }
        }
    }
}

/// The error for a structure that the machine's memory does not let grow to `pages`.
fn lack_of_memory_error(structure: &Structure, pages: u32) -> Error {
    let mut missing_bytes = bytes_of(pages.saturating_sub(structure.backed_pages()));
    if !structure.is_expanded() {
        missing_bytes += structure.geometry.expansion_bytes();
    }
    Error::Full(format!(
        "structure {} is full: it needs {} more memory\n  help: consume messages, or {}",
        structure.settings.name(),
        show_size(missing_bytes),
        structure.memory_remedy()
    ))
}

fn log_full_error(structure: &Structure, cause: &io::Error) -> Error {
    Error::Full(format!(
        "the log of structure {} cannot grow: {cause}\n  \
         help: free some space in {:?}, or consume messages, which still works",
        structure.settings.name(),
        structure.store.log_folder()
    ))
}
