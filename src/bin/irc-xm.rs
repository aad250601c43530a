//! Interregion communication from the command line, as `sharedq irc` gives it.

fn main() -> std::process::ExitCode {
    sharedq::cli::irc_xm()
}
