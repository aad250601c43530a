//! Chooses the jobs to run from the names on the command line.

use anyhow::{Result, ensure};

use crate::irc;
use crate::jobs::{self, BenchmarkJob};

/// The jobs of one run.
pub struct Selection {
    pub queue_jobs: Vec<BenchmarkJob>,
    pub has_round_trips: bool,
}

/// The name of every job, in the order in which they run.
pub fn job_names() -> Vec<&'static str> {
    let mut names: Vec<_> = jobs::all().iter().map(|job| job.name).collect();
    names.push(irc::JOB_NAME);
    names
}

/// Selects the jobs that any of `patterns` names, or all jobs if there is no pattern.
pub fn select(patterns: &[String]) -> Result<Selection> {
    let mut names = Vec::new();
    for pattern in patterns {
        names.extend(names_matching(pattern)?);
    }
    if patterns.is_empty() {
        names = job_names();
    }
    let mut queue_jobs = jobs::all();
    queue_jobs.retain(|job| names.contains(&job.name));
    Ok(Selection {
        queue_jobs,
        has_round_trips: names.contains(&irc::JOB_NAME),
    })
}

/// An exact name matches only its own job. Any other text matches each name that contains it.
fn names_matching(pattern: &str) -> Result<Vec<&'static str>> {
    let mut names = job_names();
    if names.contains(&pattern) {
        names.retain(|&name| name == pattern);
    } else {
        names.retain(|name| name.contains(pattern));
    }
    ensure!(
        !names.is_empty(),
        "no job has \"{pattern}\" in its name: --list shows the names"
    );
    Ok(names)
}
