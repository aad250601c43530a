//! The command line of sharedq: each command's arguments, and what the command prints.
//!
//! The work itself is done by other crates. Each public function here is the whole `main` of one
//! executable. A doc comment on an argument or a subcommand is also its text in `--help`.
//!
//! A *group* is one running copy of sharedq. A *transaction* is a request that a program answers,
//! and a *terminal* is a client that sends such requests.
//!
//! | module | job |
//! | --- | --- |
//! | `commands`, `help` | the list of subcommands, and their headings in `sharedq --help` |
//! | `launch`, `exit` | parsing the arguments; printing an error and choosing the exit status |
//! | `queues` | the job queue: `put`, `get`, `work`, `browse`, `export` and their like |
//! | `transactions` | terminals, operator commands and compiled programs |
//! | `group` | starting and stopping a group of processes, by itself or under systemd |
//! | `monitor` | `status`, `list`, `top` and `metrics` |
//! | `maintenance` | backups, and checking or repairing the stored data |
//! | `processes` | running one process of a group |
//! | `demo`, `bench`, `irc`, `manuals`, `password` | the commands of those names |
//! | `global_options`, `config_args`, `values` | arguments that several commands take |
//! | `lines`, `output` | reading lines of input; printing results |
//! | `server_setup`, `logging`, `owner` | setting up the process: signals, limits, log and user |
//! | `user_command` | running a command that the user gave after `--` |

#![forbid(unsafe_code)]

mod bench;
mod commands;
mod config_args;
mod demo;
mod exit;
mod global_options;
mod group;
mod help;
mod irc;
mod launch;
mod lines;
mod logging;
mod maintenance;
mod manuals;
mod monitor;
mod output;
mod owner;
mod password;
mod processes;
mod queues;
mod server_setup;
mod transactions;
mod user_command;
mod values;

use std::process::ExitCode;

use commands::{FrequentArgs, ImsRegionArgs, SHAREDQ, SharedqArgs};
use irc::IrcArgs;
use launch::Executable;
use processes::{FacilityArgs, QueueServerArgs};

/// The `sharedq` command.
pub fn sharedq() -> ExitCode {
    SHAREDQ.launch_with_shortcut::<FrequentArgs, _>(SharedqArgs::run)
}

/// The `cf-emulator` command, which runs the process that provides the shared memory.
pub fn cf_emulator() -> ExitCode {
    Executable::new("cf-emulator", "Run a coupling facility of sharedq").launch(FacilityArgs::run)
}

/// The `cqs-agent` command, which runs the process that lets clients in to the queues.
pub fn cqs_agent() -> ExitCode {
    Executable::new("cqs-agent", "Run a queue server of sharedq").launch(QueueServerArgs::run)
}

/// The `ims-region` command, which runs a process that serves terminals or runs programs.
pub fn ims_region() -> ExitCode {
    Executable::new(
        "ims-region",
        "Run a region of sharedq's transaction manager",
    )
    .launch(ImsRegionArgs::run)
}

/// The `irc-xm` command, a tool for direct messages between two processes.
pub fn irc_xm() -> ExitCode {
    Executable::new("irc-xm", "List, serve, call and ping interregion users").launch(IrcArgs::run)
}
