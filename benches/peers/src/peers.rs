//! Measures sharedq beside its peers (Redis, beanstalkd, SQLite, NATS JetStream and PostgreSQL), in
//! one run on one machine: `cargo bench --manifest-path benches/peers/Cargo.toml`
//!
//! The contestants of a job take turns, and each figure is the median of several rounds. This one
//! program also serves as every Rust client process, and as every server process of sharedq.
//!
//! # Modules
//!
//! Each module uses only those before it.
//!
//! - `process` starts child processes, and `usage` reads their time and memory.
//! - `workload` describes a pattern of puts and reads.
//! - `queues` puts each contestant behind the same interface.
//! - `client_programs` builds the `sharedq` command and installs the Python clients.
//! - `worker` is a client process.
//! - `trial` runs one workload on one contestant.
//! - `target` describes what sharedq aims for.
//! - `jobs` lists the workloads, who runs each, and the targets.
//! - `irc` is a separate comparison, of round trips between two processes.
//! - `selection` chooses the jobs of a run.
//! - `report` turns the results into tables, JSON and a chart.
//! - `rounds` runs one job.

mod client_programs;
mod irc;
mod jobs;
mod process;
mod queues;
mod report;
mod rounds;
mod selection;
mod target;
mod trial;
mod usage;
mod worker;
mod workload;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::process::ROLE_VARIABLE;
use crate::report::{QueueResults, Summary};
use crate::rounds::RoundOptions;

/// Measures sharedq beside its peers, and against its targets
#[derive(Parser)]
struct PeerBenchArgs {
    /// Run only these jobs. Part of a name selects every job that has it in its name
    jobs: Vec<String>,
    /// Print the names of the jobs, and run nothing
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    round_options: RoundOptions,
    /// The folder for results.json and chart.svg
    #[arg(long, default_value = "target")]
    out: PathBuf,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match std::env::var(ROLE_VARIABLE).as_deref() {
        Ok("sharedq") => return Ok(sharedq::cli::sharedq()),
        Ok("worker") => worker::run(&arguments[0])?,
        Ok("irc") => irc::run_end(&arguments)?,
        _ => run(&PeerBenchArgs::parse())?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs the comparisons, prints their tables, and writes the result files.
fn run(args: &PeerBenchArgs) -> Result<()> {
    if args.list {
        println!("{}", selection::job_names().join("\n"));
        return Ok(());
    }
    let selection = selection::select(&args.jobs)?;
    fs::create_dir_all(&args.out)?;

    let mut results = QueueResults::default();
    for job in &selection.queue_jobs {
        rounds::run_job(job, &args.round_options, &mut results);
    }
    print!("{}", report::tables(&results.rows));
    let mut round_trips = Vec::new();
    if selection.has_round_trips {
        match irc::compare() {
            Ok(rows) => round_trips = rows,
            Err(error) => results.add_failure(irc::JOB_NAME, "all", &error),
        }
    }
    let summary = Summary::new(&selection, &results, &round_trips);
    print!("{}", summary.tables());

    fs::write(args.out.join("results.json"), summary.json()?)?;
    fs::write(args.out.join("chart.svg"), report::chart(&results.rows))?;
    ensure!(
        results.failures.is_empty(),
        "the results are incomplete: see the failures above"
    );
    Ok(())
}
