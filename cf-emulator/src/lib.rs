//! Queues in shared memory, and the log that makes them durable.
//!
//! On a mainframe, the *coupling facility* is a separate machine whose memory many systems share.
//! This crate emulates one with a mapped file.
//!
//! - A [`Structure`] is one segment of shared memory. It holds messages ([`Entry`]) in queues
//!   ([`Sublist`]).
//! - A thread joins a structure as a [`Connector`].
//! - [`Connector::apply`] takes the structure's *latch*, a lock that works across processes, and
//!   makes a [`Change`]. The change to the queues and its log record commit together or not at all.
//! - The [`Store`] is the folder that holds the log and the checkpoints. A structure that is lost
//!   or damaged is never repaired in place: a new one is *rebuilt* from the store.
//! - The [`facility`] process allocates and grows the structure, keeps log files ready, and
//!   reports dead connectors. No request waits for that process unless space runs short.
//!
//! The queue server, in the crate `cqs-agent`, decides what the log records mean. A *system* is one
//! of the transaction managers that share the queues. This crate knows a system only as a name that
//! its connectors carry.
//!
//! # Modules
//!
//! A module imports only from the modules that come before it.
//!
//! | module | job |
//! | --- | --- |
//! | `error` | the ways in which a request fails |
//! | `connector_id`, `profile` | how a connector is named and described to the others |
//! | `purpose` | the classes of change, which decide who may use the last free space |
//! | `units`, `size_class`, `settings` | the measures of a structure, the sizes of its blocks, and its fixed settings |
//! | `run` | the description of messages that are spilled to disk |
//! | `layout`, `geometry` | the bytes of the segment, and where its areas start |
//! | [`disk`] | every system call that changes what is on disk |
//! | `store` | the folder of durable data |
//! | `structure` | a mapping of the segment, and what can be done without the latch |
//! | `freed`, `change` | one hold of the latch, with its commit and rollback |
//! | `duty`, `checkpoint_requests` | jobs that one connector does for all, and how to ask for one |
//! | `lists` | the queues, their messages, and the timers and monitors on them |
//! | [`log`] | appending, writing and reading the log |
//! | `connector` | joining a structure, taking its latch, and waiting for space or a flush |
//! | [`facility`] | the process that owns a structure |

#![forbid(unsafe_code)]

mod change;
mod checkpoint_requests;
mod connector;
mod connector_id;
pub mod disk;
mod duty;
mod error;
pub mod facility;
mod freed;
mod geometry;
mod layout;
mod lists;
pub mod log;
mod profile;
mod purpose;
mod run;
mod settings;
mod size_class;
mod store;
mod structure;
mod units;

pub use change::Change;
pub use connector::{Connector, ConnectorIdentity};
pub use connector_id::ConnectorId;
pub use duty::Duty;
pub use error::{Error, Shortage};
pub use lists::{
    Body, BudgetUse, ChosenSublist, Concurrency, Entry, InterestTerms, MAX_SPILLED_PER_QUEUE,
    MemoryEstimate, MessageMetadata, NONRECOVERABLE, NotedRun, Place, RunPlacement, RunsAround,
    SpillScope, SpillUsage, Sublist, SublistKey, Tier, Usage, ValueKey, Waiting,
};
pub use profile::Profile;
pub use purpose::Purpose;
pub use run::{RUN_WORDS, Run};
pub use settings::StructureSettings;
pub use store::{Store, StoreNumbers};
pub use structure::{Structure, StructureState};
pub use units::{UNIT_BYTES, units_of_message};
