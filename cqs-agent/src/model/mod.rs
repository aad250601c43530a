//! The values that all parts of this crate share, and their formats on disk and on the socket.
//!
//! | module | purpose |
//! | --- | --- |
//! | `ids` | message ids and log positions |
//! | `queue_kind`, `queue_name` | what a queue is for, and how its name is encoded |
//! | `message` | messages, and the ways to read them and to give them back |
//! | `report` | what a query returns |
//! | `terms` | what happens to a connection's messages when the connection fails them or dies |
//! | `record` | the operations that log records and checkpoints are made of |
//! | `unit` | a unit of work, which collects operations for one commit |
//! | `protocol` | what a client and a queue server send each other |
//! | `system_checkpoint` | the small file in which a queue server records how it last ended |

mod ids;
mod message;
pub(crate) mod protocol;
mod queue_kind;
mod queue_name;
pub(crate) mod record;
mod report;
mod system_checkpoint;
mod terms;
mod unit;

pub(crate) use ids::{LogPosition, MessageId};
pub(crate) use message::is_recoverable;
pub use message::{
    Browsed, Interest, Message, MessageLock, MessageState, ReadLimit, ReadRequest, ReadSource,
    Release,
};
pub use protocol::CommitAndRead;
pub use queue_kind::{QueueKind, Shelf};
pub use queue_name::QueueName;
pub use report::{Overflow, QueueStatus, Report, RoomReport, SpillReport, StructureStatus};
pub(crate) use system_checkpoint::{ServerState, SystemCheckpoint};
pub(crate) use terms::ConnectionTerms;
pub use terms::{ConnectionRole, RetryPolicy};
pub(crate) use unit::check_length;
pub use unit::{Acknowledge, CommitOutcome, PutSettings, UnitOfWork, idempotency_key};
