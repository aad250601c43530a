//! The queue code, which carries out one connection's requests on the shared memory.
//!
//! A client on the XM (cross-memory) path runs this code on its own thread. A client on the SVC
//! (supervisor call) path sends its requests over a socket, and a queue server runs the code for
//! it. The two paths have no other difference.
//!
//! All work happens inside `Connector::apply`, which holds the latch, the one lock of the shared
//! memory. The closure that it runs gets a `Change`, and may be run again if it runs short of
//! space. In the shared memory a queue is a `Sublist`, a message is an `Entry`, and a connection is
//! a connector. The shared memory may be damaged, so what is read from it is never asserted.
//!
//! The requests, each as methods of [`Engine`]:
//!
//! | module | purpose |
//! | --- | --- |
//! | `state` | the `Engine` itself, connecting, and flushing the log |
//! | `dispatch` | choosing the method for a request |
//! | `commit`, `staging` | committing a unit of work, and storing long messages beforehand |
//! | `deferred_flush` | commits that are flushed after a read, or by a later request |
//! | `read`, `release` | locking messages, and giving them back |
//! | `browse`, `query` | looking at messages and queues without changing them |
//! | `remove` | deleting or moving messages without reading them |
//! | `deaths`, `held` | cleaning up after a connection that has ended |
//! | `resynchronize` | carrying a session's locks over to its new connection |
//! | `checkpoints` | asking for a checkpoint, and waiting for it |
//! | `spill`, `fetch` | moving the deep part of a long queue to disk, and back |
//! | `upkeep` | timers and sweeping, which a queue server runs |
//!
//! The steps that the requests are built from:
//!
//! | module | purpose |
//! | --- | --- |
//! | `entries` | finding entries, and copying their bytes |
//! | `spare_body` | using the buffer of a long message again |
//! | `apply` | applying operations to entries, and logging them |
//! | `disposition` | deciding where a message goes when its lock, hold or delay ends |
//! | `room` | refusing changes to a queue that has used its share of the room |
//! | `read_attempt`, `browse_cursor`, `spill_walk` | the parts of a read, a browse and a spill that hold the latch |

mod apply;
mod browse;
mod browse_cursor;
mod checkpoints;
mod commit;
mod deaths;
mod deferred_flush;
mod dispatch;
mod disposition;
mod entries;
mod fetch;
mod held;
mod query;
mod read;
mod read_attempt;
mod release;
mod remove;
mod resynchronize;
mod room;
mod spare_body;
mod spill;
mod spill_walk;
mod staging;
mod state;
mod upkeep;

pub(crate) use apply::place_for;
pub(crate) use held::HeldDestination;
pub(crate) use spill::LongQueue;
pub(crate) use spill_walk::{KeptPart, SpillWalk};
pub(crate) use state::Engine;
