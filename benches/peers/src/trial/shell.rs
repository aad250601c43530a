//! Times `sharedq put` as a shell script runs it: a new process for each message.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::process::output_of;
use crate::queues::{QueueClient, TrialFolders};

/// Runs the command in its other arguments as often as its first argument says.
const LOOP_SCRIPT: &str = r#"for ((left = $1; left > 0; left--)); do "${@:2}" || exit; done"#;

/// The name of the queue that a [`QueueClient`] knows as 0.
const QUEUE: &str = "q0";

/// Has bash run `program put QUEUE text`, `count` times.
pub fn time_puts(
    program: &Path,
    folders: &TrialFolders,
    text: &str,
    count: usize,
) -> Result<Duration> {
    let mut shell = Command::new("bash");
    shell.args(["-c", LOOP_SCRIPT, "bash", &count.to_string()]);
    shell.arg(program);
    shell.args(["put", QUEUE, text]);
    shell.envs(folders.sharedq_variables());
    // Cargo sets this variable, which would make every start search more folders for libraries.
    shell.env_remove("LD_LIBRARY_PATH");
    let start = Instant::now();
    output_of(&mut shell)?;
    Ok(start.elapsed())
}

/// Reads back the `count` messages that the commands have put.
pub fn check_puts(client: &mut dyn QueueClient, text: &str, count: usize) -> Result<()> {
    let mut remaining = count;
    let mut is_unchanged = true;
    while remaining != 0 {
        client.consume(0, remaining, &mut |body| {
            is_unchanged &= body == text.as_bytes();
            remaining -= 1;
        })?;
    }
    ensure!(is_unchanged, "the command changed a message");
    Ok(())
}
