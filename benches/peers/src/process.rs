//! Starts the benchmark's child processes, and helps them to find each other.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// The environment variable that tells a copy of this program which role to play.
pub const ROLE_VARIABLE: &str = "PEER_BENCH_ROLE";

const READY_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_millis(1);

/// A child process that is killed when this value is dropped.
pub struct OwnedChild {
    pub child: Child,
}

impl OwnedChild {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let child = command.spawn()?;
        Ok(Self { child })
    }
}

impl Drop for OwnedChild {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A command that runs this program again, in the given role.
pub fn this_program_as(role: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.env(ROLE_VARIABLE, role);
    Ok(command)
}

/// Looks for a program on the `PATH`, and then in `other_folders`.
pub fn find_program(name: &str, other_folders: Vec<PathBuf>) -> Option<PathBuf> {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&search_path)
        .chain(other_folders)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}

/// Runs a command to its end, and returns what it prints. The error of a command that fails
/// includes the command's own message.
pub fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} has failed: {}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(output.stdout)
}

/// Repeats an `attempt` that fails until another process is ready. Gives up after a minute.
pub fn retry_until_ready<T, E: Into<anyhow::Error>>(
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(_) if start.elapsed() < READY_TIMEOUT => std::thread::sleep(RETRY_DELAY),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Opens a file that two processes share. Whichever process comes first creates the file.
pub fn open_shared_file(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
}
