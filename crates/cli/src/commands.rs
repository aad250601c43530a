//! The subcommands of `sharedq` and of `ims-region`, and the code that each one runs.
//!
//! The help texts use these words:
//!
//! - A *group* is one running copy of sharedq, and its *home* is its folder.
//! - A *structure* is a set of queues in shared memory, which a *coupling facility* provides.
//! - A *transaction* is a request that a program answers. A *terminal* or an *APPC partner* is a
//!   client that sends such requests to a *control region*, and other *regions* run the programs.
//! - *Suspended* and *cold* messages have been set aside, after failures or at a restart.
//!
//! `docs/glossary.md` has IBM's other terms.

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::global_options::GlobalOptions;
use crate::help::CommandGroup;
use crate::launch::Executable;
use crate::{
    bench, demo, group, irc, maintenance, manuals, monitor, password, processes, queues,
    transactions,
};

pub(crate) const SHAREDQ: Executable = Executable {
    name: "sharedq",
    about: "A crash-proof work queue and transaction manager on shared memory.\n\n\
            Exit status: 0 done, 1 failed, 2 wrong usage or configuration, \
            3 nothing arrived in time.",
    command_groups: Some(COMMAND_GROUPS),
};

/// How `sharedq --help` lists the commands. Every visible command is under exactly one heading.
const COMMAND_GROUPS: &[CommandGroup] = &[
    CommandGroup {
        heading: "Job queues",
        commands: &[
            "put", "get", "work", "list", "browse", "purge", "requeue", "export", "import",
        ],
    },
    CommandGroup {
        heading: "Transactions",
        commands: &["send", "term", "appc", "cmd", "compile", "batch"],
    },
    CommandGroup {
        heading: "Running a group",
        commands: &["up", "down", "check", "units", "password"],
    },
    CommandGroup {
        heading: "Monitoring",
        commands: &["status", "top", "metrics"],
    },
    CommandGroup {
        heading: "Maintenance",
        commands: &["backup", "restore", "verify", "log", "salvage", "structure"],
    },
    CommandGroup {
        heading: "Single processes",
        commands: &["cf", "cqs", "ims", "region", "gateway", "link"],
    },
    CommandGroup {
        heading: "Demo and benchmarks",
        commands: &["demo", "bench"],
    },
    CommandGroup {
        heading: "Other commands",
        commands: &["irc", "manuals", "help"],
    },
];

/// The arguments of `sharedq`.
#[derive(Args)]
pub(crate) struct SharedqArgs {
    #[command(subcommand)]
    command: SharedqCommand,
}

#[derive(Subcommand)]
enum SharedqCommand {
    /// Run transactions through a temporary group while killing its processes, and check them
    Demo(demo::DemoArgs),
    /// Start the group, and restart whatever dies
    Up(group::UpArgs),
    /// Read the definitions and report on them, and start nothing
    Check(group::CheckArgs),
    /// Stop the group in good order
    Down,
    /// Show the group's health, processes, structures and queues
    Status(monitor::StatusArgs),
    /// Watch the queues, rates and regions
    Top(monitor::TopArgs),
    /// Print or serve metrics for Prometheus
    Metrics(monitor::MetricsArgs),
    #[command(flatten)]
    Frequent(FrequentCommand),
    /// Run a command for each message
    Work(queues::WorkArgs),
    /// Enter transactions as a terminal, and print the replies
    Send(transactions::SendArgs),
    /// Be an interactive terminal
    Term(transactions::TermArgs),
    /// Converse with a transaction as an APPC partner
    Appc(transactions::AppcArgs),
    /// Carry out one operator command: IMS, CQS, XCF or MVS
    Cmd(transactions::CmdArgs),
    /// Compile a COBOL or C program for the regions
    Compile(transactions::CompileArgs),
    /// Run a program once, in a batch region
    Batch(transactions::BatchArgs),
    /// List the queues that have messages
    List,
    /// Show messages without taking them
    Browse(queues::BrowseArgs),
    /// Delete a queue's messages
    Purge(queues::PurgeArgs),
    /// Move suspended or cold messages back to their queue
    Requeue(queues::RequeueArgs),
    /// Write a queue's messages as JSON lines, and leave them queued
    Export(queues::ExportArgs),
    /// Put the messages of an export on a queue
    Import(queues::ImportArgs),
    /// Copy the messages and the configuration to a new folder, while the group runs
    Backup(maintenance::BackupArgs),
    /// Fill a new home from a backup
    Restore(maintenance::BackupArgs),
    /// Write systemd units that run the group
    Units(group::UnitsArgs),
    /// Write the manual pages and the shells' completions
    Manuals(manuals::ManualsArgs),
    #[command(hide = true)]
    Activate(group::ActivateArgs),
    /// Check the structure, the checkpoints and the log
    Verify,
    /// Print the log's records
    Log(maintenance::LogArgs),
    /// Keep all that is intact in a damaged log, so that the group can start
    Salvage,
    /// Checkpoint, rebuild, resize or delete the structure
    #[command(subcommand)]
    Structure(maintenance::StructureCommand),
    /// Print the hash of a password, for a user of the network ports
    Password,
    /// Measure this machine, in a temporary home
    #[command(subcommand)]
    Bench(bench::BenchCommand),
    /// List, serve, call and ping interregion users. No group is needed
    Irc(irc::IrcArgs),
    /// Run a coupling facility, without a supervisor
    Cf(processes::FacilityArgs),
    /// Run a queue server, without a supervisor
    Cqs(processes::QueueServerArgs),
    /// Run a control region, without a supervisor
    Ims(processes::ControlRegionArgs),
    /// Run a dependent region, without a supervisor
    Region(processes::DependentRegionArgs),
    /// Run a listener's gateway, without a supervisor
    Gateway(processes::NetworkProcessArgs),
    /// Run one end of a link to another group, without a supervisor
    Link(processes::NetworkProcessArgs),
    #[command(hide = true)]
    Host(transactions::HostArgs),
}

/// The arguments of `sharedq`, if its subcommand is one that scripts run once for each message.
#[derive(Args)]
pub(crate) struct FrequentArgs {
    #[command(subcommand)]
    command: FrequentCommand,
}

#[derive(Subcommand)]
enum FrequentCommand {
    /// Put messages on a queue
    Put(queues::PutArgs),
    /// Print messages, and delete those that were printed
    Get(queues::GetArgs),
}

impl From<FrequentArgs> for SharedqArgs {
    fn from(frequent: FrequentArgs) -> Self {
        Self {
            command: SharedqCommand::Frequent(frequent.command),
        }
    }
}

impl SharedqArgs {
    pub(crate) fn run(self, global: &GlobalOptions) -> Result<()> {
        match self.command {
            SharedqCommand::Demo(args) => args.run(global),
            SharedqCommand::Up(args) => args.run(global),
            SharedqCommand::Check(args) => args.run(global),
            SharedqCommand::Down => group::down(global),
            SharedqCommand::Status(args) => args.run(global),
            SharedqCommand::Top(args) => args.run(global),
            SharedqCommand::Metrics(args) => args.run(global),
            SharedqCommand::Frequent(FrequentCommand::Put(args)) => args.run(global),
            SharedqCommand::Frequent(FrequentCommand::Get(args)) => args.run(global),
            SharedqCommand::Work(args) => args.run(global),
            SharedqCommand::Send(args) => args.run(global),
            SharedqCommand::Term(args) => args.run(global),
            SharedqCommand::Appc(args) => args.run(global),
            SharedqCommand::Cmd(args) => args.run(global),
            SharedqCommand::Compile(args) => args.run(),
            SharedqCommand::Batch(args) => args.run(global),
            SharedqCommand::List => monitor::list(global),
            SharedqCommand::Browse(args) => args.run(global),
            SharedqCommand::Purge(args) => args.run(global),
            SharedqCommand::Requeue(args) => args.run(global),
            SharedqCommand::Export(args) => args.run(global),
            SharedqCommand::Import(args) => args.run(global),
            SharedqCommand::Backup(args) => args.back_up(global),
            SharedqCommand::Restore(args) => args.restore(global),
            SharedqCommand::Units(args) => args.run(global),
            SharedqCommand::Manuals(args) => args.run(SHAREDQ.definition::<Self>()),
            SharedqCommand::Activate(args) => args.run(global),
            SharedqCommand::Verify => maintenance::verify(global),
            SharedqCommand::Log(args) => args.run(global),
            SharedqCommand::Salvage => maintenance::salvage(global),
            SharedqCommand::Structure(command) => command.run(global),
            SharedqCommand::Password => password::run(),
            SharedqCommand::Bench(command) => command.run(global),
            SharedqCommand::Irc(args) => args.run(global),
            SharedqCommand::Cf(args) => args.run(global),
            SharedqCommand::Cqs(args) => args.run(global),
            SharedqCommand::Ims(args) => args.run(global),
            SharedqCommand::Region(args) => args.run(global),
            SharedqCommand::Gateway(args) => args.run_gateway(global),
            SharedqCommand::Link(args) => args.run_link(global),
            SharedqCommand::Host(args) => args.run(),
        }
    }
}

/// The arguments of `ims-region`.
#[derive(Args)]
pub(crate) struct ImsRegionArgs {
    #[command(subcommand)]
    command: ImsRegionCommand,
}

#[derive(Subcommand)]
enum ImsRegionCommand {
    /// Run a control region
    Control(processes::ControlRegionArgs),
    /// Run a dependent region
    Dependent(processes::DependentRegionArgs),
    #[command(hide = true)]
    Host(transactions::HostArgs),
}

impl ImsRegionArgs {
    pub(crate) fn run(self, global: &GlobalOptions) -> Result<()> {
        match self.command {
            ImsRegionCommand::Control(args) => args.run(global),
            ImsRegionCommand::Dependent(args) => args.run(global),
            ImsRegionCommand::Host(args) => args.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::help::with_grouped_commands;

    #[test]
    fn the_groups_list_each_visible_command_once_and_nothing_else() {
        let mut definition = SHAREDQ.definition::<SharedqArgs>();
        definition.build();
        let mut visible: Vec<&str> = definition
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
            .map(clap::Command::get_name)
            .collect();
        let mut grouped: Vec<&str> = COMMAND_GROUPS
            .iter()
            .flat_map(|group| group.commands)
            .copied()
            .collect();
        visible.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, visible);
    }

    #[test]
    fn the_help_lists_the_job_queue_first_and_keeps_the_options() {
        let definition = SHAREDQ.definition::<SharedqArgs>();
        let help = with_grouped_commands(definition, COMMAND_GROUPS)
            .render_help()
            .to_string();
        assert!(help.contains("<COMMAND>\n\nJob queues:\n  put "), "{help}");
        assert!(help.contains("\n\nOptions for every command:\n"), "{help}");
        assert!(!help.contains("Commands:"), "{help}");
    }
}
