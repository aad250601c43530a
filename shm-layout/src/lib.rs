//! The building blocks for memory that several processes share, any of which may be killed at
//! any instruction.
//!
//! The `unsafe` code that shared memory needs is all here, so that the crates that use this one can
//! forbid `unsafe`.
//!
//! # Modules
//!
//! Memory:
//!
//! - `shared` says which types may live in shared memory.
//! - `segment` maps a file as a [`Segment`], and hands out checked [`View`]s and [`Table`]s of it.
//! - `discard` lets a process survive a late access to a segment whose memory has been freed.
//! - `file_bytes` maps a file for reading.
//!
//! Locking and waiting:
//!
//! - `futex` and `spin` are the two ways to wait: asleep, and awake.
//! - `latch` has [`Latch`], the lock between processes.
//! - `backoff` has [`Backoff`], with which a waiter stands back from a contended latch.
//! - `journal` has [`Hold`], which makes changes under a latch so that they can be undone.
//! - `ecb` has [`Ecb`], an event that wakes one waiter (IBM: event control block).
//! - `tickets` lets many processes wait for one server.
//! - `rounds` lets one process do a piece of work, such as a flush, for all who wait.
//!
//! Processes:
//!
//! - `presence` has [`Presence`], the kernel's proof that a process is alive or dead.
//! - `process` identifies a process, even if its id is reused.
//! - `credentials` says who is at the other end of a socket.
//! - `child` makes a child process die with its parent.
//! - `fork` notices a fork, and can delay one.
//!
//! Others:
//!
//! - `checksum` computes CRC32C.
//! - `writeback` lets the disk begin on a file's changed pages ahead of a flush.
//! - `heap` tunes the C library's allocator.
//! - `interrupt` repeats a system call that a signal has interrupted.
//! - `crash` lets a test kill a process at a chosen line.

mod backoff;
mod checksum;
mod child;
mod crash;
mod credentials;
mod discard;
mod ecb;
mod file_bytes;
mod fork;
mod futex;
mod heap;
mod interrupt;
mod journal;
mod latch;
mod presence;
mod process;
mod rounds;
mod segment;
mod shared;
mod spin;
mod tickets;
mod writeback;

pub use backoff::Backoff;
pub use checksum::{checksum, checksum_after, checksum_of_both};
pub use child::end_with_parent;
pub use crash::{crash_point, with_backstop};
pub use credentials::{Credentials, peer_credentials, peer_groups};
pub use discard::DiscardGuard;
pub use ecb::Ecb;
pub use file_bytes::FileBytes;
pub use fork::{ForkBarrier, ForkGuard, forks_made};
pub use futex::Futex;
pub use heap::limit_arenas;
pub use journal::{Hold, JOURNAL_CAPACITY, Journal};
pub use latch::{Holder, Latch};
pub use presence::{Presence, await_absence, is_present, reopen};
pub use process::{ProcessIdentity, processor_time};
pub use rounds::{Position, Round, Rounds};
pub use segment::{Format, Preamble, Segment, SegmentError, Table, View};
pub use shared::{Bytes, Shared, Word, Word32, Word64};
pub use spin::Spin;
pub use tickets::Tickets;
pub use writeback::start_writeback;
