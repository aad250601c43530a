//! Turns the measurements into tables, JSON and a chart.
//!
//! - `number` rounds a number for display, and `markdown` lays out a table.
//! - `results` has the medians of the rounds, and the failures.
//! - `tables` writes the queues' figures as Markdown, and `chart` draws their rates as SVG.
//! - `losses` finds where a peer beats sharedq, and `verdicts` judges the targets.
//! - `summary` writes the end of the report, and results.json.

mod chart;
mod losses;
mod markdown;
mod number;
mod results;
mod summary;
mod tables;
mod verdicts;

pub use chart::chart;
pub use results::{QueueResults, ResultRow};
pub use summary::Summary;
pub use tables::tables;
