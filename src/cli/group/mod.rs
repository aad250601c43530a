//! Starting and stopping a group.

pub(super) mod roles;
mod stop;
mod supervisor;
mod temporary;
mod up;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use proclib::{Config, Home};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub(super) use stop::down;
pub(super) use temporary::TemporaryGroup;
pub(super) use up::Up;

/// The configuration that the supervisor gives its processes, with its options applied.
const ACTIVE_CONFIG: &str = "active.toml";

/// The configuration that the group was last started with by `up`, unless it has been stopped.
pub(super) fn active_config(home: &Home) -> Option<Config> {
    Config::from_file(&home.runtime(ACTIVE_CONFIG)).ok().filter(|_| !cqs_agent::is_stopped(home))
}

/// A flag that SIGTERM, SIGINT and SIGHUP set.
pub(super) fn stop_flag() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}
