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
    /// The XM path was demanded and cannot be had.
    #[error("the XM path is not available: {0}; use the `auto` or `svc` access method")]
    XmUnavailable(String),
    /// The caller sent when it should receive, or the reverse.
    #[error("a call out of turn: the two ends of a link send alternately")]
    OutOfTurn,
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
