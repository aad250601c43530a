//! What a client and a queue server send each other over their socket.
//!
//! A client starts with a [`QueueConnectRequest`]. If the server grants the XM (cross-memory) path,
//! the client gets the shared memory and carries out each [`QueueRequest`] itself. On the SVC
//! (supervisor call) path the client sends each request to the server. Every answer is a `Result`
//! whose error is the crate's [`Error`].
//!
//! The encoding depends on the order of fields and variants, so new variants go at the end.

use std::borrow::Cow;
use std::time::Duration;

use bincode::{Decode, Encode};
use cf_emulator::ValueKey;
use irc_xm::Directory;
use sharedq_group::Home;
use shm_layout::ProcessIdentity;

use super::ids::{LogPosition, MessageId};
use super::message::{Browsed, Interest, Message, MessageLock, ReadRequest, Release};
use super::queue_name::QueueName;
use super::record::PutFlags;
use super::report::{Report, RoomReport, SpillReport};
use super::terms::{ConnectionRole, RetryPolicy};
use super::unit::{Acknowledge, CommitOutcome};
use crate::error::Error;

/// A server refuses a client whose version differs from its own.
pub(crate) const VERSION: u32 = 2;

/// Tells a client which requests its server knows, since a server hangs up on any other. Revision 1
/// adds `CommitAndRead`, `CommitLater` and `ConfirmFlush` to those of revision 0.
pub(crate) const REVISION: u64 = 1;

/// The directory that lists the queue servers of the structure (the queues' shared memory) that
/// `home` names.
pub(crate) fn directory(home: &Home) -> Directory {
    Directory::at(home.structure_runtime("cqs")).with_guest_socket(home.path())
}

/// A client's first message (IBM: register and connect).
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct QueueConnectRequest {
    pub(crate) version: u32,
    /// A random number that is the same for all the connections that one session makes.
    pub(crate) session_id: u64,
    /// The system (the transaction manager) that the client works for. With `None`, its work is
    /// logged as the server's.
    pub(crate) system: Option<[u8; 8]>,
    pub(crate) role: ConnectionRole,
    pub(crate) policy: RetryPolicy,
    pub(crate) wants_xm: bool,
}

/// The server's answer to a [`QueueConnectRequest`].
#[derive(Debug, Encode, Decode)]
pub(crate) enum QueueConnectReply {
    /// The client may map the structure. The server then closes the socket.
    Xm(XmGrant),
    /// The client sends its requests over this socket.
    Svc { why_not_xm: String },
}

/// What a client needs to take the XM path. The descriptor of the shared memory comes with this.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct XmGrant {
    /// The name under which the client's work is logged.
    pub(crate) system: [u8; 8],
    pub(crate) process: ClientProcess,
    /// Present for a client of another Unix user. Descriptors of the store then come before the
    /// descriptor of the shared memory.
    pub(crate) loan: Option<StoreLoan>,
}

/// The client's process as the server sees it, which may be from another PID namespace. This is a
/// [`ProcessIdentity`] in a form that can be sent.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct ClientProcess {
    pid: u32,
    namespace: u64,
    started: u64,
}

impl From<ProcessIdentity> for ClientProcess {
    fn from(process: ProcessIdentity) -> Self {
        Self {
            pid: process.pid,
            namespace: process.namespace,
            started: process.started,
        }
    }
}

impl From<ClientProcess> for ProcessIdentity {
    fn from(process: ClientProcess) -> Self {
        Self {
            pid: process.pid,
            namespace: process.namespace,
            started: process.started,
        }
    }
}

/// Describes the store, which is the folder of the log and the checkpoints, to a client that may
/// not open that folder.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct StoreLoan {
    /// The number with which each of the store's checksums starts.
    pub(crate) salt: u32,
    pub(crate) store_id: u32,
}

/// What a session asks of the queue code, on either path.
#[derive(Debug, Encode, Decode)]
pub(crate) enum QueueRequest<'a> {
    /// Starts each connection. The session keeps the `locked` messages, and gives up any others.
    /// The reply is the server's [`REVISION`].
    Resynchronize { locked: Vec<MessageId> },
    /// Replaces the set of queues that the connection reads from.
    SetInterests(Vec<Interest>),
    /// Commits the encoded operations of a unit of work.
    Commit {
        operations: Cow<'a, [u8]>,
        acknowledge: Acknowledge,
    },
    /// Stores the next piece of a long message. The reply is the id of the staged data.
    Stage {
        /// The staged data to extend, as [`MessageId::encode_optional`] encodes it.
        encoded_id: u64,
        flags: PutFlags,
        bytes: Cow<'a, [u8]>,
        /// Whether the commit that puts the message also consumes messages, and so may use more
        /// room.
        is_consuming: bool,
    },
    /// Discards all that the connection has staged.
    Unstage,
    /// Locks messages and returns them.
    Read(ReadRequest),
    /// Gives locked messages back. The reply is how many went to the suspend queue, for having
    /// failed too often.
    Release {
        locks: Vec<MessageLock>,
        how: Release,
    },
    /// Returns messages without locking them.
    Browse {
        queue: QueueName,
        after_rank: u64,
        count: usize,
    },
    /// Reports on one queue or on all.
    Query { queue: Option<QueueName> },
    /// Deletes the ready messages with these ids or, without ids, every message.
    Purge {
        queue: QueueName,
        ids: Option<Vec<MessageId>>,
    },
    /// Moves the ready messages with these ids or, without ids, all ready messages.
    Transfer {
        from: QueueName,
        to: QueueName,
        ids: Option<Vec<MessageId>>,
    },
    /// Ends the hold on the messages that a system's dead processes left locked. They return to
    /// their queues, or go to the cold queues to wait for an operator.
    ResolveHeld {
        system: [u8; 8],
        to_cold_queue: bool,
    },
    /// Waits for a new structure checkpoint.
    Checkpoint,
    /// Unlocks the connection's messages, and ends the connection.
    Disconnect,
    /// Waits for a new system checkpoint.
    SystemCheckpoint,
    /// Waits until all that has been committed is on disk.
    Flush,
    /// Waits until `queue` has a ready message. The reply is 1 if it has, and 0 if not.
    AwaitReady { queue: QueueName, wait: Duration },
    /// Returns the value that is stored under a key, or 0.
    StoredValue(ValueKey),
    /// Reports which queues lack room.
    Room,
    /// Counts a failure for each message that is held for the sender's system. Only the system's
    /// main process (its control region) sends this, so the messages were locked by a process that
    /// ran the system's programs (a dependent region) and has died.
    FailHeld,
    /// Gives a locked message back, to be delivered again after a short delay.
    Postpone(MessageLock),
    /// Does a `Commit` and, unless that fails, a `Read`.
    CommitAndRead {
        operations: Cow<'a, [u8]>,
        acknowledge: Acknowledge,
        read: ReadRequest,
    },
    /// Applies a commit, and says how far the log must be flushed to make the commit durable.
    CommitLater { operations: Cow<'a, [u8]> },
    /// Has the log flushed up to `position`. The reply is how far the log is on disk.
    ConfirmFlush {
        position: LogPosition,
        wait: FlushWait,
    },
    /// Reports on the memory budget, and on what is spilled to disk.
    Spill,
    /// Reports on the next few queues, taking turns among all.
    QueryNext,
}

impl QueueRequest<'_> {
    /// The encoded operations, if the request is any kind of commit.
    pub(crate) fn operations(&self) -> Option<&[u8]> {
        match self {
            Self::Commit { operations, .. }
            | Self::CommitAndRead { operations, .. }
            | Self::CommitLater { operations } => Some(operations),
            _ => None,
        }
    }
}

/// Whether a request waits for the flush that it asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) enum FlushWait {
    /// The flush goes on in the background.
    No,
    UntilFlushed,
}

/// A commit that has been applied to the shared memory, and may not be on disk yet.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct AppliedCommit {
    pub(crate) outcome: CommitOutcome,
    /// How far the log must be flushed to make the commit durable, unless the commit is so already.
    pub(crate) flush_to: Option<LogPosition>,
    /// How far the log is on disk.
    pub(crate) flushed: LogPosition,
}

/// The results of a commit that did not fail, and of the read that followed it.
#[derive(Debug, PartialEq, Eq, Encode, Decode)]
#[must_use = "the read may have failed"]
pub struct CommitAndRead {
    /// What the commit did. This holds even if the read has failed.
    pub outcome: CommitOutcome,
    /// How the read ended.
    pub read: Result<(), Error>,
}

/// The answer to a [`QueueRequest`].
#[derive(Debug, Encode, Decode)]
pub(crate) enum QueueReply {
    /// A count, a stored value, a log position, or the id of staged data.
    Number(u64),
    Outcome(CommitOutcome),
    Messages(Vec<Message>),
    Browsed(Vec<Browsed>),
    Report(Box<Report>),
    Room(RoomReport),
    CommitAndRead {
        results: CommitAndRead,
        messages: Vec<Message>,
    },
    Applied(AppliedCommit),
    Spill(SpillReport),
}

impl QueueReply {
    /// The reply to a request that has no result.
    pub(crate) const DONE: Self = Self::Number(0);

    /// What the commit did, if this is the reply to any kind of commit.
    pub(crate) fn outcome(&self) -> Option<CommitOutcome> {
        match self {
            Self::Outcome(outcome) => Some(*outcome),
            Self::CommitAndRead { results, .. } => Some(results.outcome),
            Self::Applied(applied) => Some(applied.outcome),
            _ => None,
        }
    }
}

/// A type that one variant of [`QueueReply`] carries.
pub(crate) trait FromReply: Sized {
    /// Takes the value out of `reply`. Fails if the reply is of another variant.
    fn from_reply(reply: QueueReply) -> Result<Self, Error>;
}

/// Implements [`FromReply`] for the type that a variant carries.
macro_rules! impl_from_reply {
    ($variant:ident, $carried:ty) => {
        impl FromReply for $carried {
            fn from_reply(reply: QueueReply) -> Result<Self, Error> {
                match reply {
                    QueueReply::$variant(value) => Ok(value),
                    _ => Err(wrong_reply()),
                }
            }
        }
    };
}

impl_from_reply!(Number, u64);
impl_from_reply!(Outcome, CommitOutcome);
impl_from_reply!(Messages, Vec<Message>);
impl_from_reply!(Browsed, Vec<Browsed>);
impl_from_reply!(Report, Box<Report>);
impl_from_reply!(Room, RoomReport);
impl_from_reply!(Spill, SpillReport);
impl_from_reply!(Applied, AppliedCommit);

/// A caller that needs no result accepts any number, such as [`QueueReply::DONE`].
impl FromReply for () {
    fn from_reply(reply: QueueReply) -> Result<Self, Error> {
        u64::from_reply(reply)?;
        Ok(())
    }
}

pub(crate) fn wrong_reply() -> Error {
    irc_xm::Error::Protocol("it sent the wrong kind of reply".into()).into()
}
