//! What can go wrong.

use std::io;

use crate::link::MAX_MESSAGE_BYTES;

/// Why a request failed. The link stays usable unless the variant says otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name breaks the rules.
    #[error("{0:?} is not a valid name: use 1 to 8 letters, digits, @, # or $")]
    BadName(String),
    /// Someone is logged on under this name.
    #[error("{0} is already logged on: stop it, or choose another name")]
    DuplicateName(String),
    /// Nobody is logged on under this name.
    #[error("{0} is not logged on: start it first")]
    UnknownName(String),
    /// All of the partner's paths are in use.
    #[error("{0} has no free path: disconnect a link, or try again later")]
    NoFreePath(String),
    /// This user's logon does not allow the link.
    #[error("{0} does not allow this connection: both users must name each other when they log on")]
    NotAllowed(String),
    /// This user takes no new links or conversations.
    #[error("{0} is quiescing: try again when it has logged on anew")]
    Quiescing(String),
    /// This user has put its partner out of service.
    #[error("{0} has put the connection out of service: it must put it in service first")]
    OutOfService(String),
    /// The XM path was demanded and cannot be had.
    #[error("the XM path is not available: {0}; use the `auto` or `svc` access method")]
    XmUnavailable(String),
    /// The caller sent when it should receive, or the reverse.
    #[error("a call out of turn: the two ends of a link send alternately")]
    OutOfTurn,
    /// Both ends sent the link's first message at once, and this end's was dropped. The next
    /// receive gives the partner's. Where the crossing is seen in time, the send is `OutOfTurn`.
    #[error("both ends sent first, and this end's message was dropped: receive the partner's")]
    Collision,
    /// A write would go past the end of the message that is being built.
    #[error("a write goes past the end of a message of {0} bytes: build a longer one")]
    PastTheEnd(usize),
    /// The partner's task failed, or refused a syncpoint. The conversation is over, and all since
    /// its last syncpoint is backed out.
    #[error("the partner has aborted the conversation: {}", .0.escape_debug())]
    Aborted(String),
    /// This end's own resource or ledger has failed. The conversation is over.
    #[error("the work cannot be made durable: {0}")]
    Resource(String),
    /// The session failed during a syncpoint. The unit is committed or backed out, the same at
    /// both ends, when the session is recovered.
    #[error(
        "the session failed during a syncpoint: its outcome is settled when the partner is back"
    )]
    InDoubt,
    /// A message is over the limit.
    #[error("a message of {0} bytes is over the limit of {MAX_MESSAGE_BYTES}: send it in parts")]
    TooLong(usize),
    /// Logging off needs every link to be disconnected.
    #[error("{0} links are still connected: disconnect them before logging off")]
    LinksActive(usize),
    /// Nothing arrived in time.
    #[error("the partner did not answer in time")]
    TimedOut,
    /// The partner disconnected or died. The link is finished.
    #[error("the partner has disconnected or died")]
    Disconnected,
    /// The partner sent something that the protocol does not allow. The link is finished.
    #[error("the partner broke the protocol: {0}")]
    Protocol(String),
    /// The link belongs to the process from which this one was forked.
    #[error("this link belongs to the parent process: connect again after a fork")]
    Forked,
    /// The kernel refused a call.
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Self::Disconnected,
            _ => Self::Io(error),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}
