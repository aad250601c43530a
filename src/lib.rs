//! A crash-proof work queue on Linux shared memory.
//!
//! A *group* is one running copy of sharedq: its processes and its queues. Its *home* is the folder
//! that holds its configuration and data. Start a group with `sharedq up --detach`, and then:
//!
//! ```no_run
//! use sharedq::Wait;
//!
//! # fn render(_: &[u8]) -> std::io::Result<Vec<u8>> { Ok(Vec::new()) }
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let client = sharedq::connect()?;
//! client.put("thumbnails", b"cat.png")?;
//!
//! while let Some(job) = client.read("thumbnails", Wait::Forever)? {
//!     let result = render(job.body())?; // an error or a crash here unlocks the job
//!     job.finish().put("done", &result).commit()?; // the delete and the put, or neither
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Every call blocks. If a part of the group dies, a call takes longer and still does its work
//! exactly once. Async code waits with a [`Watch`]. A message that fails too often is set aside, or
//! *suspended*, and a `Shelf` says whether a queue's live or set-aside messages are meant. A
//! `Report` gives the queues' counts, and a `RoomReport, SpillReport,` says which queues are full.
//!
//! A group can also run *transactions*. As in IBM's IMS, a transaction is a request that a program
//! answers, and not an atomic commit. The request's first word selects the program.
//!
//! | module | purpose |
//! | --- | --- |
//! | [`terminal`] | be a *terminal*: a client that sends such requests, and gets the replies |
//! | [`program`] | write a program that answers them |
//! | `appc` | send requests in the style of APPC, IBM's protocol between two programs |
//! | `remote` | send several requests in one commit, so that all are queued or none |
//! | `operator` | run commands, such as `/DISPLAY`, that show or change the group's state |

#![forbid(unsafe_code)]

pub use ims_region::{Error as TransactionError, appc, operator, program, remote, terminal};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use sharedq_cli as cli;
pub use sharedq_client::{
    Access, AsQueue, Batch, Browsed, Builder, Client, Error, FullResource, Home, IoError, Locked,
    Message, MessageState, Name, Overflow, Path, PendingCommit, PutOptions, QueueKind, QueueName,
    QueueStatus, Report, RetryPolicy, RoomReport, Shelf, StructureId, StructureStatus, Wait, Watch,
    connect, limits, set_interrupt_check,
};
