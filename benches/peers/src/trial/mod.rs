//! A trial: one queue's server, in folders of its own, and the clients that are timed on it.
//!
//! - `figures` has what a trial measures.
//! - `worker_process` controls one client process.
//! - `peak_memory` watches how much memory a server takes.
//! - `shell` times commands that a shell runs.
//! - `queue_trial` starts the server, runs clients, and accounts for every message.
//! - `measure` has the steps of each pattern of traffic.

mod figures;
mod measure;
mod peak_memory;
mod queue_trial;
mod shell;
mod worker_process;

pub use figures::TrialFigures;
pub use measure::measure;
pub use queue_trial::Trial;
