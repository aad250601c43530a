//! The facility process, which owns the shared memory that holds the queues.
//!
//! A facility allocates a structure (one segment of such memory), serves it, and in the end retires
//! it. To serve a structure is to grow it, keep log files ready, write out the log that nobody
//! waits for, and report dead connectors (the threads that use the queues). If the facility is
//! killed the structure goes on working, and the next facility adopts it.
//!
//! The life of a structure:
//!
//! - `process` is the entry point, and rebuilds the structure each time it is given up.
//! - `context` is what the steps below share.
//! - `standby` waits until it is this facility's turn to own the structure.
//! - `allocation` makes a new structure, in a file from `segment_file`.
//! - `service` is the main loop while the structure is in use.
//! - `retirement` saves what only the structure has, and frees its memory.
//! - `removal` retires or erases a structure when no facility is running.
//!
//! While a structure is in use:
//!
//! - `space` answers requests for memory and log files.
//! - `memory` grows and shrinks the structure, within what `memory_limits` and `cgroup` find.
//! - `offload` writes the log to disk in the background.
//! - `deaths` proves that connectors have died.
//!
//! From one structure to the next:
//!
//! - `placement` and `policy` say which facility allocates the next one, and with which settings.
//! - `nonrecoverable` carries over the messages that are not in the log.
//! - `drop_notice` tells the operator if those messages had to be dropped.
//! - `old_layouts` saves the contents of a structure that an earlier release left behind.

mod allocation;
mod cgroup;
mod context;
mod deaths;
mod drop_notice;
mod memory;
mod memory_limits;
mod nonrecoverable;
mod offload;
mod old_layouts;
mod placement;
mod policy;
mod process;
mod removal;
mod retirement;
mod segment_file;
mod service;
mod space;
mod standby;

pub use drop_notice::report_dropped_messages;
pub use nonrecoverable::CarriedMessages;
pub use placement::Placement;
pub use policy::{is_change_pending, policy, policy_path};
pub use process::{run, run_for_structure};
pub use removal::{dismantle, erase};
pub use retirement::Retirement;
