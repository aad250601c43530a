//! Finding a queue server, and agreeing with it on a path to the queues.
//!
//! On the XM (cross-memory) path the server sends the descriptor of the shared memory, and the
//! client maps the memory and runs the queue code itself. On the SVC (supervisor call) path the
//! client keeps its socket to the server, and sends each request over it. A client falls back to
//! SVC unless it demands XM.
//!
//! The shared memory is called the *structure*, and the folder of its log is the *store*. A client
//! of another Unix user cannot open that folder, so the server *lends* it descriptors.

use std::fmt::Display;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use cf_emulator::{ConnectorIdentity, Profile, Store, Structure, StructureState};
use irc_xm::{Access, Link, Path};
use sharedq_config::Name;
use sharedq_group::{Home, HomeOwner};
use shm_layout::{ForkBarrier, forks_made};

use super::options::SessionOptions;
use crate::engine::Engine;
use crate::error::Error;
use crate::model::ConnectionTerms;
use crate::model::protocol::{
    self, QueueConnectReply, QueueConnectRequest, StoreLoan, VERSION, XmGrant,
};

/// How long to wait for a server's first answer. A server answers within a second, unless its
/// process has been paused.
const CONNECT_REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// A working path to the queues.
pub(super) enum QueuePath {
    Xm(Box<Engine>),
    Svc {
        /// The socket to the queue server, as a connection of the `irc-xm` messaging crate.
        socket: Box<Link>,
        why_not_xm: String,
    },
}

/// The identity that an XM client had in shared memory that has been replaced. If the client joins
/// the new memory under the same identity, it finds its locks there.
pub(super) struct KeptIdentity {
    identity: Arc<ConnectorIdentity>,
    /// Names the store, the folder of the log, in which the identity is registered as alive. The
    /// identity means nothing in another store.
    store_name: String,
}

impl KeptIdentity {
    pub(super) fn of(engine: &Engine) -> Self {
        Self {
            identity: Arc::clone(engine.connector.identity()),
            store_name: engine.structure().store().segment_folder_name(),
        }
    }
}

/// One attempt to get a path to the queues.
pub(super) struct QueueHandshake<'a> {
    pub(super) home: &'a Home,
    pub(super) options: &'a SessionOptions,
    pub(super) session_id: u64,
    pub(super) kept_identity: Option<&'a KeptIdentity>,
}

impl QueueHandshake<'_> {
    /// Tries each queue server in turn. [`Error::Interrupted`] means that a later attempt may
    /// succeed.
    pub(super) fn connect_to_any_server(&self) -> Result<QueuePath, Error> {
        let mut servers = match self.options.server {
            Some(server) => vec![server.to_string()],
            None => protocol::directory(self.home).users()?,
        };
        // The session id is random apart from its lowest bit, so it spreads clients over the
        // servers.
        let first = (self.session_id >> 1) as usize % servers.len().max(1);
        servers.rotate_left(first);
        let mut failure = None;
        for server in &servers {
            let error = match self.connect_to(server) {
                Ok(path) => return Ok(path),
                Err(error) => error,
            };
            // A server that may yet answer counts for more than a server that has refused.
            if failure != Some(Error::Interrupted) {
                failure = Some(error);
            }
        }
        Err(failure.unwrap_or(Error::Interrupted))
    }

    fn connect_to(&self, server: &str) -> Result<QueuePath, Error> {
        let access = self.options.access;
        let wanted_path = if access == Access::Svc {
            Path::Svc
        } else {
            Path::Xm
        };
        let forks_before = forks_made();
        let (socket, reply) = self.send_connect_request(server, wanted_path)?;
        let grant = match reply {
            QueueConnectReply::Xm(grant) => grant,
            QueueConnectReply::Svc { why_not_xm } => {
                self.ensure_svc_is_acceptable(&why_not_xm)?;
                let socket = Box::new(socket);
                return Ok(QueuePath::Svc { socket, why_not_xm });
            }
        };
        let barrier = ForkBarrier::raise();
        // A lock on a lent descriptor proves that this client is alive. A child that was forked
        // meanwhile may have inherited the descriptor, and would keep the lock after the client
        // died.
        if grant.loan.is_some() && forks_made() != forks_before {
            return Err(Error::Interrupted);
        }
        let joined = self.join_on_xm(socket, grant);
        drop(barrier);
        match joined {
            Ok(engine) => Ok(QueuePath::Xm(Box::new(engine))),
            Err(reason @ (Error::Failed(_) | Error::Io(_))) => {
                self.fall_back_to_svc(server, format!("the structure cannot be mapped: {reason}"))
            }
            Err(error) => Err(error),
        }
    }

    /// Connects to `server` a second time, after the XM path that it granted has failed.
    fn fall_back_to_svc(&self, server: &str, why_not_xm: String) -> Result<QueuePath, Error> {
        self.ensure_svc_is_acceptable(&why_not_xm)?;
        let (socket, _) = self.send_connect_request(server, Path::Svc)?;
        let socket = Box::new(socket);
        Ok(QueuePath::Svc { socket, why_not_xm })
    }

    /// Fails if the session demands the XM path.
    fn ensure_svc_is_acceptable(&self, why_not_xm: &str) -> Result<(), Error> {
        if self.options.access == Access::Xm {
            return Err(Error::Denied(format!(
                "the XM path is not available: {why_not_xm}\n  \
                 help: use `--access auto` or `--access svc`"
            )));
        }
        Ok(())
    }

    /// Opens a socket to `server`, and asks to be let in. Returns the socket and the answer.
    fn send_connect_request(
        &self,
        server: &str,
        wanted_path: Path,
    ) -> Result<(Link, QueueConnectReply), Error> {
        let request = QueueConnectRequest {
            version: VERSION,
            session_id: self.session_id,
            system: self.options.system.map(Name::padded),
            role: self.options.role,
            policy: self.options.policy,
            wants_xm: wanted_path == Path::Xm,
        };
        let mut socket = protocol::directory(self.home).connect(server, Access::Svc)?;
        let answer: Result<QueueConnectReply, Error> =
            socket.call(&request, Some(CONNECT_REPLY_TIMEOUT))?;
        Ok((socket, answer?))
    }

    /// Maps the shared memory whose descriptor came over `socket`, and joins it.
    fn join_on_xm(&self, mut socket: Link, grant: XmGrant) -> Result<Engine, Error> {
        let descriptors = socket.take_descriptors();
        let mut files: Vec<File> = descriptors.into_iter().map(File::from).collect();
        drop(socket);
        let memory_file = files.pop().ok_or_else(missing_descriptor)?;
        let store = self.open_store(grant.loan, files)?;
        let structure = Structure::open(Arc::new(store), memory_file).map_err(mapping_failure)?;
        if structure.state() != StructureState::Ready {
            return Err(Error::Interrupted);
        }
        let previous = self.identity_in(structure.store());
        let profile = Profile::new(grant.system, grant.process.into());
        let terms = ConnectionTerms {
            session_id: Some(self.session_id),
            role: self.options.role,
            policy: self.options.policy,
            client: None,
        };
        Engine::join(Arc::new(structure), previous, profile, terms)
    }

    /// Opens the store or, if the server has lent it, takes the store from `lent_files`.
    fn open_store(&self, loan: Option<StoreLoan>, lent_files: Vec<File>) -> Result<Store, Error> {
        if let Some(loan) = loan {
            let numbers = cf_emulator::StoreNumbers {
                salt: loan.salt,
                id: loan.store_id,
            };
            return Store::borrow(self.home, numbers, lent_files).map_err(mapping_failure);
        }
        // Root must open no file in another user's home, where any name may be a symbolic link.
        if HomeOwner::to_act_as(self.home).is_some() {
            return Err(mapping_failure("the queue server has not lent its store"));
        }
        Store::open(self.home).map_err(mapping_failure)
    }

    /// The identity that the session had before, if that identity belongs to `store`.
    fn identity_in(&self, store: &Store) -> Option<Arc<ConnectorIdentity>> {
        let kept = self.kept_identity?;
        if kept.store_name != store.segment_folder_name() {
            return None;
        }
        Some(Arc::clone(&kept.identity))
    }
}

fn missing_descriptor() -> Error {
    mapping_failure("its descriptor did not arrive")
}

/// An error that makes the client fall back to the SVC path.
fn mapping_failure(cause: impl Display) -> Error {
    Error::Failed(cause.to_string())
}
