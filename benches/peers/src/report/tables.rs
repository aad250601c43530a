//! Writes the figures of the queues' jobs as Markdown tables.

use super::markdown::table;
use super::number::{rounded, times};
use super::results::{
    MAIN_CONTESTANTS, ResultRow, differing_ratio_to_all, rate_of, ratio_to_best_peer, rows_by_job,
};
use crate::trial::TrialFigures;

struct Column {
    title: &'static str,
    figure: fn(&TrialFigures) -> f64,
}

const fn column(title: &'static str, figure: fn(&TrialFigures) -> f64) -> Column {
    Column { title, figure }
}

const COMMON_COLUMNS: &[Column] = &[
    column("messages/s", |median| median.per_second),
    column("p50 µs", |median| median.p50_us),
    column("p99 µs", |median| median.p99_us),
    column("p99.9 µs", |median| median.p999_us),
    column("CPU µs/message", |median| median.cpu_us_per_message),
    column("MiB", |median| median.memory_mib),
    column("bytes/queued", |median| median.bytes_per_queued_message),
];
const BACKLOG_COLUMNS: &[Column] = &[
    column("put/s", |median| median.put_per_second),
    column("drained/s", |median| median.drained_per_second),
    column("short queue's messages/s", |median| median.per_second),
    column("peak MiB", |median| median.peak_memory_mib),
];
const SHARED_MEMORY_COLUMNS: &[Column] = &[
    column("MiB when empty", |median| median.empty_shared_mib),
    column("MiB after draining", |median| median.drained_shared_mib),
];
const RESTART_COLUMNS: &[Column] = &[column("ms until the first read", |median| {
    median.restart_ms
})];
const COMMAND_COLUMNS: &[Column] = &[column("ms for a command", |median| median.command_ms)];

/// The rates side by side, and then every figure.
pub fn tables(rows: &[ResultRow]) -> String {
    let mut text = rate_table(rows);
    for columns in [
        COMMON_COLUMNS,
        COMMAND_COLUMNS,
        BACKLOG_COLUMNS,
        SHARED_MEMORY_COLUMNS,
        RESTART_COLUMNS,
    ] {
        text += &figure_table(rows, columns);
    }
    text
}

/// The jobs in which a peer has run.
fn rate_table(rows: &[ResultRow]) -> String {
    let mut titles = vec!["messages/s"];
    titles.extend(MAIN_CONTESTANTS.map(|contestant| contestant.name()));
    titles.extend(["against the best peer", "against all peers"]);
    let mut lines = Vec::new();
    for job_rows in rows_by_job(rows) {
        if !job_rows.iter().any(|row| row.contestant.is_peer()) {
            continue;
        }
        let mut cells = vec![job_rows[0].job.to_owned()];
        for contestant in MAIN_CONTESTANTS {
            let rate = rate_of(job_rows, contestant);
            cells.push(rate.map(rounded).unwrap_or_default());
        }
        for ratio in [
            ratio_to_best_peer(job_rows),
            differing_ratio_to_all(job_rows),
        ] {
            cells.push(ratio.map(times).unwrap_or_default());
        }
        lines.push(cells);
    }
    table(&titles, &lines)
}

/// The rows for which the first of `columns` was measured.
fn figure_table(rows: &[ResultRow], columns: &[Column]) -> String {
    let mut titles = vec!["job", "contestant"];
    titles.extend(columns.iter().map(|column| column.title));
    let mut lines = Vec::new();
    for row in rows {
        let values: Vec<_> = columns
            .iter()
            .map(|column| (column.figure)(&row.median))
            .collect();
        if values[0] == 0.0 {
            continue;
        }
        let mut cells = vec![row.job.to_owned(), row.contestant_name.to_owned()];
        cells.extend(values.into_iter().map(figure_cell));
        lines.push(cells);
    }
    table(&titles, &lines)
}

/// A figure of 0 was not measured, so its cell is empty.
fn figure_cell(value: f64) -> String {
    if value == 0.0 {
        String::new()
    } else {
        rounded(value)
    }
}
