//! What every executable does around its command: parse the arguments, run, and report the outcome.

use std::process::ExitCode;

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser};

use crate::exit;
use crate::global_options::GlobalOptions;
use crate::help::{CommandGroup, with_grouped_commands};

/// A whole command line: an executable's own arguments, and the options that all of them take.
#[derive(Parser)]
#[command(version, max_term_width = crate::help::MAX_WIDTH)]
struct CommandLine<T: Args> {
    #[command(flatten)]
    arguments: T,
    #[command(flatten)]
    global: GlobalOptions,
}

/// How one executable presents itself in its help.
pub(crate) struct Executable {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    /// The headings under which the help lists the subcommands, or `None` for one plain list.
    pub(crate) command_groups: Option<&'static [CommandGroup]>,
}

impl Executable {
    pub(crate) fn new(name: &'static str, about: &'static str) -> Self {
        Self {
            name,
            about,
            command_groups: None,
        }
    }

    /// clap's model of the command line, for an executable whose own arguments are `T`.
    pub(crate) fn definition<T: Args>(&self) -> clap::Command {
        CommandLine::<T>::command()
            .name(self.name)
            .about(self.about)
            .long_about(None)
    }

    /// Parses this process's arguments, calls `run` with them, and prints its error if it fails.
    pub(crate) fn launch<T: Args>(
        &self,
        run: impl FnOnce(T, &GlobalOptions) -> Result<()>,
    ) -> ExitCode {
        parse_and_run(|| self.parse_or_exit(), run)
    }

    /// Like [`launch`](Self::launch), but first tries to parse the arguments as `S`, which has only
    /// a few of the subcommands of `T`. Building clap's model of every subcommand takes longer than
    /// a put does. Help and usage errors still come from the whole model.
    pub(crate) fn launch_with_shortcut<S: Args + Into<T>, T: Args>(
        &self,
        run: impl FnOnce(T, &GlobalOptions) -> Result<()>,
    ) -> ExitCode {
        let parse = || match CommandLine::<S>::try_parse() {
            Ok(CommandLine { arguments, global }) => CommandLine {
                arguments: arguments.into(),
                global,
            },
            Err(_) => self.parse_or_exit(),
        };
        parse_and_run(parse, run)
    }

    fn parse_or_exit<T: Args>(&self) -> CommandLine<T> {
        let matches = self.match_or_exit::<T>();
        CommandLine::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
    }

    fn match_or_exit<T: Args>(&self) -> ArgMatches {
        let error = match self.definition::<T>().try_get_matches() {
            Ok(matches) => return matches,
            Err(error) => error,
        };
        let is_help = matches!(
            error.kind(),
            ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        );
        // Laying out the grouped help takes time, so it is done only once help is known to be
        // wanted. The second parse prints the help, and exits.
        if is_help && let Some(groups) = self.command_groups {
            return with_grouped_commands(self.definition::<T>(), groups).get_matches();
        }
        error.exit()
    }
}

fn parse_and_run<T: Args>(
    parse: impl FnOnce() -> CommandLine<T>,
    run: impl FnOnce(T, &GlobalOptions) -> Result<()>,
) -> ExitCode {
    // Users' commands run under a keeper, a process that kills whatever they leave behind. The
    // keeper is this executable, started in a special way.
    if let Some(status) = user_code::serve_if_keeper() {
        return status;
    }
    let CommandLine { arguments, global } = parse();
    let Err(error) = run(arguments, &global) else {
        return ExitCode::SUCCESS;
    };
    exit::print_error(&error);
    if global.supervised {
        exit::report_to_parent(&error);
    }
    ExitCode::from(exit::exit_status(&error))
}
