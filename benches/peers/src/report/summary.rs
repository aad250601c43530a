//! The outcome of a whole run: what failed, where sharedq loses, and which targets it meets.

use anyhow::Result;
use serde::Serialize;

use super::losses::{Loss, queue_losses, round_trip_losses};
use super::markdown::table;
use super::number::{rounded, times};
use super::results::{Failure, QueueResults, ResultRow};
use super::verdicts::{Verdict, judge_queue_target, judge_round_trips};
use crate::irc::RoundTripRow;
use crate::selection::Selection;

const FAILURE_TITLES: &[&str] = &["failed job", "contestant", "error"];
const LOSS_TITLES: &[&str] = &["lost job", "figure", "sharedq", "winner", "winner's figure"];
const VERDICT_TITLES: &[&str] = &[
    "job",
    "figure",
    "against",
    "target",
    "measured",
    "against all peers",
    "result",
];

/// The contents of results.json.
#[derive(Serialize)]
pub struct Summary<'a> {
    queues: &'a [ResultRow],
    round_trips: &'a [RoundTripRow],
    failures: &'a [Failure],
    losses: Vec<Loss>,
    targets: Vec<Verdict>,
}

impl<'a> Summary<'a> {
    pub fn new(
        selection: &Selection,
        results: &'a QueueResults,
        round_trips: &'a [RoundTripRow],
    ) -> Self {
        let mut losses = Vec::new();
        let mut targets = Vec::new();
        for job in &selection.queue_jobs {
            let job_rows = results.rows_of(job.name);
            losses.extend(queue_losses(job, job_rows));
            for &target in &job.targets {
                targets.push(judge_queue_target(job.name, target, job_rows));
            }
        }
        if selection.has_round_trips {
            losses.extend(round_trip_losses(round_trips));
            targets.extend(judge_round_trips(round_trips));
        }
        Self {
            queues: &results.rows,
            round_trips,
            failures: &results.failures,
            losses,
            targets,
        }
    }

    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    /// The tables with which the report ends.
    pub fn tables(&self) -> String {
        let failures: Vec<_> = self.failures.iter().map(failure_cells).collect();
        let losses: Vec<_> = self.losses.iter().map(loss_cells).collect();
        let verdicts: Vec<_> = self.targets.iter().map(verdict_cells).collect();
        let tables = [
            table(FAILURE_TITLES, &failures),
            table(LOSS_TITLES, &losses),
            table(VERDICT_TITLES, &verdicts),
        ];
        tables.concat()
    }
}

/// A cell has room for only the first line of the error.
fn failure_cells(failure: &Failure) -> Vec<String> {
    let first_line = failure.error.lines().next().unwrap_or_default();
    vec![
        failure.job.to_owned(),
        failure.contestant.to_owned(),
        first_line.to_owned(),
    ]
}

fn loss_cells(loss: &Loss) -> Vec<String> {
    vec![
        loss.job.to_owned(),
        loss.figure.clone(),
        rounded(loss.sharedq),
        loss.winner.to_owned(),
        rounded(loss.winners_value),
    ]
}

fn verdict_cells(verdict: &Verdict) -> Vec<String> {
    let unit = if verdict.against.is_some() { "×" } else { "" };
    let measured = verdict.measured.map(|value| rounded(value) + unit);
    let result = match verdict.is_met {
        Some(true) => "met",
        Some(false) => "missed",
        None => "not measured",
    };
    vec![
        verdict.job.to_owned(),
        verdict.figure.clone(),
        verdict.against.unwrap_or_default().to_owned(),
        verdict.target.clone() + unit,
        measured.unwrap_or_default(),
        verdict.against_all_peers.map(times).unwrap_or_default(),
        result.to_owned(),
    ]
}
