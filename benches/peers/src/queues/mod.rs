//! The queues that are compared, each behind the same few calls.
//!
//! - `interface` has those calls.
//! - `sharedq`, `redis`, `beanstalkd`, `sqlite`, `nats` and `postgres` each implement the calls for
//!   one queue.
//! - `baselines` implements the calls with no queue at all, to show the machine's limits.
//! - `contestant` chooses among the implementations.

mod baselines;
mod beanstalkd;
mod contestant;
mod interface;
mod nats;
mod postgres;
pub mod redis;
mod sharedq;
mod sqlite;

pub use contestant::Contestant;
pub use interface::{ContestantServer, QueueClient, TrialFolders};
