//! Finds the rows in which a peer is faster than sharedq, or takes less memory for a message.

use serde::Serialize;

use super::results::{ResultRow, figures_of};
use crate::irc::{self, IpcContestant, RoundTripRow, round_trip_us};
use crate::jobs::BenchmarkJob;
use crate::queues::Contestant;
use crate::workload::TrafficPattern;

/// One figure in which one peer does better than sharedq.
#[derive(Serialize)]
pub struct Loss {
    pub job: &'static str,
    pub figure: String,
    pub sharedq: f64,
    pub winner: &'static str,
    pub winners_value: f64,
}

pub fn queue_losses(job: &BenchmarkJob, job_rows: &[ResultRow]) -> Vec<Loss> {
    let Some(own) = figures_of(job_rows, Contestant::Sharedq) else {
        return Vec::new();
    };
    // At an offered rate, every queue that keeps up has the same rate, and so latency decides.
    let is_rate_offered = matches!(
        job.workload.pattern,
        TrafficPattern::ProducerConsumer {
            per_second: Some(_)
        }
    );
    let mut losses = Vec::new();
    for row in job_rows.iter().filter(|row| row.contestant.is_peer()) {
        let peer = &row.median;
        let mut add_loss = |figure: &str, sharedq, winners_value| {
            losses.push(Loss {
                job: job.name,
                figure: figure.to_owned(),
                sharedq,
                winner: row.contestant_name,
                winners_value,
            });
        };
        if !is_rate_offered && peer.per_second > own.per_second {
            add_loss("messages/s", own.per_second, peer.per_second);
        }
        if is_rate_offered && peer.p50_us < own.p50_us {
            add_loss("p50 µs", own.p50_us, peer.p50_us);
        }
        if is_rate_offered && peer.p99_us < own.p99_us {
            add_loss("p99 µs", own.p99_us, peer.p99_us);
        }
        let own_bytes = own.bytes_per_queued_message;
        let has_memory_row = matches!(job.workload.pattern, TrafficPattern::Cycle { .. });
        if has_memory_row && peer.bytes_per_queued_message < own_bytes {
            add_loss("bytes/queued", own_bytes, peer.bytes_per_queued_message);
        }
    }
    losses
}

/// The sizes of message at which iceoryx2 is faster than XM.
pub fn round_trip_losses(rows: &[RoundTripRow]) -> Vec<Loss> {
    let loss_at = |message_bytes| {
        let own_us = round_trip_us(rows, IpcContestant::Xm, message_bytes)?;
        let peer_us = round_trip_us(rows, IpcContestant::Iceoryx, message_bytes)?;
        (peer_us < own_us).then(|| Loss {
            job: irc::JOB_NAME,
            figure: format!("µs for {message_bytes} bytes"),
            sharedq: own_us,
            winner: IpcContestant::Iceoryx.name(),
            winners_value: peer_us,
        })
    };
    irc::MESSAGE_SIZES.into_iter().filter_map(loss_at).collect()
}
