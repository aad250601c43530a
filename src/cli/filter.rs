//! Running a user's command on one message.

use std::ffi::OsString;

use anyhow::Result;
use user_code::{Failure, Run};

use super::exit::{Exit, WRONG_USAGE};
use crate::limits::MESSAGE_BYTES;

/// Gives the command's output, if it is `captured`, or the reason why the command failed. An
/// error means that it could not be run at all.
pub(super) fn run(
    command: &[OsString],
    variables: &[(&str, String)],
    input: &[u8],
    captured: bool,
) -> Result<Result<Vec<u8>, String>> {
    let run = Run {
        command,
        variables,
        input,
        output_limit: captured.then_some(MESSAGE_BYTES),
        timeout: None,
    };
    match run.output() {
        Err(Failure::NotStarted(program, cause)) => Err(Exit::with(
            WRONG_USAGE,
            format!("cannot run {program:?}: {cause}\n  help: check the command after `--`"),
        )),
        output => Ok(output.map_err(|failure| failure.to_string())),
    }
}
