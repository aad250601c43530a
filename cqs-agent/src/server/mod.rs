//! The queue server's process.
//!
//! For each structure, which is one segment of shared memory with queues in it, the server runs
//! three threads: a housekeeper, a checkpointer and a spiller. A client on the SVC (supervisor
//! call) path sends its requests over a socket, and gets one more thread. A client on the XM
//! (cross-memory) path is only let in: it then works on the shared memory itself, and needs nothing
//! more of this process.
//!
//! One running copy of sharedq may have several queue servers. Some duties are done by only one of
//! them at a time, which IBM calls the master. The others stand by to take over.
//!
//! | module | purpose |
//! | --- | --- |
//! | `process` | the entry points, which start the threads |
//! | `context` | what the threads of one structure share |
//! | `housekeeper` | the server's start, its main loop and its stop |
//! | `master_duties` | loading the structure, timers, and cleaning up after deaths |
//! | `start_kind` | choosing a warm or a cold start, with the operator if need be |
//! | `stop_checkpoint` | an operator's request for a checkpoint at the next stop |
//! | `checkpointer` | deciding when checkpoints are due, and taking them |
//! | `spiller` | keeping the queues within their memory budget |
//! | `admission` | letting a client in, on the XM or the SVC path |
//! | `client_thread` | serving one client |
//! | `validator` | checking the requests of an SVC client |
//! | [`guests`] | letting in other Unix users |
//! | `exits` | telling the user's own commands of events |
//! | `fuzzing` | the entry point of a fuzz target |

mod admission;
mod checkpointer;
mod client_thread;
mod context;
mod exits;
#[cfg(fuzzing)]
mod fuzzing;
pub mod guests;
mod housekeeper;
mod master_duties;
mod process;
mod spiller;
mod start_kind;
mod stop_checkpoint;
mod validator;

#[cfg(fuzzing)]
pub use fuzzing::validate_requests;
pub use process::{run, serve_private};
pub use stop_checkpoint::{is_checkpoint_wanted_at_stop, set_checkpoint_at_stop};
