//! A worker: a client process that puts or reads messages during a trial.
//!
//! - `protocol` has what the benchmark and a worker tell each other.
//! - `checker` makes messages, and checks and times those that come back.
//! - `roles` is the worker's main loop, for each role that a worker can have.
//! - `python_worker.py` is a worker that uses the queues' Python clients.

mod checker;
mod protocol;
mod roles;

pub use protocol::{WorkerAssignment, WorkerReport, WorkerRole};
pub use roles::run;

/// The source of the Python worker, which is part of this program so that it can be moved.
pub const PYTHON_WORKER: &str = include_str!("python_worker.py");
