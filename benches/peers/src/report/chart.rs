//! Draws the rates of the benchmark's most important jobs as a bar chart in SVG.
//!
//! All lengths are in pixels, and `top` is a distance from the top of the chart.

use super::number::{rounded, times};
use super::results::{MAIN_CONTESTANTS, ResultRow, rate_of, ratio_to_best_of_all, rows_by_job};
use crate::jobs;
use crate::queues::Contestant;

const TITLE_HEIGHT: u32 = 30;
const JOB_HEADING_HEIGHT: u32 = 28;
const BAR_SPACING: u32 = 16;
const BOTTOM_MARGIN: u32 = 12;
const LONGEST_BAR: f64 = 420.0;

const PEER_COLOUR: &str = "#9aa4ad";
const SHAREDQ_COLOUR: &str = "#1f6feb";

/// Returns the SVG. Each job has its own scale, on which the fastest contestant fills the width.
pub fn chart(rows: &[ResultRow]) -> String {
    let headline_names: Vec<_> = jobs::headline().iter().map(|job| job.name).collect();
    let mut elements = String::new();
    let mut top = TITLE_HEIGHT;
    for job_rows in rows_by_job(rows) {
        if !headline_names.contains(&job_rows[0].job) {
            continue;
        }
        elements += &job_heading(job_rows, top);
        top += JOB_HEADING_HEIGHT;
        let highest_rate = MAIN_CONTESTANTS
            .into_iter()
            .filter_map(|contestant| rate_of(job_rows, contestant))
            .fold(1.0, f64::max);
        for contestant in MAIN_CONTESTANTS {
            if let Some(rate) = rate_of(job_rows, contestant) {
                elements += &labelled_bar(contestant, rate, highest_rate, top);
                top += BAR_SPACING;
            }
        }
    }
    let height = top + BOTTOM_MARGIN;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='620' height='{height}' font-family='sans-serif' font-size='12' fill='#1f2328'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='22' font-size='14'>Messages of 256 bytes a second, and sharedq against the best of all peers</text>\n{elements}</svg>\n"
    )
}

fn job_heading(job_rows: &[ResultRow], top: u32) -> String {
    let baseline = top + 22;
    let job = job_rows[0].job;
    let ratio = ratio_to_best_of_all(job_rows)
        .map(times)
        .unwrap_or_default();
    format!("<text x='12' y='{baseline}' font-weight='bold'>{job}: {ratio}</text>\n")
}

/// One bar, with the contestant's name on its left and the rate on its right.
fn labelled_bar(contestant: Contestant, rate: f64, highest_rate: f64, top: u32) -> String {
    let name = contestant.name();
    let colour = if contestant.is_peer() {
        PEER_COLOUR
    } else {
        SHAREDQ_COLOUR
    };
    let width = (LONGEST_BAR * rate / highest_rate).max(1.0);
    let baseline = top + 11;
    let rate_left = 114.0 + width;
    let rate = rounded(rate);
    format!(
        "<text x='100' y='{baseline}' text-anchor='end'>{name}</text>\
         <rect x='108' y='{top}' width='{width:.0}' height='13' fill='{colour}'/>\
         <text x='{rate_left:.0}' y='{baseline}'>{rate}</text>\n"
    )
}
