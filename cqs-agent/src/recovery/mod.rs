//! The stored side of the queues: checkpoints, the log, and what can be rebuilt from them.
//!
//! The store is the folder that holds the log and two checkpoints. A checkpoint lists the queued
//! messages as of one position of the log. Applying the later log records to a checkpoint, which is
//! called a replay, gives an image of the queues. Loading the shared memory, taking a checkpoint,
//! verifying and salvaging all start from such an image, and none of them trusts the shared memory.
//!
//! | module | purpose |
//! | --- | --- |
//! | `image`, `image_messages`, `image_runs` | the queues as the records describe them |
//! | `data_set`, `data_set_writer` | reading and writing a checkpoint file |
//! | `replay` | making an image from a checkpoint and the log |
//! | `store_access` | opening a store that a running group may be using |
//! | `ballast` | keeping room on the disk for checkpoints |
//! | `checkpoint` | taking the next checkpoint |
//! | `run_check` | checking spill files, and finding what is intact in damaged ones |
//! | `load`, `message_loader` | filling empty shared memory from an image |
//! | `verify`, `snapshot` | checking the store, and comparing it with the shared memory |
//! | `history` | listing the log for a person |
//! | `backup` | copying a store |
//! | `salvage` | keeping what is intact in a damaged store |
//! | `fuzzing` | the entry point of a fuzz target |

mod backup;
mod ballast;
mod checkpoint;
mod data_set;
mod data_set_writer;
#[cfg(fuzzing)]
mod fuzzing;
mod history;
mod image;
mod image_messages;
mod image_runs;
mod load;
mod message_loader;
mod replay;
mod run_check;
mod run_repair;
mod salvage;
mod snapshot;
mod store_access;
mod verify;

pub use backup::back_up;
pub(crate) use ballast::reserve_room_for_draining;
pub(crate) use checkpoint::{stored_size, take_checkpoint};
#[cfg(fuzzing)]
pub use fuzzing::replay_records;
pub use history::{LogEntry, RECORD_TYPES, read_log};
pub(crate) use load::load;
pub use salvage::{SalvageReport, salvage};
pub use verify::{StoredMessage, VerifyReport, stored_messages, verify};
