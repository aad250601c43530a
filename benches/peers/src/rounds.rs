//! Runs the rounds of one job, in which the contestants take turns.
//!
//! A contestant that fails, perhaps because its server is not installed, drops out of the job. The
//! others go on, so that one failure does not cost the results of a long run.

use std::path::PathBuf;

use anyhow::Result;

use crate::client_programs::ClientPrograms;
use crate::jobs::BenchmarkJob;
use crate::queues::Contestant;
use crate::report::{QueueResults, ResultRow};
use crate::trial::{self, Trial, TrialFigures};
use crate::workload::{BenchWorkload, TrafficPattern};

/// How much of each job is run.
#[derive(clap::Args)]
pub struct RoundOptions {
    /// Run only the contestants whose names have this in them
    #[arg(long, default_value = "")]
    only: String,
    /// How often each contestant runs each job
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// A factor for the time of each job
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    #[command(flatten)]
    client_programs: ClientPrograms,
}

/// One contestant's part in a job.
struct Entrant {
    contestant: Contestant,
    workload: BenchWorkload,
    client_program: PathBuf,
    /// The trial of the last round, if the next round uses it again.
    kept_trial: Option<Trial>,
    rounds: Vec<TrialFigures>,
}

/// Runs `job`, and adds its medians and its failures to `results`.
pub fn run_job(job: &BenchmarkJob, options: &RoundOptions, results: &mut QueueResults) {
    let mut entrants = Vec::new();
    for &contestant in job.contestants {
        if !contestant.name().contains(&options.only) {
            continue;
        }
        match Entrant::prepare(contestant, job, options) {
            Ok(entrant) => entrants.push(entrant),
            Err(error) => results.add_failure(job.name, contestant.name(), &error),
        }
    }
    for round in 1..=round_count(job, options) {
        entrants.retain_mut(|entrant| match entrant.run_round() {
            Ok(figures) => {
                print_progress(round, job, entrant.contestant, figures);
                true
            }
            Err(error) => {
                results.add_failure(job.name, entrant.contestant.name(), &error);
                false
            }
        });
    }
    for entrant in entrants {
        let row = ResultRow::new(job.name, entrant.contestant, &entrant.rounds);
        results.rows.push(row);
    }
}

/// A job that times nothing does not vary with the machine's load, so one round is enough.
fn round_count(job: &BenchmarkJob, options: &RoundOptions) -> u8 {
    if job.workload.pattern == TrafficPattern::ReturnOfMemory {
        return 1;
    }
    options.rounds
}

fn print_progress(round: u8, job: &BenchmarkJob, contestant: Contestant, figures: TrialFigures) {
    let turn = format!("round {round}: {}: {}", job.name, contestant.name());
    if figures.per_second == 0.0 {
        eprintln!("{turn}");
    } else {
        eprintln!("{turn}: {:.0}/s", figures.per_second);
    }
}

impl Entrant {
    fn prepare(contestant: Contestant, job: &BenchmarkJob, options: &RoundOptions) -> Result<Self> {
        let workload = contestant.workload(job.workload).scaled(options.scale);
        let programs = &options.client_programs;
        Ok(Self {
            contestant,
            workload,
            client_program: programs.prepare(contestant, workload.pattern)?,
            kept_trial: None,
            rounds: Vec::new(),
        })
    }

    fn run_round(&mut self) -> Result<TrialFigures> {
        let mut trial = match self.kept_trial.take() {
            Some(trial) => trial,
            None => Trial::start(self.contestant, self.workload, &self.client_program)?,
        };
        let figures = trial::measure(&mut trial)?;
        // A peer takes far longer to put and drain a backlog than a round lasts. So a peer's
        // backlog is put once for all rounds, and is never drained.
        if self.contestant.is_peer() && self.workload.backlog != 0 {
            self.kept_trial = Some(trial);
        } else {
            trial.finish()?;
        }
        self.rounds.push(figures);
        Ok(figures)
    }
}
