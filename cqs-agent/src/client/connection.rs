//! A session's current connection to the queues: establishing it again after an interruption, and
//! making one attempt at a request on it.
//!
//! On the XM (cross-memory) path a request is a call of the queue code in this process. On the SVC
//! (supervisor call) path it is sent over a socket to a queue server.
//!
//! A session's *interests* are the queues that it waits on. The *group* is all the processes of one
//! running copy of sharedq.

use std::borrow::Cow;

use cf_emulator::ValueKey;
use irc_xm::{Link, Path};
use sharedq_config::Durability;
use sharedq_group::Home;

use super::backoff::ReconnectBackoff;
use super::guard::CommitNumber;
use super::handshake::{KeptIdentity, QueueHandshake, QueuePath};
use super::in_flight::CommitsInFlight;
use super::options::SessionOptions;
use crate::error::Error;
use crate::model::protocol::{FromReply, QueueReply, QueueRequest, wrong_reply};
use crate::model::{
    Acknowledge, CommitAndRead, CommitOutcome, Interest, Message, MessageId, ReadRequest,
};

/// What a session takes along to each new connection.
#[derive(Clone, Copy)]
pub(super) struct SessionState<'a> {
    pub(super) locked: &'a [MessageId],
    pub(super) interests: &'a [Interest],
    /// The key under which the number of the session's last commit is stored.
    pub(super) guard_key: &'a ValueKey,
}

/// The path that a session is using, and what it needs to get another.
pub(super) struct QueueConnection {
    home: Home,
    pub(super) options: SessionOptions,
    /// A random number by which a new connection finds the locks of the session's earlier ones.
    session_id: u64,
    path: Option<QueuePath>,
    kept_identity: Option<KeptIdentity>,
    /// Whether `path` has the session's locks and interests, and no interruption is known.
    is_established: bool,
    was_ever_established: bool,
    /// How often a request has been interrupted.
    pub(super) interruptions: u64,
    /// Whether the last commit failed before all of it had been sent, and so did nothing.
    pub(super) was_unsent: bool,
    /// The revision of the protocol that the other end of `path` knows.
    revision: u64,
    /// The commits on `path` that are not known to be on disk. No commit outlasts its path here,
    /// because a position in one shared memory's log means nothing to the next.
    pub(super) in_flight: CommitsInFlight,
}

impl QueueConnection {
    /// Makes a connection that is not established yet.
    pub(super) fn new(home: Home, options: SessionOptions) -> Self {
        // The id is made odd, because 0 stands for a server's own connections.
        let session_id = u64::from_le_bytes(sharedq_group::random_bytes()) | 1;
        Self {
            home,
            options,
            session_id,
            path: None,
            kept_identity: None,
            is_established: false,
            was_ever_established: false,
            interruptions: 0,
            was_unsent: false,
            revision: 0,
            in_flight: CommitsInFlight::default(),
        }
    }

    /// The path that is in use or, between two connections, the path that was in use last.
    pub(super) fn path(&self) -> Path {
        match self.path {
            Some(QueuePath::Xm(_)) => Path::Xm,
            None if self.kept_identity.is_some() => Path::Xm,
            None | Some(QueuePath::Svc { .. }) => Path::Svc,
        }
    }

    pub(super) fn why_not_xm(&self) -> Option<&str> {
        match &self.path {
            Some(QueuePath::Svc { why_not_xm, .. }) => Some(why_not_xm),
            None | Some(QueuePath::Xm(_)) => None,
        }
    }

    /// Keeps the buffer of a long message for a later read. Only the XM path can use it.
    pub(super) fn reuse_body(&mut self, buffer: Vec<u8>) {
        if let Some(QueuePath::Xm(engine)) = &mut self.path {
            engine.spare_body.keep(buffer);
        }
    }

    #[inline]
    pub(super) fn is_established(&self) -> bool {
        self.is_established
    }

    /// Notes that the connection must be established again before the next request.
    pub(super) fn note_interruption(&mut self) {
        self.is_established = false;
        self.interruptions += 1;
    }

    /// Whether the shared memory or the queue server is known to have gone.
    pub(super) fn is_broken(&self) -> bool {
        match &self.path {
            None => true,
            Some(QueuePath::Xm(engine)) => engine.structure().ensure_in_use().is_err(),
            Some(QueuePath::Svc { socket, .. }) => socket.is_broken(),
        }
    }

    /// Whether a commit can take effect without the caller learning of it. That cannot happen when
    /// the caller applies the commit itself, and waits for no disk afterwards.
    #[inline]
    pub(super) fn can_lose_answers(&self) -> bool {
        match &self.path {
            Some(QueuePath::Xm(engine)) => {
                engine.structure().settings().durability() != Durability::Memory
            }
            None | Some(QueuePath::Svc { .. }) => true,
        }
    }

    /// Whether the queue server knows the requests that put a commit's flush off.
    #[inline]
    pub(super) fn can_defer_flushes(&self) -> bool {
        self.revision >= 1
    }

    /// Gets a path that has the session's locks and interests. This waits for a group that is
    /// restarting.
    #[cold]
    pub(super) fn establish(&mut self, state: SessionState<'_>) -> Result<(), Error> {
        let home = self.home.clone();
        let mut backoff = ReconnectBackoff::new(
            &home,
            self.options.reconnect_timeout,
            self.was_ever_established,
        );
        loop {
            match self.try_to_establish(state) {
                Ok(()) => break,
                Err(Error::Interrupted | Error::NotRunning(_)) => backoff.pause("queue server")?,
                Err(error) => return Err(error),
            }
        }
        self.is_established = true;
        self.was_ever_established = true;
        Ok(())
    }

    fn try_to_establish(&mut self, state: SessionState<'_>) -> Result<(), Error> {
        // A socket that still works is kept, because the server moves its client to the new shared
        // memory after a rebuild.
        if !self.has_working_socket() {
            self.replace_path()?;
        }
        let locked = state.locked.to_vec();
        self.revision = self.request(&QueueRequest::Resynchronize { locked })?;
        // The new path has the locks now, under the kept identity or another.
        self.kept_identity = None;
        if !state.interests.is_empty() {
            self.request::<()>(&QueueRequest::SetInterests(state.interests.to_vec()))?;
        }
        self.settle_commits_in_flight(state.guard_key)
    }

    /// Finds out what has become of the commits that were in flight at an interruption. This must
    /// precede the next commit, which would overwrite the number of the last commit that survived.
    fn settle_commits_in_flight(&mut self, guard_key: &ValueKey) -> Result<(), Error> {
        if self.in_flight.is_empty() {
            return Ok(());
        }
        match self.last_durable_commit(guard_key) {
            Ok(last) => self.in_flight.settle_by_guard(last),
            Err(error @ (Error::Interrupted | Error::NotRunning(_))) => return Err(error),
            Err(error) => self.in_flight.settle_as_unknown(&error.to_string()),
        }
        Ok(())
    }

    /// The number of the session's last commit that the queues have, once that commit is on disk.
    fn last_durable_commit(&mut self, guard_key: &ValueKey) -> Result<Option<CommitNumber>, Error> {
        let number: u64 = self.request(&QueueRequest::StoredValue(*guard_key))?;
        self.request::<()>(&QueueRequest::Flush)?;
        Ok((number != 0).then_some(CommitNumber(number)))
    }

    fn has_working_socket(&self) -> bool {
        matches!(&self.path, Some(QueuePath::Svc { socket, .. }) if !socket.is_broken())
    }

    fn replace_path(&mut self) -> Result<(), Error> {
        if let Some(QueuePath::Xm(engine)) = &self.path {
            self.kept_identity = Some(KeptIdentity::of(engine));
        }
        // The old mapping and descriptors are freed first, since the process may be allowed no
        // more.
        self.path = None;
        let handshake = QueueHandshake {
            home: &self.home,
            options: &self.options,
            session_id: self.session_id,
            kept_identity: self.kept_identity.as_ref(),
        };
        self.path = Some(handshake.connect_to_any_server()?);
        Ok(())
    }

    /// Makes one attempt at `request`, whose reply must carry a `T`.
    pub(super) fn request<T: FromReply>(&mut self, request: &QueueRequest<'_>) -> Result<T, Error> {
        T::from_reply(self.exchange(request)?)
    }

    fn exchange(&mut self, request: &QueueRequest<'_>) -> Result<QueueReply, Error> {
        match &mut self.path {
            None => Err(Error::Interrupted),
            Some(QueuePath::Xm(engine)) => engine.execute(request, &always_wanted),
            Some(QueuePath::Svc { socket, .. }) => match call_server(socket, request) {
                ServerCall::Answered(answer) => answer,
                ServerCall::NotSent(error) => {
                    self.was_unsent = true;
                    Err(self.drop_socket(error))
                }
                ServerCall::NotAnswered(error) => Err(self.drop_socket(error)),
            },
        }
    }

    /// Gives up a socket that has failed with `error`, and returns the error for the caller.
    fn drop_socket(&mut self, error: irc_xm::Error) -> Error {
        self.path = None;
        self.is_established = false;
        error.into()
    }

    /// Makes one attempt to commit the encoded `operations`.
    #[inline]
    pub(super) fn commit(
        &mut self,
        operations: &[u8],
        acknowledge: Acknowledge,
    ) -> Result<CommitOutcome, Error> {
        if let Some(QueuePath::Xm(engine)) = &mut self.path {
            return engine.commit(operations, acknowledge);
        }
        self.request(&QueueRequest::Commit {
            operations: Cow::Borrowed(operations),
            acknowledge,
        })
    }

    /// Makes one attempt at a commit and the read after it. Adds the messages that the read gets to
    /// `messages`.
    pub(super) fn commit_and_read(
        &mut self,
        operations: &[u8],
        acknowledge: Acknowledge,
        read: &ReadRequest,
        messages: &mut Vec<Message>,
    ) -> Result<CommitAndRead, Error> {
        if let Some(QueuePath::Xm(engine)) = &mut self.path {
            return engine.commit_and_read(operations, acknowledge, read, &always_wanted, messages);
        }
        let request = QueueRequest::CommitAndRead {
            operations: Cow::Borrowed(operations),
            acknowledge,
            read: *read,
        };
        let QueueReply::CommitAndRead {
            results,
            messages: received,
        } = self.exchange(&request)?
        else {
            return Err(wrong_reply());
        };
        messages.extend(received);
        Ok(results)
    }

    /// Makes one attempt at a read, and adds the messages that it gets to `messages`.
    #[inline]
    pub(super) fn read(
        &mut self,
        read: &ReadRequest,
        messages: &mut Vec<Message>,
    ) -> Result<(), Error> {
        if let Some(QueuePath::Xm(engine)) = &mut self.path {
            return engine.read(read, &always_wanted, messages);
        }
        let received: Vec<Message> = self.request(&QueueRequest::Read(*read))?;
        messages.extend(received);
        Ok(())
    }
}

/// A server ends a waiting read if its client has gone. On the XM path the client is the caller.
fn always_wanted() -> bool {
    true
}

/// How a request to a queue server ended.
enum ServerCall {
    /// The server carried out the request, or refused it.
    Answered(Result<QueueReply, Error>),
    /// The socket failed before the whole request was sent, so the request did nothing.
    NotSent(irc_xm::Error),
    /// The socket failed afterwards, so the request may have taken effect.
    NotAnswered(irc_xm::Error),
}

fn call_server(socket: &mut Link, request: &QueueRequest<'_>) -> ServerCall {
    if let Err(error) = socket.send_value(request) {
        return ServerCall::NotSent(error);
    }
    match socket.receive_value(None) {
        Ok(answer) => ServerCall::Answered(answer),
        Err(error) => ServerCall::NotAnswered(error),
    }
}
