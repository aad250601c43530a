//! Builds the clients that are not copies of this program: the `sharedq` command, and a Python
//! interpreter that has a queue's package.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::process::output_of;
use crate::queues::Contestant;
use crate::workload::TrafficPattern;

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The virtual environment, which is kept among the build's files for the next run.
const PYTHON_ENVIRONMENT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/python");

/// redis-py parses answers in C if hiredis is installed.
const REDIS_PACKAGES: [&str; 2] = ["redis==8.2.1", "hiredis==3.5.0"];
const BEANSTALKD_PACKAGE: &str = "greenstalk==2.1.1";

/// The programs that the user has built already.
#[derive(clap::Args)]
pub struct ClientPrograms {
    /// A `sharedq` command to time, in place of a release build of this repository
    #[arg(long, value_name = "PATH")]
    sharedq: Option<PathBuf>,
    /// An interpreter that has sharedq, redis and greenstalk, in place of a virtual environment
    #[arg(long, value_name = "PATH")]
    python: Option<PathBuf>,
}

impl ClientPrograms {
    /// The program that is the client of `contestant`, which is built if need be.
    pub fn prepare(&self, contestant: Contestant, pattern: TrafficPattern) -> Result<PathBuf> {
        match pattern {
            TrafficPattern::PythonCycle => match &self.python {
                Some(python) => Ok(python.clone()),
                None => install_python_client(contestant),
            },
            TrafficPattern::ShellCommands if contestant == Contestant::BareCommand => {
                Ok("/bin/true".into())
            }
            TrafficPattern::ShellCommands => match &self.sharedq {
                Some(sharedq) => Ok(sharedq.clone()),
                None => build_sharedq(),
            },
            _ => Ok(std::env::current_exe()?),
        }
    }
}

/// Installs a queue's package in the virtual environment, and returns the interpreter's path.
fn install_python_client(contestant: Contestant) -> Result<PathBuf> {
    let programs = Path::new(PYTHON_ENVIRONMENT).join("bin");
    if !programs.join("pip").exists() {
        output_of(Command::new("python3").args(["-m", "venv", PYTHON_ENVIRONMENT]))
            .context("cannot make a virtual environment: install Debian's python3-venv")?;
    }
    let mut command = Command::new(programs.join("pip"));
    command.args(["install", "--quiet", "--disable-pip-version-check"]);
    match contestant {
        Contestant::Sharedq => command.arg(Path::new(REPOSITORY).join("clients/python")),
        Contestant::Redis => command.args(REDIS_PACKAGES),
        Contestant::Beanstalkd => command.arg(BEANSTALKD_PACKAGE),
        _ => bail!("{} has no Python client here", contestant.name()),
    };
    eprintln!("installing the Python client of {}", contestant.name());
    output_of(&mut command)?;
    Ok(programs.join("python"))
}

/// Builds the command as a user would, and returns its path.
fn build_sharedq() -> Result<PathBuf> {
    let mut command = Command::new("cargo");
    command.args(["build", "--release", "--locked", "--bin", "sharedq"]);
    command.args(["--quiet", "--message-format", "json-render-diagnostics"]);
    command.current_dir(REPOSITORY);
    eprintln!("building the sharedq command");
    let printed = output_of(&mut command)?;
    for message in serde_json::Deserializer::from_slice(&printed).into_iter::<Value>() {
        if let Some(path) = message?["executable"].as_str() {
            return Ok(path.into());
        }
    }
    bail!("cargo has not said where the command is: name it with --sharedq")
}
