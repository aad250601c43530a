//! What the benchmark and one of its client processes (a worker) tell each other.
//!
//! 1. The worker gets its [`WorkerAssignment`] as JSON, in its only argument.
//! 2. The worker prints an empty line once it has connected to the queue.
//! 3. The worker starts when it reads a line. The line has the time at which to stop, in
//!    nanoseconds of the monotonic clock.
//! 4. The worker prints its [`WorkerReport`] as a line of JSON, and waits to be killed.

use serde::{Deserialize, Serialize};

use crate::queues::{Contestant, TrialFolders};
use crate::workload::BenchWorkload;

/// What a worker does.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum WorkerRole {
    /// Puts a batch of messages and reads a batch, again and again.
    Cycle,
    /// Cycles on a queue of its own, beside those that hold the backlog.
    CycleBeside,
    /// Only puts messages.
    Produce,
    /// Reads the producer's messages.
    Consume,
    /// Sends requests, and reads their replies.
    Request,
    /// Sends requests back. Only Redis needs a worker for that.
    Reply,
    /// Connects only once it has been started, and reads one message.
    ReadFirst,
    /// Puts the backlog.
    Fill,
    /// Reads the backlog.
    Drain,
}

#[derive(Serialize, Deserialize)]
pub struct WorkerAssignment {
    pub contestant: Contestant,
    pub workload: BenchWorkload,
    pub folders: TrialFolders,
    pub role: WorkerRole,
    /// Keeps the ids of this worker's messages apart from those of other workers.
    pub number: usize,
}

#[derive(Serialize, Deserialize)]
pub struct WorkerReport {
    /// How many messages the worker has read.
    pub consumed: u64,
    /// The hashed ids of the messages that the worker has put, minus those that it has read. The
    /// balances of all workers add up to 0 if every message was read exactly once.
    pub balance: u64,
    pub latencies: Vec<LatencyBucket>,
}

/// One bar of a histogram of latencies.
#[derive(Serialize, Deserialize)]
pub struct LatencyBucket {
    pub latency_ns: u64,
    pub count: u64,
}
