//! Places at which a test can kill a process.

/// Marks a place between two steps of a change. Without the `crash-points` feature, which only
/// tests turn on, it compiles to nothing.
#[cfg(not(feature = "crash-points"))]
#[inline(always)]
pub fn crash_point() {}

/// Marks a place between two steps of a change.
///
/// If `SHAREDQ_CRASH_POINTS` names a folder, the first process to reach the line that the
/// folder's file `armed` names (`FILE:LINE`) renames that file to `fired` and sends itself
/// `SIGKILL`. Each process also lists the points that it has passed in the file `reached`.
#[cfg(feature = "crash-points")]
#[track_caller]
pub fn crash_point() {
    static PLAN: std::sync::LazyLock<Option<plan::Plan>> =
        std::sync::LazyLock::new(plan::Plan::load);
    if let Some(plan) = &*PLAN {
        plan.reach(std::panic::Location::caller());
    }
}

#[cfg(feature = "crash-points")]
mod plan {
    use std::collections::HashSet;
    use std::fs::{self, File};
    use std::io::Write;
    use std::panic::Location;
    use std::path::PathBuf;
    use std::sync::Mutex;

    use rustix::process::{Signal, getpid, kill_process};

    pub(super) struct Plan {
        folder: PathBuf,
        seen: Mutex<HashSet<&'static Location<'static>>>,
    }

    impl Plan {
        pub(super) fn load() -> Option<Self> {
            let folder = std::env::var_os("SHAREDQ_CRASH_POINTS")?.into();
            Some(Self { folder, seen: Mutex::default() })
        }

        pub(super) fn reach(&self, place: &'static Location<'static>) {
            let name = format!("{}:{}\n", place.file(), place.line());
            if self.seen.lock().is_ok_and(|mut seen| seen.insert(place)) {
                let list =
                    File::options().create(true).append(true).open(self.folder.join("reached"));
                let _ = list.and_then(|mut list| list.write_all(name.as_bytes()));
            }
            let armed = self.folder.join("armed");
            let Ok(order) = fs::read_to_string(&armed) else {
                return;
            };
            // A second line, `stop`, asks for SIGSTOP in place of SIGKILL.
            let Some(manner) = order.strip_prefix(&name) else {
                return;
            };
            if fs::rename(&armed, self.folder.join("fired")).is_ok() {
                let signal = if manner == "stop" { Signal::STOP } else { Signal::KILL };
                let _ = kill_process(getpid(), signal);
            }
        }
    }
}
