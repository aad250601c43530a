//! The results of the queues' jobs: the medians of each contestant's rounds, and the failures.

use serde::Serialize;

use crate::queues::Contestant;
use crate::trial::TrialFigures;

/// The contestants whose rates are shown side by side, in the first table and in the chart.
pub const MAIN_CONTESTANTS: [Contestant; 6] = [
    Contestant::Sharedq,
    Contestant::Redis,
    Contestant::Beanstalkd,
    Contestant::Sqlite,
    Contestant::Nats,
    Contestant::Postgres,
];

#[derive(Default)]
pub struct QueueResults {
    /// The rows of one job are next to each other.
    pub rows: Vec<ResultRow>,
    pub failures: Vec<Failure>,
}

/// The result of one job on one contestant, as it appears in results.json.
#[derive(Serialize)]
pub struct ResultRow {
    pub job: &'static str,
    #[serde(rename = "contestant")]
    pub contestant_name: &'static str,
    #[serde(skip)]
    pub contestant: Contestant,
    #[serde(flatten)]
    pub median: TrialFigures,
    pub per_second_by_round: Vec<f64>,
}

/// Why a contestant has no result in a job.
#[derive(Serialize)]
pub struct Failure {
    pub job: &'static str,
    pub contestant: &'static str,
    pub error: String,
}

impl QueueResults {
    /// Keeps a failure for the report, and also prints it at once.
    pub fn add_failure(
        &mut self,
        job: &'static str,
        contestant: &'static str,
        error: &anyhow::Error,
    ) {
        let error = format!("{error:#}");
        eprintln!("failed: {job}: {contestant}: {error}");
        self.failures.push(Failure {
            job,
            contestant,
            error,
        });
    }

    /// The rows of one job, of which there may be none.
    pub fn rows_of(&self, job: &str) -> &[ResultRow] {
        rows_by_job(&self.rows)
            .find(|job_rows| job_rows[0].job == job)
            .unwrap_or_default()
    }
}

impl ResultRow {
    pub fn new(job: &'static str, contestant: Contestant, rounds: &[TrialFigures]) -> Self {
        let rates = rounds.iter().map(|round| round.per_second.round());
        Self {
            job,
            contestant_name: contestant.name(),
            contestant,
            median: TrialFigures::median(rounds),
            per_second_by_round: rates.collect(),
        }
    }
}

/// Splits `rows` into one slice for each job. No slice is empty.
pub fn rows_by_job(rows: &[ResultRow]) -> impl Iterator<Item = &[ResultRow]> {
    rows.chunk_by(|one, other| one.job == other.job)
}

/// The medians of `contestant`, if it is among the rows of one job.
pub fn figures_of(job_rows: &[ResultRow], contestant: Contestant) -> Option<&TrialFigures> {
    let row = job_rows.iter().find(|row| row.contestant == contestant)?;
    Some(&row.median)
}

pub fn rate_of(job_rows: &[ResultRow], contestant: Contestant) -> Option<f64> {
    Some(figures_of(job_rows, contestant)?.per_second)
}

/// sharedq's rate in one job, as a multiple of the best among [`Contestant::TARGET_PEERS`].
pub fn ratio_to_best_peer(job_rows: &[ResultRow]) -> Option<f64> {
    ratio_to_best(job_rows, |peer| Contestant::TARGET_PEERS.contains(&peer))
}

/// sharedq's rate in one job, as a multiple of the best among all the peers that have run it.
pub fn ratio_to_best_of_all(job_rows: &[ResultRow]) -> Option<f64> {
    ratio_to_best(job_rows, Contestant::is_peer)
}

fn ratio_to_best(job_rows: &[ResultRow], is_compared: fn(Contestant) -> bool) -> Option<f64> {
    let best_rate = job_rows
        .iter()
        .filter(|row| is_compared(row.contestant))
        .map(|row| row.median.per_second)
        .reduce(f64::max)?;
    Some(rate_of(job_rows, Contestant::Sharedq)? / best_rate)
}

/// The ratio to the best of all peers, if that peer is not among [`Contestant::TARGET_PEERS`].
pub fn differing_ratio_to_all(job_rows: &[ResultRow]) -> Option<f64> {
    let ratio = ratio_to_best_of_all(job_rows)?;
    (Some(ratio) != ratio_to_best_peer(job_rows)).then_some(ratio)
}
