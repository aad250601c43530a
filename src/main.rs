//! The `sharedq` command.

fn main() -> std::process::ExitCode {
    sharedq::cli::sharedq()
}
