//! Judges each of sharedq's targets by the results of one run.

use serde::Serialize;

use super::results::{ResultRow, differing_ratio_to_all, figures_of, ratio_to_best_peer};
use crate::irc::{self, IpcContestant, RoundTripRow, round_trip_us};
use crate::queues::Contestant;
use crate::target::{Goal, Reference, Target};

/// A target beside what was measured, as it appears in results.json.
#[derive(Serialize)]
pub struct Verdict {
    pub job: &'static str,
    pub figure: String,
    /// Whose figure sharedq's was divided by. Without this, `measured` is not a ratio.
    pub against: Option<&'static str>,
    pub target: String,
    /// This is `None` if a contestant that the target needs has failed or was not selected.
    pub measured: Option<f64>,
    /// The ratio to the best of all peers, where that is not "the best peer" of the target.
    pub against_all_peers: Option<f64>,
    pub is_met: Option<bool>,
}

/// A target for the time of XM's round trip, as a multiple of another contestant's.
struct RoundTripTarget {
    figure: &'static str,
    message_bytes: usize,
    reference: IpcContestant,
    goal: Goal,
}

const ROUND_TRIP_TARGETS: [RoundTripTarget; 2] = [
    RoundTripTarget {
        figure: "time for 64 B",
        message_bytes: 64,
        reference: IpcContestant::BareSpin,
        goal: Goal::AtMost(2.5),
    },
    RoundTripTarget {
        figure: "time for 1 MiB",
        message_bytes: 1 << 20,
        reference: IpcContestant::Iceoryx,
        goal: Goal::Under(1.0),
    },
];

pub fn judge_queue_target(job: &'static str, target: Target, job_rows: &[ResultRow]) -> Verdict {
    let mut figure = target.figure.name().to_owned();
    if target.subject != Contestant::Sharedq {
        figure += &format!(" of {}", target.subject.name());
    }
    let against = match target.reference {
        Reference::BestPeer => Some("the best peer"),
        Reference::Against(contestant) => Some(contestant.name()),
        Reference::Nobody => None,
    };
    let measured = measured_value(target, job_rows);
    let is_against_peers = target.reference == Reference::BestPeer;
    Verdict {
        job,
        figure,
        against,
        target: target.goal.describe(),
        measured,
        against_all_peers: differing_ratio_to_all(job_rows).filter(|_| is_against_peers),
        is_met: measured.map(|value| target.goal.is_met_by(value)),
    }
}

fn measured_value(target: Target, job_rows: &[ResultRow]) -> Option<f64> {
    let value_of = |contestant| Some(target.figure.of(figures_of(job_rows, contestant)?));
    match target.reference {
        Reference::BestPeer => {
            // A peer that is missing could have been the best.
            let has_run = |&peer| figures_of(job_rows, peer).is_some();
            let have_all_run = Contestant::TARGET_PEERS.iter().all(has_run);
            ratio_to_best_peer(job_rows).filter(|_| have_all_run)
        }
        Reference::Against(other) => Some(value_of(target.subject)? / value_of(other)?),
        Reference::Nobody => value_of(target.subject),
    }
}

pub fn judge_round_trips(rows: &[RoundTripRow]) -> Vec<Verdict> {
    let judge = |target: &RoundTripTarget| {
        let measured = round_trip_ratio(target, rows);
        Verdict {
            job: irc::JOB_NAME,
            figure: target.figure.to_owned(),
            against: Some(target.reference.name()),
            target: target.goal.describe(),
            measured,
            against_all_peers: None,
            is_met: measured.map(|value| target.goal.is_met_by(value)),
        }
    };
    ROUND_TRIP_TARGETS.iter().map(judge).collect()
}

fn round_trip_ratio(target: &RoundTripTarget, rows: &[RoundTripRow]) -> Option<f64> {
    let own_us = round_trip_us(rows, IpcContestant::Xm, target.message_bytes)?;
    let reference_us = round_trip_us(rows, target.reference, target.message_bytes)?;
    Some(own_us / reference_us)
}
