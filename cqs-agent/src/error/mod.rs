//! Why a queue request fails, and how the errors of the crates below become such a failure.
//!
//! `full` says which resource was full, `io` keeps the operating system's error, and `wire` sends
//! an error to another process.
//!
//! The *group* is all the processes of one running copy of sharedq, and the *structure* is the
//! shared-memory segment that holds its queues.

mod full;
mod io;
mod wire;

pub use full::FullResource;
pub use io::IoError;

/// The result of work on the shared memory or on the stored files, which `cf-emulator` provides.
pub(crate) type FacilityResult<T> = Result<T, cf_emulator::Error>;

/// Why a request failed. Each text gives the cause and a remedy.
///
/// Unless a variant says otherwise, the request has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The group is not running, or did not come back in time.
    #[error("{0}")]
    NotRunning(String),
    /// A name or another argument is not allowed.
    #[error("{0}")]
    Invalid(String),
    /// A message is over the limit.
    #[error(
        "a message of {len} bytes is over the limit of 16 MiB\n  help: split it, or keep it in a file and put its path"
    )]
    TooLarge {
        /// The message's length in bytes.
        len: u64,
    },
    /// There is no room in the queue, the structure or the disk. Consuming still works.
    /// [`full_resource`](Self::full_resource) tells which was full.
    #[error("{0}")]
    Full(String),
    /// A message that the commit consumes is no longer locked by this connection.
    #[error(
        "message {id:x} is no longer locked by this connection, so nothing was committed\n  \
         help: its lock timed out, its queue was purged, or the structure was lost; \
         unless it was purged, it will be delivered again"
    )]
    LockLost {
        /// The message's id.
        id: u64,
    },
    /// The caller may not connect, or not on the path (shared memory or socket) that it demands.
    #[error("{0}")]
    Denied(String),
    /// Another process of the group has been waited for, and has made no progress.
    #[error("{0}")]
    Stalled(String),
    /// The disk, a segment or the stored data has failed.
    #[error("{0}")]
    Failed(String),
    /// A system call of this process has failed. The error's `source()` is the [`std::io::Error`].
    /// The same failure in a server arrives as [`Failed`](Self::Failed).
    #[error(transparent)]
    Io(IoError),
    /// A commit may or may not have happened: the group or its disk failed during it, and did not
    /// recover in time for the session to find out.
    #[error("the last commit may or may not have happened: {0}")]
    OutcomeUnknown(String),
    /// A commit that had returned before its flush has been undone, because the shared memory was
    /// lost first. No reader has seen its messages, and those that it consumed are queued again.
    #[error(
        "the shared memory was lost before the commit was on disk, so nothing was committed\n  \
         help: put its messages again; those that it finished will be delivered again"
    )]
    CommitLost,
    /// The connection belongs to the process from which this one was forked.
    #[error("this connection belongs to the parent process\n  help: connect again after a fork")]
    Forked,
    /// The structure or the queue server is being replaced. A session deals with this itself.
    #[doc(hidden)]
    #[error("the structure or its queue server is being replaced\n  help: try again")]
    Interrupted,
}

impl From<cf_emulator::Error> for Error {
    fn from(error: cf_emulator::Error) -> Self {
        use cf_emulator::Error as Facility;
        match error {
            Facility::Lost => Self::Interrupted,
            Facility::Stopped => Self::NotRunning(error.to_string()),
            Facility::Full(text) => Self::Full(text),
            Facility::Stalled(text) => Self::Stalled(text),
            Facility::Failed(text) => Self::Failed(text),
            Facility::File(error) => {
                let text = error.to_string();
                Self::Io(IoError::new(text, error.into_source()))
            }
            Facility::Damaged(_) | Facility::Short(_) => Self::Failed(error.to_string()),
        }
    }
}

impl From<sharedq_group::Error> for Error {
    fn from(error: sharedq_group::Error) -> Self {
        cf_emulator::Error::from(error).into()
    }
}

impl From<sharedq_group::FileError> for Error {
    fn from(error: sharedq_group::FileError) -> Self {
        cf_emulator::Error::from(error).into()
    }
}

impl From<irc_xm::Error> for Error {
    fn from(error: irc_xm::Error) -> Self {
        use irc_xm::Error as Irc;
        match error {
            Irc::Disconnected | Irc::UnknownName(_) | Irc::TimedOut | Irc::NoFreePath(_) => {
                Self::Interrupted
            }
            Irc::Forked => Self::Forked,
            Irc::NotAllowed(_) => Self::Denied(format!(
                "user {} may not use this group\n  help: ask its owner for an entry in [access] of sharedq.toml",
                nix::unistd::geteuid()
            )),
            Irc::Io(cause) if cause.kind() == std::io::ErrorKind::PermissionDenied => {
                Self::Denied(format!(
                    "cannot reach the group: {cause}\n  \
                     help: run as the user who owns the home, or have the folders above it opened to you"
                ))
            }
            _ => {
                let text =
                    format!("cannot talk to the group: {error}\n  help: look at `sharedq status`");
                match error {
                    Irc::Io(cause) => Self::Io(IoError::new(text, cause)),
                    _ => Self::Failed(text),
                }
            }
        }
    }
}
