//! The queue API of sharedq, a crash-proof work queue on Linux shared memory.
//!
//! The crate `sharedq` exports the same names, and adds transactions (requests that a program
//! answers) and the commands. Depend on this crate to compile less.
//!
//! A *group* is one running copy of sharedq: its processes and its queues. Its *home* is the folder
//! that holds its configuration and data. Start a group with `sharedq up --detach`, and then:
//!
//! ```no_run
//! use sharedq_client::Wait;
//!
//! # fn render(_: &[u8]) -> std::io::Result<Vec<u8>> { Ok(Vec::new()) }
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let client = sharedq_client::connect()?;
//! client.put("thumbnails", b"cat.png")?;
//!
//! while let Some(job) = client.read("thumbnails", Wait::Forever)? {
//!     let result = render(job.body())?; // an error or a crash here unlocks the job
//!     job.finish().put("done", &result).commit()?; // the delete and the put, or neither
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Every call blocks. If a part of the group dies, a call takes longer and still does its work
//! exactly once. Async code waits with a [`Watch`].
//!
//! Each call lists the errors that are particular to it. Any call can also fail with
//! [`Error::NotRunning`] if the group stays down for longer than [`Builder::patience`], with
//! [`Error::Forked`] in a child process, and with [`Error::Io`] or [`Error::Failed`] if the
//! disk has failed.
//!
//! | module | job |
//! | --- | --- |
//! | `options` | queue names, waits and put options |
//! | `client` | [`Client`], with its puts and its calls that manage queues |
//! | `locked` | reading, and [`Locked`], a message that has been read |
//! | `batch` | [`Batch`], changes that commit together |
//! | `pending` | [`PendingCommit`], a commit that may not be on disk yet |
//! | `browse` | listing a queue's messages |
//! | `watch` | [`Watch`], for event loops |
//! | `connect` | [`Builder`], which makes connections |

#![forbid(unsafe_code)]

mod batch;
mod browse;
mod client;
mod connect;
mod locked;
mod options;
mod pending;
mod watch;

pub use batch::Batch;
pub use client::Client;
pub use connect::{Builder, connect};
pub use cqs_agent::{
    Access, Browsed, Error, FullResource, IoError, Message, MessageState, Overflow, Path,
    QueueKind, QueueName, QueueStatus, Report, RetryPolicy, RoomReport, Shelf, SpillReport,
    StructureStatus, limits, set_interrupt_check,
};
pub use locked::Locked;
pub use options::{AsQueue, PutOptions, Wait};
pub use pending::PendingCommit;
pub use sharedq_config::{Name, StructureId};
pub use sharedq_group::Home;
pub use watch::Watch;
