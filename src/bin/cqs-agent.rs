//! A queue server, as `sharedq cqs` starts it.

fn main() -> std::process::ExitCode {
    sharedq::cli::cqs_agent()
}
