//! A coupling facility, as `sharedq cf` starts it.

fn main() -> std::process::ExitCode {
    sharedq::cli::cf_emulator()
}
