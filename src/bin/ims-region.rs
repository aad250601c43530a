//! A control region or a dependent region, as `sharedq ims` and `sharedq region` start them.

fn main() -> std::process::ExitCode {
    sharedq::cli::ims_region()
}
