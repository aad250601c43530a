//! The list of jobs that the benchmark measures. A job is a workload, the queues that run it, and
//! sharedq's targets in it.
//!
//! The times are chosen so that five rounds of any one job take about a minute.

use crate::queues::Contestant::{
    self, BareCommand, BareFlush, BareSocket, Beanstalkd, Nats, Postgres, Redis, Sharedq,
    SharedqAmpleBudget, SharedqOneQueue, SharedqSvc, Sqlite,
};
use crate::target::Goal::{AtLeast, AtMost, Under};
use crate::target::Reference::{Against, BestPeer, Nobody};
use crate::target::{Figure, Target};
use crate::workload::{BenchWorkload, RecoverySource, TrafficPattern};

/// One line of the results.
pub struct BenchmarkJob {
    pub name: &'static str,
    pub workload: BenchWorkload,
    pub contestants: &'static [Contestant],
    pub targets: Vec<Target>,
}

impl BenchmarkJob {
    fn with(mut self, target: Target) -> Self {
        self.targets.push(target);
        self
    }
}

const USUAL_QUEUES: &[Contestant] = &[Sharedq, Redis, Beanstalkd, Sqlite];
const SHAREDQ_AND_REDIS: &[Contestant] = &[Sharedq, Redis];

/// The workload that all others are variations of. Nothing is flushed to disk.
const MEMORY: BenchWorkload = BenchWorkload {
    pattern: TrafficPattern::Cycle { clients: 1 },
    is_flushed: false,
    batch: 1,
    is_pipelined: false,
    message_bytes: 256,
    backlog: 0,
    queues: 1,
    memory_budget_mib: None,
    seconds: 1.5,
};
const DISK: BenchWorkload = BenchWorkload {
    is_flushed: true,
    ..MEMORY
};

const SMALL_BUDGET_MIB: usize = 32;

/// Every job, in the order in which they run.
pub fn all() -> Vec<BenchmarkJob> {
    let mut jobs = headline();
    jobs.extend(other_client_jobs());
    jobs.extend(producer_consumer_jobs());
    jobs.extend(message_size_jobs());
    jobs.extend(backlog_jobs());
    jobs.extend(memory_jobs());
    jobs.extend(recovery_jobs());
    jobs
}

/// The most important jobs, which the chart shows.
pub fn headline() -> Vec<BenchmarkJob> {
    let mut jobs = Vec::from(unflushed_jobs());
    jobs.extend(flushed_jobs());
    jobs.push(commits_in_flight_job());
    jobs.extend(transaction_jobs());
    jobs
}

fn unflushed_jobs() -> [BenchmarkJob; 3] {
    let svc_target = Target {
        subject: SharedqSvc,
        ..Target::rate(3.0, Against(Beanstalkd))
    };
    [
        job(
            "memory, 1 client",
            MEMORY,
            &[
                Sharedq, SharedqSvc, Redis, Beanstalkd, Sqlite, Nats, Postgres, BareSocket,
            ],
        )
        .with(Target::rate(90.0, BestPeer)),
        job(
            "memory, 32 clients",
            with_32_clients(MEMORY),
            &[
                Sharedq, SharedqSvc, Redis, Beanstalkd, Sqlite, Nats, Postgres,
            ],
        )
        .with(Target::rate(70.0, BestPeer))
        .with(svc_target),
        job(
            "memory, batches of 64",
            in_batches(MEMORY),
            &[Sharedq, Redis, Beanstalkd, Sqlite, Nats, Postgres],
        )
        .with(Target::rate(12.0, BestPeer)),
    ]
}

/// NATS is left out of these jobs, because it acknowledges a put before the put is flushed.
fn flushed_jobs() -> [BenchmarkJob; 3] {
    let with_bare_flushes = &[Sharedq, Redis, Beanstalkd, Sqlite, Postgres, BareFlush];
    [
        job("disk, 1 client", DISK, with_bare_flushes).with(Target::rate(1.0, Against(BareFlush))),
        job(
            "disk, 32 clients",
            with_32_clients(DISK),
            &[Sharedq, Redis, Beanstalkd, Sqlite, Postgres],
        )
        .with(Target::rate(8.0, BestPeer)),
        job("disk, batches of 64", in_batches(DISK), with_bare_flushes)
            .with(Target::rate(0.9, Against(BareFlush))),
    ]
}

fn commits_in_flight_job() -> BenchmarkJob {
    let workload = BenchWorkload {
        is_pipelined: true,
        ..in_batches(DISK)
    };
    job(
        "disk, one client with 64 commits in flight",
        workload,
        SHAREDQ_AND_REDIS,
    )
    .with(Target::rate(3.0, Against(Redis)))
}

fn with_32_clients(base: BenchWorkload) -> BenchWorkload {
    BenchWorkload {
        pattern: TrafficPattern::Cycle { clients: 32 },
        ..base
    }
}

fn in_batches(base: BenchWorkload) -> BenchWorkload {
    BenchWorkload { batch: 64, ..base }
}

fn transaction_jobs() -> [BenchmarkJob; 2] {
    let transactions = |name, base, ratio| {
        let workload = BenchWorkload {
            pattern: TrafficPattern::Transactions,
            ..in_batches(base)
        };
        job(name, workload, SHAREDQ_AND_REDIS).with(Target::rate(ratio, Against(Redis)))
    };
    [
        transactions("transactions, memory", MEMORY, 10.0),
        transactions("transactions, disk", DISK, 5.0),
    ]
}

fn other_client_jobs() -> [BenchmarkJob; 2] {
    let python = BenchWorkload {
        pattern: TrafficPattern::PythonCycle,
        ..MEMORY
    };
    let shell = BenchWorkload {
        pattern: TrafficPattern::ShellCommands,
        ..DISK
    };
    let shell_target = Target::new(Figure::TimePerMessage, Against(BareCommand), AtMost(2.0));
    [
        job(
            "Python, memory, 1 client",
            python,
            &[Sharedq, Redis, Beanstalkd],
        )
        .with(Target::rate(30.0, Against(Beanstalkd))),
        job("put from a shell", shell, &[Sharedq, BareCommand]).with(shell_target),
    ]
}

fn producer_consumer_jobs() -> [BenchmarkJob; 4] {
    let at_rate = |name, base, per_second| {
        let workload = BenchWorkload {
            pattern: TrafficPattern::ProducerConsumer { per_second },
            seconds: 1.0,
            ..base
        };
        job(name, workload, USUAL_QUEUES)
    };
    [
        at_rate("producer and consumer, memory", MEMORY, None),
        at_rate("producer and consumer, disk", DISK, None),
        at_rate("offered 2,000/s, memory", MEMORY, Some(2000)),
        at_rate("offered 1,000/s, disk", DISK, Some(1000)),
    ]
}

fn message_size_jobs() -> [BenchmarkJob; 3] {
    let of_size = |name, message_bytes| {
        let workload = BenchWorkload {
            message_bytes,
            seconds: 1.0,
            ..MEMORY
        };
        job(name, workload, USUAL_QUEUES)
    };
    [
        of_size("messages of 64 B", 64),
        of_size("messages of 4 KiB", 4 << 10),
        of_size("messages of 1 MiB", 1 << 20).with(Target::rate(3.0, BestPeer)),
    ]
}

fn backlog_jobs() -> [BenchmarkJob; 2] {
    let deep = BenchWorkload {
        backlog: 1_000_000,
        ..MEMORY
    };
    // The time is long enough to include work that a server does once a second.
    let in_many_queues = BenchWorkload {
        backlog: 100_000,
        queues: 10_000,
        seconds: 2.0,
        ..MEMORY
    };
    let memory_target = Target::new(Figure::BytesPerQueuedMessage, Against(Redis), Under(1.0));
    let time_target = Target::new(
        Figure::TimePerMessage,
        Against(SharedqOneQueue),
        AtMost(1.3),
    );
    [
        job("backlog of 1,000,000", deep, USUAL_QUEUES).with(memory_target),
        job(
            "backlog of 100,000 in 10,000 queues",
            in_many_queues,
            &[Sharedq, SharedqOneQueue],
        )
        .with(time_target),
    ]
}

fn memory_jobs() -> [BenchmarkJob; 2] {
    let past_budget = BenchWorkload {
        pattern: TrafficPattern::FillAndDrain,
        backlog: 10 * (SMALL_BUDGET_MIB << 20) / MEMORY.message_bytes,
        memory_budget_mib: Some(SMALL_BUDGET_MIB),
        seconds: 1.0,
        ..MEMORY
    };
    let drained = BenchWorkload {
        pattern: TrafficPattern::ReturnOfMemory,
        backlog: 1_000_000,
        ..MEMORY
    };
    let half_speed = |figure| Target::new(figure, Against(SharedqAmpleBudget), AtLeast(0.5));
    [
        job(
            "backlog of ten times the budget",
            past_budget,
            &[Sharedq, SharedqAmpleBudget],
        )
        .with(half_speed(Figure::PutRate))
        .with(half_speed(Figure::DrainRate)),
        job("shared memory", drained, &[Sharedq])
            .with(Target::new(Figure::EmptySharedMib, Nobody, AtMost(8.0)))
            .with(Target::new(Figure::DrainedSharedMib, Nobody, AtMost(64.0))),
    ]
}

fn recovery_jobs() -> [BenchmarkJob; 2] {
    let recovery = |name, source| {
        let workload = BenchWorkload {
            pattern: TrafficPattern::Recovery(source),
            backlog: 1_000_000,
            ..MEMORY
        };
        job(name, workload, SHAREDQ_AND_REDIS).with(Target::rate(5.0, Against(Redis)))
    };
    [
        recovery("recovery from the log", RecoverySource::Log),
        recovery("recovery from a checkpoint", RecoverySource::Checkpoint),
    ]
}

fn job(
    name: &'static str,
    workload: BenchWorkload,
    contestants: &'static [Contestant],
) -> BenchmarkJob {
    BenchmarkJob {
        name,
        workload,
        contestants,
        targets: Vec::new(),
    }
}
