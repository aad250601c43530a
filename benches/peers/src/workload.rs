//! Describes the traffic that the benchmark sends through a queue.

use serde::{Deserialize, Serialize};

/// Who puts and who reads, and what is timed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum TrafficPattern {
    /// Each client puts, reads with a lock, and deletes. The latency is that of the three steps.
    Cycle { clients: usize },
    /// One client, which is written in Python, puts, reads with a lock, and deletes.
    PythonCycle,
    /// A shell runs one command after another, and each command puts one message.
    ShellCommands,
    /// One process puts, and another reads and deletes. The latency runs from when a put was due
    /// until its message is read. With no rate, a put is due whenever the consumer has kept up.
    ProducerConsumer { per_second: Option<u32> },
    /// A client keeps a batch of requests in flight to a worker that sends each request back.
    Transactions,
    /// The server is killed and loses all that was in memory. What is timed is its restart, until
    /// a new client has read and deleted the first message of the backlog.
    Recovery(RecoverySource),
    /// The backlog is put, one client cycles on a short queue beside it, and the backlog is
    /// drained. Each of the three steps is timed.
    FillAndDrain,
    /// The backlog is put and drained. Nothing is timed, but shared memory is measured before that
    /// and half a minute afterwards.
    ReturnOfMemory,
}

/// What a server that has been killed gets its messages back from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RecoverySource {
    /// The log of every change.
    Log,
    /// A snapshot that is taken just before the kill.
    Checkpoint,
}

/// The traffic of one trial.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BenchWorkload {
    pub pattern: TrafficPattern,
    /// Whether an acknowledged message must survive power loss, and not just the death of
    /// processes.
    pub is_flushed: bool,
    /// How many messages a client puts or reads in one step.
    pub batch: usize,
    /// Whether sharedq commits each put and each delete of a batch by itself, and waits for those
    /// commits only at the end of the step. Redis pipelines the commands of any batch in that way.
    pub is_pipelined: bool,
    pub message_bytes: usize,
    /// How many messages are queued, beside those that are in flight.
    pub backlog: usize,
    /// How many queues the messages are spread over.
    pub queues: usize,
    /// sharedq's `memory_budget` setting, or `None` for its default.
    pub memory_budget_mib: Option<usize>,
    /// How long the timed part lasts.
    pub seconds: f64,
}

impl BenchWorkload {
    /// The same traffic, for `factor` times as long.
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            seconds: self.seconds * factor,
            ..self
        }
    }
}
