//! Running a user's command on one message.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use rustix::fs::{MemfdFlags, memfd_create};

use super::exit::{Exit, WRONG_USAGE};
use crate::limits::MESSAGE_BYTES;

/// Gives the command's output, if it is `captured`, or the reason why the command failed. An
/// error means that it could not be run at all.
pub(super) fn run(
    command: &[OsString],
    variables: &[(&str, String)],
    message: &[u8],
    captured: bool,
) -> Result<Result<Vec<u8>, String>> {
    // Through a file and not a pipe, the command sees the whole message even if this process dies.
    let input = File::from(
        memfd_create("sharedq message", MemfdFlags::CLOEXEC)
            .context("cannot make a file for the message")?,
    );
    input.write_all_at(message, 0).context("cannot pass the message on")?;
    let (program, arguments) = command.split_first().context("there is no command")?;
    let mut child = Command::new(program)
        .args(arguments)
        .envs(variables.iter().cloned())
        .stdin(input)
        .stdout(if captured { Stdio::piped() } else { Stdio::inherit() })
        .spawn()
        .map_err(|error| {
            Exit::with(
                WRONG_USAGE,
                format!("cannot run {program:?}: {error}\n  help: check the command after `--`"),
            )
        })?;
    let mut output = Vec::new();
    let read = child
        .stdout
        .take()
        .map(|pipe| pipe.take(MESSAGE_BYTES as u64 + 1).read_to_end(&mut output))
        .transpose();
    let status = child.wait()?;
    read.context("cannot read the command's output")?;
    Ok(match status.success() {
        _ if output.len() > MESSAGE_BYTES => Err("its output is over the limit of 16 MiB".into()),
        true => Ok(output),
        false => Err(status.to_string()),
    })
}
