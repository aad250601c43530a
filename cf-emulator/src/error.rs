//! The ways in which a request to a shared queue structure can fail.
//!
//! The structure is the shared-memory segment that holds the queues. The facility is the process
//! that provides it, and the group is all the processes of one running copy of sharedq.

use std::io;
use std::path::Path;

use sharedq_group::FileError;

/// Why a request to a structure failed. Each text gives the cause and a remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The structure is being replaced. Connect again.
    #[error("the structure is being rebuilt")]
    Lost,
    /// The group was stopped in an orderly way.
    #[error("the group was stopped\n  help: start it with `sharedq up`")]
    Stopped,
    /// The structure's memory makes no sense. [`Connector::apply`](crate::Connector::apply) turns
    /// this into a rebuild and [`Lost`](Self::Lost).
    #[error("the structure is damaged: {0}")]
    Damaged(&'static str),
    /// A resource has run short for now. [`Connector::apply`](crate::Connector::apply) waits for
    /// more of it, and then tries the change again.
    #[error("the structure is short of {0:?}")]
    Short(Shortage),
    /// There is no room in the structure or on the disk.
    #[error("{0}")]
    Full(String),
    /// Another process has been waited for, and has made no progress.
    #[error("{0}")]
    Stalled(String),
    /// The disk, a segment or the stored data has failed.
    #[error("{0}")]
    Failed(String),
    /// A system call on a file has failed, for a reason other than lack of space.
    #[error(transparent)]
    File(FileError),
}

/// What a change lacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Shared memory. The structure must have this many pages.
    Storage(u32),
    /// Memory for the rest of the log buffer and of the undo journal, which a new structure lacks.
    Expansion,
    /// Room in the memory budget, which spilling messages to disk makes.
    Spill,
    /// Room in the log buffer, which a flush makes.
    LogBuffer,
    /// Room in the log files.
    LogFiles,
    /// Room in the log files, for a record that may be left out if the disk is full.
    LogReserve,
    /// A checkpoint: the log has grown too far past the last one.
    Checkpoint,
}

impl Error {
    /// Returns a function for `map_err` that describes the failure of `action` on a file.
    pub fn io<'a>(action: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Self + 'a {
        move |cause| Self::from_io(action, path, cause)
    }

    /// Describes the failure of `action` on a file.
    pub(crate) fn from_io(action: &str, path: &Path, cause: io::Error) -> Self {
        let describe = FileError::during(action, path);
        describe(cause).into()
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        if error.is_out_of_space() {
            Self::Full(error.to_string())
        } else {
            Self::File(error)
        }
    }
}

impl From<sharedq_group::Error> for Error {
    fn from(error: sharedq_group::Error) -> Self {
        match error {
            sharedq_group::Error::File(error) => error.into(),
            other => Self::Failed(other.to_string()),
        }
    }
}
