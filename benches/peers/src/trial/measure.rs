//! The steps by which one round measures each pattern of traffic.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use nix::unistd::sync;

use super::figures::TrialFigures;
use super::peak_memory::PeakMemory;
use super::queue_trial::Trial;
use super::shell;
use super::worker_process::WorkerProcess;
use crate::queues::Contestant;
use crate::usage::{allocated_bytes, as_mib, cpu_seconds, now_ns};
use crate::worker::WorkerRole;
use crate::workload::{RecoverySource, TrafficPattern};

/// How many commands a shell runs in one round.
const SHELL_COMMANDS: usize = 500;

/// How long a server has to give memory back after its backlog has drained.
const MEMORY_RETURN_TIME: Duration = Duration::from_secs(30);

/// Runs one round. A trial that has its backlog from an earlier round keeps that backlog.
pub fn measure(trial: &mut Trial) -> Result<TrialFigures> {
    let has_untimed_backlog = !matches!(
        trial.workload.pattern,
        TrafficPattern::FillAndDrain | TrafficPattern::ReturnOfMemory
    );
    if has_untimed_backlog && trial.workload.backlog != 0 && trial.queued == 0 {
        trial.fill()?;
    }
    // The round must not be slowed down by flushing what its set-up or another contestant wrote.
    sync();
    let mut figures = match trial.workload.pattern {
        TrafficPattern::Cycle { clients } => time_workers(trial, &vec![WorkerRole::Cycle; clients]),
        TrafficPattern::PythonCycle => time_workers(trial, &[WorkerRole::Cycle]),
        TrafficPattern::ShellCommands => time_shell_commands(trial),
        TrafficPattern::ProducerConsumer { .. } => {
            time_workers(trial, &[WorkerRole::Produce, WorkerRole::Consume])
        }
        TrafficPattern::Transactions => time_workers(trial, &[WorkerRole::Request]),
        TrafficPattern::Recovery(source) => time_recovery(trial, source),
        TrafficPattern::FillAndDrain => time_fill_and_drain(trial),
        TrafficPattern::ReturnOfMemory => measure_return_of_memory(trial),
    }?;
    figures.memory_mib = as_mib(trial.server_bytes()?);
    figures.bytes_per_queued_message = trial.bytes_per_queued_message;
    Ok(figures)
}

/// Runs one worker for each of `roles`, all at the same time.
fn time_workers(trial: &mut Trial, roles: &[WorkerRole]) -> Result<TrialFigures> {
    let mut workers = Vec::new();
    for (index, &role) in roles.iter().enumerate() {
        workers.push(trial.spawn_worker(role, index + 1)?);
    }
    let mut replier = spawn_replier_if_needed(trial)?;
    let mut pids = trial.server.pids()?;
    pids.extend(workers.iter().chain(&replier).map(WorkerProcess::pid));

    let cpu_seconds_before = cpu_seconds(&pids);
    let start = Instant::now();
    let end_ns = now_ns() + (trial.workload.seconds * 1e9) as u64;
    for worker in replier.iter_mut().chain(&mut workers) {
        worker.start_until(end_ns)?;
    }
    let mut message_count = 0;
    let mut count_before_last_cycles = 0;
    let mut latencies_ns = Histogram::<u64>::new(2)?;
    for worker in &mut workers {
        let report = trial.await_report(worker)?;
        message_count += report.consumed;
        count_before_last_cycles += report.consumed.saturating_sub(trial.workload.batch as u64);
        for bucket in report.latencies {
            latencies_ns.record_n(bucket.latency_ns, bucket.count)?;
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    let cpu_seconds_used = cpu_seconds(&pids) - cpu_seconds_before;

    let per_second = match trial.workload.pattern {
        // Each client's last cycle ends after the set time. Among many clients of SQLite, such a
        // cycle can sleep for seconds while the queue is idle, so those cycles are left out.
        TrafficPattern::Cycle { clients: 2.. } => {
            count_before_last_cycles as f64 / trial.workload.seconds
        }
        _ => message_count as f64 / seconds,
    };
    let latency_us = |quantile| latencies_ns.value_at_quantile(quantile) as f64 / 1e3;
    Ok(TrialFigures {
        per_second,
        p50_us: latency_us(0.5),
        p99_us: latency_us(0.99),
        p999_us: latency_us(0.999),
        cpu_us_per_message: cpu_seconds_used * 1e6 / message_count as f64,
        ..TrialFigures::default()
    })
}

/// sharedq answers requests in processes of its own, but Redis needs a worker to do that.
fn spawn_replier_if_needed(trial: &Trial) -> Result<Option<WorkerProcess>> {
    let has_requests = trial.workload.pattern == TrafficPattern::Transactions;
    if has_requests && trial.contestant == Contestant::Redis {
        return Ok(Some(trial.spawn_worker(WorkerRole::Reply, 0)?));
    }
    Ok(None)
}

fn time_shell_commands(trial: &Trial) -> Result<TrialFigures> {
    let text = "x".repeat(trial.workload.message_bytes);
    let time = shell::time_puts(&trial.client_program, &trial.folders, &text, SHELL_COMMANDS)?;
    if trial.contestant != Contestant::BareCommand {
        let mut client = trial.contestant.connect(&trial.folders, trial.workload)?;
        shell::check_puts(&mut *client, &text, SHELL_COMMANDS)?;
    }
    let seconds_each = time.as_secs_f64() / SHELL_COMMANDS as f64;
    Ok(TrialFigures {
        per_second: 1.0 / seconds_each,
        command_ms: seconds_each * 1e3,
        ..TrialFigures::default()
    })
}

/// Kills the server, and times its restart until a client has read the first message.
fn time_recovery(trial: &mut Trial, source: RecoverySource) -> Result<TrialFigures> {
    trial.server.crash(source)?;
    // A checkpoint must not be flushed while the restart is timed.
    sync();
    let mut reader = trial.spawn_worker(WorkerRole::ReadFirst, 0)?;

    let start = Instant::now();
    trial.server = trial.contestant.serve(&trial.folders, trial.workload)?;
    reader.start()?;
    trial.await_report(&mut reader)?;
    let seconds = start.elapsed().as_secs_f64();

    let per_second = trial.queued as f64 / seconds;
    trial.queued -= 1;
    Ok(TrialFigures {
        per_second,
        restart_ms: seconds * 1e3,
        ..TrialFigures::default()
    })
}

fn time_fill_and_drain(trial: &mut Trial) -> Result<TrialFigures> {
    let peak_memory = PeakMemory::watch(trial.server.pids()?, trial.folders.memory.clone());
    let put_per_second = trial.fill()?;
    let short_queue = time_workers(trial, &[WorkerRole::CycleBeside])?;
    // The drain must not pay for the log that the short queue has written.
    trial.server.await_background_work()?;
    let drained_per_second = trial.drain()?;
    // The peak includes any checkpoint that the drain has caused.
    trial.server.await_background_work()?;
    Ok(TrialFigures {
        put_per_second,
        drained_per_second,
        peak_memory_mib: as_mib(peak_memory.bytes()),
        ..short_queue
    })
}

fn measure_return_of_memory(trial: &mut Trial) -> Result<TrialFigures> {
    trial.server.await_background_work()?;
    let empty_bytes = allocated_bytes(&trial.folders.memory);
    trial.fill()?;
    trial.drain()?;
    sleep(MEMORY_RETURN_TIME);
    Ok(TrialFigures {
        empty_shared_mib: as_mib(empty_bytes),
        drained_shared_mib: as_mib(allocated_bytes(&trial.folders.memory)),
        ..TrialFigures::default()
    })
}
