//! Joining a shared queue structure, and taking its latch, which is the lock on all of its queues.
//!
//! The structure is the shared memory that holds the queues. Each thread that joins takes a *slot*
//! in its table of connectors. Besides clients, two kinds of server join: the facility process,
//! which provides the memory, and the queue servers, which load it and clear up after clients.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shm_layout::{Backoff, Hold, Spin, Word, with_backstop};

use super::gather::CommitGatherer;
use super::identity::ConnectorIdentity;
use super::kind::ConnectorKind;
use super::stall::LatchWatch;
use crate::change::{Change, DAMAGED_JOURNAL};
use crate::connector_id::ConnectorId;
use crate::error::Error;
use crate::log::LogWriter;
use crate::profile::Profile;
use crate::structure::Structure;

/// No sleep is longer than this, because nobody can wake a sleeper whose segment has been deleted.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// How long a connector waits for a server to do something for it, such as to provide space.
pub(super) const SERVER_TIMEOUT: Duration = Duration::from_secs(30);

/// How often a connector looks again during such a wait.
pub(super) const SERVER_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// One thread's membership of a structure.
///
/// Dropping a connector has the same effect as the death of its process: a queue server then
/// releases the messages that it had locked.
pub struct Connector {
    pub(super) structure: Arc<Structure>,
    identity: Arc<ConnectorIdentity>,
    pub(super) log_writer: LogWriter,
    pub(super) gatherer: CommitGatherer,
    backoff: Backoff,
    pub(super) kind: ConnectorKind,
    /// The name of the system (the transaction manager) that the connector works for, padded with
    /// blanks.
    system: [u8; 8],
    /// Decides how long the connector spins before it sleeps.
    spin: Spin,
}

impl Connector {
    /// Joins `structure` as a client. `previous` is the caller's identity from before a rebuild,
    /// which it keeps if its slot is still free.
    ///
    /// # Errors
    ///
    /// [`Error::Full`] if every slot is taken, [`Error::Lost`] if the chosen slot went to another
    /// connector meanwhile, and [`Error::Failed`] if the fence, the file whose locks show who is
    /// alive, cannot be locked.
    pub fn join(
        structure: Arc<Structure>,
        previous: Option<Arc<ConnectorIdentity>>,
        profile: &Profile,
    ) -> Result<Self, Error> {
        let identity = match previous {
            Some(identity) if structure.occupy(identity.id, profile) => identity,
            unusable => {
                // The old identity's locks must go first, so that its slot can be chosen again.
                drop(unusable);
                Arc::new(ConnectorIdentity::claim(&structure, ConnectorKind::Client)?)
            }
        };
        Self::new(structure, identity, profile, ConnectorKind::Client).occupy_slot(profile)
    }

    /// Joins `structure` as one of a queue server's own threads. Such a connector kills a holder of
    /// the latch that is past the stall limit, and does not spin before it sleeps.
    ///
    /// # Errors
    ///
    /// As [`join`](Self::join).
    pub fn join_as_server(structure: Arc<Structure>, profile: &Profile) -> Result<Self, Error> {
        Self::with_new_identity(structure, profile, ConnectorKind::QueueServer)?
            .occupy_slot(profile)
    }

    /// Joins `structure` as the facility's thread that writes the log.
    pub(crate) fn join_as_facility(
        structure: Arc<Structure>,
        profile: &Profile,
    ) -> Result<Self, Error> {
        Self::with_new_identity(structure, profile, ConnectorKind::Facility)?.occupy_slot(profile)
    }

    /// Makes a connector that can take the latch of a structure that has been given up. It
    /// occupies no slot, because the table of slots may be damaged.
    pub(crate) fn for_retirement(
        structure: Arc<Structure>,
        profile: &Profile,
    ) -> Result<Self, Error> {
        Self::with_new_identity(structure, profile, ConnectorKind::Retiring)
    }

    fn with_new_identity(
        structure: Arc<Structure>,
        profile: &Profile,
        kind: ConnectorKind,
    ) -> Result<Self, Error> {
        let identity = Arc::new(ConnectorIdentity::claim(&structure, kind)?);
        Ok(Self::new(structure, identity, profile, kind))
    }

    fn new(
        structure: Arc<Structure>,
        identity: Arc<ConnectorIdentity>,
        profile: &Profile,
        kind: ConnectorKind,
    ) -> Self {
        let spin = if kind == ConnectorKind::Client {
            Spin::adaptive()
        } else {
            Spin::never()
        };
        Self {
            structure,
            identity,
            log_writer: LogWriter::default(),
            gatherer: CommitGatherer::new(),
            backoff: Backoff::default(),
            kind,
            system: profile.system,
            spin,
        }
    }

    fn occupy_slot(self, profile: &Profile) -> Result<Self, Error> {
        if self.structure.occupy(self.id(), profile) {
            Ok(self)
        } else {
            Err(Error::Lost)
        }
    }

    /// The structure that the connector has joined.
    #[inline]
    pub fn structure(&self) -> &Arc<Structure> {
        &self.structure
    }

    /// The connector's identity, which can be carried to the structure that replaces this one.
    pub fn identity(&self) -> &Arc<ConnectorIdentity> {
        &self.identity
    }

    /// The connector's id.
    #[inline]
    pub fn id(&self) -> ConnectorId {
        self.identity.id
    }

    /// Sleeps for at most `timeout`, and at most a second. Returns whether the connector was woken.
    pub fn sleep(&mut self, timeout: Duration) -> bool {
        let ecb = &self.structure.slot(self.identity.id).ecb;
        ecb.wait(with_backstop(timeout, LONGEST_SLEEP), &mut self.spin)
    }

    /// Takes the latch, whatever the structure's state. It first undoes what a dead holder left
    /// half done.
    #[inline]
    pub(crate) fn lock(&self) -> Result<Change<'_>, Error> {
        assert!(
            !self.identity.fork_guard.has_forked(),
            "a connector is used only by the process that made it"
        );
        let structure = &*self.structure;
        let id = self.id();
        let latch = &structure.header.guarded.latch;
        if !latch.try_acquire(id.as_holder()) {
            self.backoff.before_wait();
            self.await_latch()?;
            self.backoff.after_wait();
        }
        let hold = Hold::begin(&structure.segment, latch, &structure.header.journal)
            .map_err(|_| DAMAGED_JOURNAL)?;
        structure.show_progress();
        Ok(Change::new(structure, hold, id, self.system))
    }

    /// Returns once the caller has the latch, which it may have taken from a dead holder.
    #[cold]
    fn await_latch(&self) -> Result<(), Error> {
        let guarded = &self.structure.header.guarded;
        let waiter = self.id().as_holder();
        let mut watch = LatchWatch::new(&self.structure, self.kind);
        loop {
            let probe_interval = self.structure.probe_interval();
            let Err(holder) = guarded.latch.acquire(waiter, probe_interval) else {
                return Ok(());
            };
            self.ensure_worth_waiting()?;
            // Only damage can make the latch name the connector that waits for it.
            let may_take_over = holder == waiter
                || watch.may_take_over(ConnectorId::of_holder(holder), guarded.progress.get())?;
            if may_take_over && guarded.latch.take_over(holder, waiter) {
                return Ok(());
            }
        }
    }

    /// Fails if the structure has been given up, unless this connector is retiring the structure:
    /// saving its contents before it is replaced.
    pub(super) fn ensure_worth_waiting(&self) -> Result<(), Error> {
        if self.kind == ConnectorKind::Retiring {
            Ok(())
        } else {
            self.structure.ensure_in_use()
        }
    }

    /// Fails if the structure has been given up, or if a wait for a server that began at `since`
    /// has lasted too long. `complaint` says what the server has not done.
    pub(super) fn check_timeout(&self, since: Instant, complaint: &str) -> Result<(), Error> {
        self.structure.ensure_in_use()?;
        if since.elapsed() < SERVER_TIMEOUT {
            return Ok(());
        }
        Err(Error::Stalled(format!(
            "{complaint} for structure {} in {} s\n  \
             help: look at `sharedq status`, and at sharedq.log in the home",
            self.structure.settings.name(),
            SERVER_TIMEOUT.as_secs()
        )))
    }

    /// If `error` reports damage, asks for a rebuild and returns the error that makes the caller
    /// connect again. Any other error is returned as it is.
    #[cold]
    pub(crate) fn rebuild_if_damaged(&self, error: Error) -> Error {
        let Error::Damaged(damage) = error else {
            return error;
        };
        self.structure.give_up(damage);
        self.structure.ensure_in_use().err().unwrap_or(Error::Lost)
    }
}
