//! The figures that one round of a job measures for one contestant.

use serde::Serialize;

/// What a trial has measured. A figure that does not apply to the workload is 0.
#[derive(Clone, Copy, Default, Serialize)]
pub struct TrialFigures {
    /// Messages per second. Beside a backlog that is timed too, this is the short queue's rate.
    pub per_second: f64,
    /// The 50th, 99th and 99.9th percentiles of the latency.
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    /// The processor time of the clients and the servers together.
    pub cpu_us_per_message: f64,
    /// The servers' private memory and sharedq's shared memory, or the size of a database that has
    /// no server. PostgreSQL's shared buffers are not counted.
    pub memory_mib: f64,
    /// What each message of the backlog adds to that memory.
    pub bytes_per_queued_message: f64,
    /// The most that the memory has reached.
    pub peak_memory_mib: f64,
    /// The rates at which the backlog is put, and read and deleted.
    pub put_per_second: f64,
    pub drained_per_second: f64,
    /// The time from a restart until the first message has been read.
    pub restart_ms: f64,
    /// The time that one command takes in a shell.
    pub command_ms: f64,
    /// The shared memory of a new server, and half a minute after its backlog has drained.
    pub empty_shared_mib: f64,
    pub drained_shared_mib: f64,
}

impl TrialFigures {
    /// The median of each figure by itself, so the figures may come from different rounds.
    pub fn median(rounds: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| {
            let mut values: Vec<_> = rounds.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied().unwrap_or_default()
        };
        Self {
            per_second: median(|round| round.per_second),
            p50_us: median(|round| round.p50_us),
            p99_us: median(|round| round.p99_us),
            p999_us: median(|round| round.p999_us),
            cpu_us_per_message: median(|round| round.cpu_us_per_message),
            memory_mib: median(|round| round.memory_mib),
            bytes_per_queued_message: median(|round| round.bytes_per_queued_message),
            peak_memory_mib: median(|round| round.peak_memory_mib),
            put_per_second: median(|round| round.put_per_second),
            drained_per_second: median(|round| round.drained_per_second),
            restart_ms: median(|round| round.restart_ms),
            command_ms: median(|round| round.command_ms),
            empty_shared_mib: median(|round| round.empty_shared_mib),
            drained_shared_mib: median(|round| round.drained_shared_mib),
        }
    }
}
