//! Times round trips between two processes, for each way of sending and each size of message, and
//! prints the medians as Markdown tables.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use serde::Serialize;

use super::contestants::IpcContestant;
use super::iceoryx;
use crate::process::{OwnedChild, this_program_as};

pub const MESSAGE_SIZES: [usize; 3] = [64, 4096, 1 << 20];
const ROUNDS: usize = 7;

const ANY_CORE: &str = "on any core";
const ONE_CORE: &str = "both on one core";

/// One line of a table, as it appears in results.json.
#[derive(Serialize)]
pub struct RoundTripRow {
    contestant: &'static str,
    cores: &'static str,
    bytes: [usize; MESSAGE_SIZES.len()],
    /// The median time of a round trip, for each size of message.
    us: [f64; MESSAGE_SIZES.len()],
}

/// The time of a round trip between two processes that may run on any core, if it is in `rows`.
pub fn round_trip_us(
    rows: &[RoundTripRow],
    contestant: IpcContestant,
    message_bytes: usize,
) -> Option<f64> {
    let row = rows
        .iter()
        .find(|row| row.contestant == contestant.name() && row.cores == ANY_CORE)?;
    let column = row.bytes.iter().position(|&bytes| bytes == message_bytes)?;
    Some(row.us[column])
}

/// The measurements of one contestant, which make one line of a table.
struct RoundTripTimes {
    /// The contestant's position in [`IpcContestant::ALL`].
    contestant_index: usize,
    /// For each size of message, the mean time of a round trip in each round.
    times_ns: [Vec<f64>; MESSAGE_SIZES.len()],
}

/// Prints two tables, and returns their figures. In the second table, both processes have
/// to share one core.
pub fn compare() -> Result<Vec<RoundTripRow>> {
    let shared_core = first_allowed_core()?;
    let mut rows = print_table(ANY_CORE, measure_all(None)?);
    rows.extend(print_table(ONE_CORE, measure_all(Some(shared_core))?));
    Ok(rows)
}

fn first_allowed_core() -> Result<usize> {
    let allowed = sched_getaffinity(Pid::this())?;
    (0..CpuSet::count())
        .find(|&core| allowed.is_set(core) == Ok(true))
        .context("no core is allowed")
}

/// Measures every contestant that can run on `shared_core`, or all of them if that is `None`. The
/// contestants take turns, so that a change in the machine's load affects them all alike.
fn measure_all(shared_core: Option<usize>) -> Result<Vec<RoundTripTimes>> {
    let mut lines = Vec::new();
    for (contestant_index, contestant) in IpcContestant::ALL.into_iter().enumerate() {
        if shared_core.is_none() || !contestant.only_spins() {
            lines.push(RoundTripTimes {
                contestant_index,
                times_ns: Default::default(),
            });
        }
    }
    for _ in 0..ROUNDS {
        for (column, message_bytes) in MESSAGE_SIZES.into_iter().enumerate() {
            for line in &mut lines {
                let time_ns = measure_once(line.contestant_index, message_bytes, shared_core)?;
                line.times_ns[column].push(time_ns);
            }
        }
    }
    Ok(lines)
}

/// Runs a server and a caller, and returns the mean time of their round trips in nanoseconds.
fn measure_once(
    contestant_index: usize,
    message_bytes: usize,
    shared_core: Option<usize>,
) -> Result<f64> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let core = match shared_core {
        Some(core) => core.to_string(),
        None => "any".to_owned(),
    };
    let command_for = |role: &str| -> Result<Command> {
        let mut command = this_program_as("irc")?;
        command.arg(role);
        command.arg(contestant_index.to_string());
        command.arg(message_bytes.to_string());
        command.arg(folder.path());
        command.arg(&core);
        Ok(command)
    };
    let server = OwnedChild::spawn(&mut command_for("server")?)?;
    let output = command_for("caller")?.output()?;
    drop(server);
    iceoryx::remove_leftovers(folder.path());
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

/// Prints one table, and returns its lines.
fn print_table(title: &'static str, lines: Vec<RoundTripTimes>) -> Vec<RoundTripRow> {
    println!("| µs, {title} | 64 B | 4 KiB | 1 MiB |\n| --- | --- | --- | --- |");
    let mut rows = Vec::new();
    for line in lines {
        let name = IpcContestant::ALL[line.contestant_index].name();
        let medians_us = line.times_ns.map(median_us);
        let cells = medians_us.map(|median| format!("{median:.2}"));
        println!("| {name} | {} |", cells.join(" | "));
        rows.push(RoundTripRow {
            contestant: name,
            cores: title,
            bytes: MESSAGE_SIZES,
            us: medians_us,
        });
    }
    println!();
    rows
}

fn median_us(mut times_ns: Vec<f64>) -> f64 {
    times_ns.sort_by(f64::total_cmp);
    times_ns[times_ns.len() / 2] / 1000.0
}
