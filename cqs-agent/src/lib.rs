//! Queues and units of work, built on the lists and the log that `cf-emulator` keeps in shared
//! memory. IBM calls this part the Common Queue Server (CQS).
//!
//! A *group* is all the processes of one running copy of sharedq. A `UnitOfWork` is the changes
//! that one commit makes.
//!
//! A client opens a [`Session`], which reaches the queues by one of two paths:
//!
//! - On the XM (cross-memory) path, the session maps the structure, which is the shared memory that
//!   holds the queues, and runs the queue code on its own thread.
//! - On the SVC (supervisor call) path, the session sends requests over a socket, and the
//!   [`server`] process runs the same code for it.
//!
//! The server also loads the structure from disk, takes checkpoints, and cleans up after clients
//! that die. Programs normally use the `sharedq` crate, which wraps this crate.
//!
//! # Modules
//!
//! Each module uses only modules that are listed before it.
//!
//! | module | purpose |
//! | --- | --- |
//! | `error`, [`limits`] | why a request fails, and how large a request may be |
//! | `group_state` | whether the group's processes are running, or were stopped on purpose |
//! | `model` | names, messages, units of work, and the formats on disk and on the socket |
//! | `spill_file` | the files that hold the deep parts of long queues |
//! | `engine` | the queue code, which carries out one connection's requests |
//! | [`recovery`] | checkpoints, and rebuilding the queues from them and from the log |
//! | [`server`] | the queue server's process |
//! | `client` | the session, which connects again after a failure |

#![forbid(unsafe_code)]

mod client;
mod engine;
mod error;
mod group_state;
pub mod limits;
mod model;
pub mod recovery;
pub mod server;
mod spill_file;

pub use cf_emulator::ValueKey;
pub use client::{
    CommitTicket, ReconnectBackoff, Session, SessionOptions, rebuild, set_interrupt_check,
};
pub use error::{Error, FullResource, IoError};
pub use group_state::{is_running, is_stopped, record_start, record_stop};
pub use irc_xm::{Access, Path};
pub use model::{
    Acknowledge, Browsed, CommitAndRead, CommitOutcome, ConnectionRole, Interest, Message,
    MessageLock, MessageState, Overflow, PutSettings, QueueKind, QueueName, QueueStatus, ReadLimit,
    ReadRequest, ReadSource, Release, Report, RetryPolicy, RoomReport, Shelf, SpillReport,
    StructureStatus, UnitOfWork, idempotency_key,
};
pub use server::guests;
