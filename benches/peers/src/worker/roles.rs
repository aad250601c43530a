//! The main loop of a worker, which is one of the benchmark's client processes.
//!
//! A worker connects to the queue, tells the benchmark that it is ready, and waits for the start.
//! It then puts or reads messages as its role says, and prints a report.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use shm_layout::{Format, Segment};

use super::checker::MessageChecker;
use super::protocol::{WorkerAssignment, WorkerRole};
use crate::process::{open_shared_file, retry_until_ready};
use crate::queues::{QueueClient, redis};
use crate::usage::now_ns;
use crate::workload::TrafficPattern;

/// How many messages a producer with no set rate may be ahead of its consumer.
const WINDOW: u64 = 1000;
const WINDOW_POLL_INTERVAL: Duration = Duration::from_micros(50);

/// How many messages of a backlog are put or read in one step.
const BACKLOG_BATCH: usize = 500;

/// The shared memory in which a consumer tells its producer how many messages it has read.
const COUNTER_FORMAT: Format = Format {
    magic: *b"CONSUMED",
    version: 1,
};
const COUNTER_SEGMENT_BYTES: usize = 64;
const COUNTER_OFFSET: usize = 32;

/// Runs the worker whose assignment is given as JSON.
pub fn run(assignment_json: &str) -> Result<()> {
    set_pdeathsig(Signal::SIGKILL)?;
    let assignment: WorkerAssignment = serde_json::from_str(assignment_json)?;
    let max_batch = match assignment.role {
        WorkerRole::Fill => BACKLOG_BATCH,
        _ => assignment.workload.batch,
    };
    let message_bytes = assignment.workload.message_bytes;
    let mut checker = MessageChecker::new(assignment.number, message_bytes, max_batch)?;
    let queue_count = assignment.workload.queues;
    match assignment.role {
        WorkerRole::Cycle => cycle(&assignment, &mut checker, 0..queue_count)?,
        WorkerRole::CycleBeside => cycle(&assignment, &mut checker, queue_count..queue_count + 1)?,
        WorkerRole::Produce => produce(&assignment, &mut checker)?,
        WorkerRole::Consume => consume(&assignment, &mut checker)?,
        WorkerRole::Request => request(&assignment, &mut checker)?,
        WorkerRole::Reply => reply(&assignment)?,
        WorkerRole::ReadFirst => read_first(&assignment, &mut checker)?,
        WorkerRole::Fill => fill(&assignment, &mut checker)?,
        WorkerRole::Drain => drain(&assignment, &mut checker)?,
    }
    ensure!(
        checker.changed_count == 0,
        "{} changed a message",
        assignment.contestant.name()
    );
    println!("{}", serde_json::to_string(&checker.report())?);
    // The worker stays alive, because the benchmark has yet to read its processor time.
    io::stdin().read_line(&mut String::new())?;
    Ok(())
}

fn connect(assignment: &WorkerAssignment) -> Result<Box<dyn QueueClient>> {
    assignment
        .contestant
        .connect(&assignment.folders, assignment.workload)
}

/// Says that this worker is ready, and waits to be started. Returns the time at which to stop.
fn await_start() -> Result<u64> {
    println!();
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    line.trim_end().parse().context("the benchmark has ended")
}

/// Puts a batch and reads a batch, on each of `queues` in turn, and times each such cycle.
fn cycle(
    assignment: &WorkerAssignment,
    checker: &mut MessageChecker,
    queues: Range<usize>,
) -> Result<()> {
    let workload = assignment.workload;
    let mut client = connect(assignment)?;
    let end_ns = await_start()?;
    let mut cycle_start_ns = now_ns();
    let mut queue = queues.start;
    while cycle_start_ns < end_ns {
        client.put(queue, checker.make(workload.batch, 0))?;
        consume_exactly(&mut *client, checker, queue, workload.batch, workload.batch)?;
        let cycle_end_ns = now_ns();
        checker.record_latency(cycle_end_ns - cycle_start_ns);
        cycle_start_ns = cycle_end_ns;
        queue += 1;
        if queue == queues.end {
            queue = queues.start;
        }
    }
    Ok(())
}

/// Reads and deletes `count` messages, up to `batch` at a time.
fn consume_exactly(
    client: &mut dyn QueueClient,
    checker: &mut MessageChecker,
    queue: usize,
    count: usize,
    batch: usize,
) -> Result<()> {
    let target = checker.consumed + count as u64;
    while checker.consumed < target {
        let remaining = (target - checker.consumed) as usize;
        client.consume(queue, batch.min(remaining), &mut |body| {
            checker.check(body);
        })?;
    }
    Ok(())
}

fn counter_path(assignment: &WorkerAssignment) -> PathBuf {
    assignment.folders.memory.join("consumed")
}

/// Puts messages one at a time, and at the end puts the message that stops the consumer.
fn produce(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    let mut client = connect(assignment)?;
    let file = open_shared_file(&counter_path(assignment))?;
    let consumed = Segment::create(file, COUNTER_SEGMENT_BYTES, COUNTER_FORMAT)?
        .view::<AtomicU64>(COUNTER_OFFSET)?;
    let rate = match assignment.workload.pattern {
        TrafficPattern::ProducerConsumer { per_second } => per_second,
        _ => None,
    };

    let end_ns = await_start()?;
    let start_ns = now_ns();
    let mut window_end = WINDOW;
    for sent in 0.. {
        let due_ns = match rate {
            Some(per_second) => {
                sleep_until(start_ns + sent * 1_000_000_000 / u64::from(per_second))
            }
            None => {
                while sent == window_end {
                    sleep(WINDOW_POLL_INTERVAL);
                    window_end = consumed.load(Ordering::Relaxed) + WINDOW;
                }
                now_ns()
            }
        };
        if due_ns >= end_ns {
            break;
        }
        client.put(0, checker.make(1, due_ns))?;
    }
    client.put(0, checker.make_last())
}

/// Sleeps until a put is planned, and returns the time from which the put's latency counts.
fn sleep_until(planned_ns: u64) -> u64 {
    let before_ns = now_ns();
    if planned_ns <= before_ns {
        // The previous put took too long. That delay is the queue's fault, so it counts.
        return planned_ns;
    }
    sleep(Duration::from_nanos(planned_ns - before_ns));
    // The timer may have been late. That delay is not the queue's fault, so it does not count.
    now_ns()
}

/// Reads and times the producer's messages, one at a time.
fn consume(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    let mut client = connect(assignment)?;
    let path = counter_path(assignment);
    let consumed = retry_until_ready(|| Segment::open(open_shared_file(&path)?, COUNTER_FORMAT))?
        .view::<AtomicU64>(COUNTER_OFFSET)?;
    await_start()?;
    while !checker.has_seen_last {
        client.consume(0, 1, &mut |body| checker.check_and_time(body))?;
        consumed.store(checker.consumed, Ordering::Relaxed);
    }
    Ok(())
}

/// Keeps a batch of requests in flight until the time is up, and then reads the last replies.
fn request(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    let mut client = assignment
        .contestant
        .connect_for_requests(&assignment.folders)?;
    let end_ns = await_start()?;
    let mut sent = 0;
    loop {
        let due_ns = now_ns();
        let is_time_up = due_ns >= end_ns;
        let in_flight = sent - checker.consumed as usize;
        if is_time_up && in_flight == 0 {
            return Ok(());
        }
        let count = if is_time_up {
            0
        } else {
            assignment.workload.batch - in_flight
        };
        client.enter(checker.make(count, due_ns))?;
        sent += count;
        client.exchange(&mut |body| checker.check_and_time(body))?;
    }
}

fn reply(assignment: &WorkerAssignment) -> Result<()> {
    await_start()?;
    redis::reply_to_requests(&assignment.folders)
}

/// The server is down while this worker waits, so the connection is part of the timed work.
fn read_first(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    await_start()?;
    let mut client = connect(assignment)?;
    consume_exactly(&mut *client, checker, 0, 1, 1)
}

/// Puts an equal share of the backlog on each queue.
fn fill(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    let workload = assignment.workload;
    let mut client = connect(assignment)?;
    await_start()?;
    let per_queue = workload.backlog / workload.queues;
    for queue in 0..workload.queues {
        for done in (0..per_queue).step_by(BACKLOG_BATCH) {
            let count = BACKLOG_BATCH.min(per_queue - done);
            client.put(queue, checker.make(count, 0))?;
        }
    }
    Ok(())
}

/// Reads as many messages from each queue as `fill` has put there.
fn drain(assignment: &WorkerAssignment, checker: &mut MessageChecker) -> Result<()> {
    let workload = assignment.workload;
    let mut client = connect(assignment)?;
    await_start()?;
    let per_queue = workload.backlog / workload.queues;
    for queue in 0..workload.queues {
        consume_exactly(&mut *client, checker, queue, per_queue, BACKLOG_BATCH)?;
    }
    Ok(())
}
