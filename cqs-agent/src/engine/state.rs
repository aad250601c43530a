//! The state that one connection keeps between its queue requests, how the connection joins the
//! shared memory, and its simplest uses of the log.
//!
//! A connection's *terms*, such as its retry policy, say what becomes of its locked messages if it
//! fails them or dies.

use std::sync::Arc;

use cf_emulator::{Connector, ConnectorIdentity, Profile, Purpose, Structure, SublistKey};

use super::apply::append_if_room;
use super::browse_cursor::BrowseCursor;
use super::read_attempt::{SpillNeed, TakenMessage};
use super::spare_body::SpareBody;
use crate::error::Error;
use crate::model::record::{LogEvent, Operation, ReaderTermsOp};
use crate::model::{ConnectionTerms, LogPosition};

/// Carries out one connection's queue requests. The other files of this folder add its methods.
pub(crate) struct Engine {
    /// The connection's membership of the structure, which is the shared memory of the queues.
    pub(crate) connector: Connector,
    /// What other connections can learn of this connection, with `terms` attached.
    pub(super) profile: Profile,
    pub(super) terms: ConnectionTerms,
    /// Whether the log has the terms on which this connection takes its locks.
    pub(super) are_terms_logged: bool,
    /// The log record that is being built. The buffer is kept to save allocations.
    pub(super) record: Vec<u8>,
    /// The messages that the current read has locked. This buffer is kept too.
    pub(super) taken: Vec<TakenMessage>,
    /// Whether the last read met a queue that limits how many readers work on it at once.
    pub(super) has_met_limit: bool,
    /// What the current read must do about a part of its queue that is spilled to disk.
    pub(super) spill_need: Option<SpillNeed>,
    /// The queue at which the next partial query starts.
    pub(super) next_queried: Option<SublistKey>,
    pub(crate) spare_body: SpareBody,
    /// Where the last browse stopped.
    pub(super) browse_cursor: Option<BrowseCursor>,
    /// How far a commit that did not wait for the disk would have had the log flushed.
    pub(super) skipped_flush: Option<LogPosition>,
}

impl Engine {
    /// Connects a client to `structure`. If the client had the identity `previous` in the structure
    /// that this structure replaces, it keeps that identity, and with it its locks.
    pub(crate) fn join(
        structure: Arc<Structure>,
        previous: Option<Arc<ConnectorIdentity>>,
        profile: Profile,
        terms: ConnectionTerms,
    ) -> Result<Self, Error> {
        let profile = terms.attach_to(profile);
        let connector = Connector::join(structure, previous, &profile)?;
        Ok(Self::new(connector, profile, terms))
    }

    /// Connects one of a queue server's own threads. Its records are logged under `server_name`.
    pub(crate) fn for_server(
        structure: Arc<Structure>,
        server_name: [u8; 8],
    ) -> Result<Self, Error> {
        let terms = ConnectionTerms::SERVER;
        let profile = terms.attach_to(Profile::of_this_process(server_name));
        let connector = Connector::join_as_server(structure, &profile)?;
        Ok(Self::new(connector, profile, terms))
    }

    fn new(connector: Connector, profile: Profile, terms: ConnectionTerms) -> Self {
        Self {
            connector,
            profile,
            terms,
            are_terms_logged: false,
            record: Vec::new(),
            taken: Vec::new(),
            has_met_limit: false,
            spill_need: None,
            next_queried: None,
            spare_body: SpareBody::default(),
            browse_cursor: None,
            skipped_flush: None,
        }
    }

    /// Makes the same connection to `structure`, which has replaced this engine's structure.
    pub(crate) fn rejoin(&self, structure: Arc<Structure>) -> Result<Self, Error> {
        let identity = Arc::clone(self.connector.identity());
        Self::join(structure, Some(identity), self.profile, self.terms)
    }

    #[inline]
    pub(crate) fn structure(&self) -> &Arc<Structure> {
        self.connector.structure()
    }

    /// The position after the last record that has been committed.
    pub(super) fn log_tail(&mut self) -> Result<LogPosition, Error> {
        // Without the lock that `apply` takes, the tail could include a record that is then undone.
        let tail = self
            .connector
            .apply(|change| Ok(change.structure().log_tail()))?;
        Ok(LogPosition(tail))
    }

    /// Puts all that has been committed on disk, and returns the position where it ends.
    pub(crate) fn flush(&mut self) -> Result<LogPosition, Error> {
        let tail = self.log_tail()?;
        self.connector.flush_to(tail.get())?;
        Ok(tail)
    }

    /// Logs an event, unless the disk is too full for it. Returns the end of the log.
    pub(crate) fn log_event(&mut self, event: LogEvent, text: &str) -> Result<LogPosition, Error> {
        let text = text.as_bytes();
        self.record.clear();
        Operation::Event { event, text }.write_to(&mut self.record);
        let tail = self.connector.apply(|change| {
            append_if_room(change, &self.record, Purpose::Bookkeeping)?;
            Ok(change.structure().log_tail())
        })?;
        Ok(LogPosition(tail))
    }

    /// The connection's terms, if they are not in the log yet. They must be logged before the first
    /// lock, because a recovery restores the locks on these terms.
    #[inline]
    pub(super) fn unlogged_terms(&self) -> Option<ReaderTermsOp> {
        if self.are_terms_logged {
            return None;
        }
        Some(ReaderTermsOp {
            connector_id: self.connector.id().get(),
            incarnation: self.structure().settings().incarnation,
            terms: self.profile.attachment,
        })
    }
}
