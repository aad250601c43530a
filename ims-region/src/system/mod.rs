//! What every process of one system knows: its definitions (the configuration), what operators have
//! changed, and its exit routines (the user's hook commands).
//!
//! A *system* is one control region (the process that clients connect to) with its dependent
//! regions (the worker processes that run programs). A *group* is the systems that share queues.
//!
//! What a process or a thread works with:
//!
//! - `context`: all that a process knows about its system.
//! - `thread_context`: what one thread needs in order to route and queue messages.
//! - `queues`: a session on the queues, which is made when it is first needed.
//! - `input_guard`: what makes a terminal's input commit only once.
//! - `created_destinations`: the destinations that an exit routine has created.
//!
//! The definitions and the status:
//!
//! - `catalog`: the definitions, indexed by name.
//! - `status`: what operators have stopped or assigned.
//! - `link_assignments`: what operators have changed about the links to other groups.
//! - `snapshot`: the catalog and the status at one instant.
//! - `remote_routes`: which group each number (system id) stands for, and which link leads there.
//! - `change_counter`: tells every process that its snapshot is out of date.
//!
//! Changing the definitions:
//!
//! - `definition_files`: where the definitions of a running group are kept.
//! - `definitions`: changes the definitions while the group runs.
//! - `differences`: compares two sets of definitions.
//! - `policy`: changes the settings of the shared memory structures.
//!
//! The other processes of the group:
//!
//! - `members`: lists the processes that the definitions call for.
//! - `service_manager`: asks systemd to start processes.
//! - `locator`: finds a control region to connect to.
//! - `name_locks`: shows which names are in use.
//! - `stats`: counts and trace tables that a system's processes share.

mod catalog;
mod change_counter;
mod context;
mod created_destinations;
mod definition_files;
pub mod definitions;
mod differences;
mod input_guard;
mod link_assignments;
pub(crate) mod locator;
mod members;
mod name_locks;
mod policy;
mod queues;
mod remote_routes;
pub mod service_manager;
mod snapshot;
mod stats;
mod status;
mod thread_context;

pub(crate) use change_counter::ChangeCounter;
pub(crate) use context::{LoadedDefinitions, SystemContext};
pub(crate) use created_destinations::CreatedDestination;
pub(crate) use input_guard::{INPUT_RETENTION, InputGuard};
pub(crate) use link_assignments::LinkAssignments;
pub(crate) use name_locks::NameLocks;
pub(crate) use queues::Queues;
pub(crate) use snapshot::DefinitionsSnapshot;
pub(crate) use stats::{SystemStats, TraceTable};
pub(crate) use status::{Assignment, GroupStatus, ResourceKind, Restraint, SystemStatus};
pub(crate) use thread_context::ThreadContext;
