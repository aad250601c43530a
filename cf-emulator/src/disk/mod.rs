//! Every system call that changes what is on disk.
//!
//! sharedq assumes three things of a disk:
//!
//! 1. A flushed write is kept.
//! 2. An unflushed write may be lost, torn or reordered, but harms no byte outside itself.
//! 3. A rename is atomic, and is kept once its folder has been flushed.
//!
//! Tests put a simulated disk behind these functions.
//!
//! - `call` describes one change to the disk.
//! - `faults` records those changes and makes chosen ones fail. Only test builds have it.
//! - `files` writes, flushes, renames and removes files.
//! - `free_space` finds out how much room a file system has left.

mod call;
#[cfg(feature = "faults")]
mod faults;
mod files;
mod free_space;

pub use files::{DiskFile, install, is_pinned, remove, rename, replace, sync_folder};
pub(crate) use free_space::{FreeSpace, prefer_overwriting_in_place};
