//! Connectors: the threads that use a shared queue structure.
//!
//! The structure is the shared memory that holds the queues, and its latch is the lock on all of
//! them.
//!
//! - `kind` tells clients from the servers' own connectors.
//! - `identity` gives a connector its id, and the kernel locks which show that it is alive.
//! - `stall` decides what a waiter does about a process that holds a lock and makes no progress.
//! - `gather` holds a flush back for a moment, so that it covers more commits.
//! - `handle` defines [`Connector`], which joins and leaves a structure and takes its latch.
//! - `flush` gets the log to disk.
//! - `space` waits for memory and for room in the log.
//! - `apply` makes a change, and tries it again if it ran short of space.

mod apply;
mod flush;
mod gather;
mod handle;
mod identity;
mod kind;
mod space;
mod stall;

pub use handle::Connector;
pub use identity::ConnectorIdentity;
