//! What a waiter does about a holder that does not let go.

use std::time::{Duration, Instant};

use rustix::process::{Signal, pidfd_send_signal};
use shm_layout::Holder;

use crate::error::Error;
use crate::identity::Token;
use crate::settings::text_of;
use crate::structure::Structure;

const SHORTEST_PROBE_INTERVAL: Duration = Duration::from_millis(5);
const PROBE_INTERVAL_PER_CONNECTOR: Duration = Duration::from_micros(100);

/// A waiter gives up this long after the stall limit, by when a server should have acted.
const GRACE: Duration = Duration::from_secs(3);

/// Which latch is waited for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaited {
    Lists,
    /// Its holder may be waiting for a slow disk, so only a stopped one counts as stalled.
    LogWriter,
}

impl Structure {
    /// How long a waiter sleeps before it asks the kernel whether the holder is alive.
    ///
    /// The kernel walks every connector's lock to answer. If a thousand waiters asked as often as a
    /// few do, they would take the cores from the holder, and so wait longer still.
    pub(crate) fn probe_interval(&self) -> Duration {
        SHORTEST_PROBE_INTERVAL.max(PROBE_INTERVAL_PER_CONNECTOR * self.slots_used() as u32)
    }
}

/// Watches the holders of a latch during one wait.
pub(crate) struct Watch<'s> {
    structure: &'s Structure,
    awaited: Awaited,
    may_kill: bool,
    /// The holder and its progress when they last changed, and when that was.
    last: Option<(Holder, u64, Instant)>,
}

impl<'s> Watch<'s> {
    pub(crate) fn new(structure: &'s Structure, awaited: Awaited, may_kill: bool) -> Self {
        Self { structure, awaited, may_kill, last: None }
    }

    /// Returns whether `holder` is dead. A live one that has stalled is killed if this waiter
    /// may do that, and otherwise named in an error.
    pub(crate) fn is_dead(&mut self, holder: Holder, progress: u64) -> Result<bool, Error> {
        let stalled_for = match self.last {
            Some((same, then, since)) if (same, then) == (holder, progress) => since.elapsed(),
            _ => {
                self.last = Some((holder, progress, Instant::now()));
                return Ok(false);
            }
        };
        let token = Token(holder);
        if !self.structure.store.is_alive(token) {
            return Ok(true);
        }
        if stalled_for >= self.structure.settings.stall_limit() {
            self.end_stall(token, stalled_for)?;
        }
        Ok(false)
    }

    fn end_stall(&mut self, token: Token, stalled_for: Duration) -> Result<(), Error> {
        let profile = self.structure.profile(token);
        let process = profile.process();
        if self.awaited == Awaited::LogWriter && !process.is_stopped() {
            self.last = None;
            return Ok(());
        }
        let report = format!(
            "process {} (system {}) has held the latch of structure {} for {:.1} s",
            process.pid,
            text_of(&profile.system),
            self.structure.settings.name(),
            stalled_for.as_secs_f64()
        );
        let is_other = self.structure.has_connector(token) && process.pid != std::process::id();
        let handle = (self.may_kill && is_other).then(|| process.open()).flatten();
        if handle.is_some_and(|handle| pidfd_send_signal(handle, Signal::KILL).is_ok()) {
            tracing::warn!("{report}, which is past the stall limit: killing it");
            self.last = None;
        } else if stalled_for >= self.structure.settings.stall_limit() + GRACE {
            return Err(Error::Stalled(format!(
                "{report}\n  help: if it is stopped, resume it with `kill -CONT {0}`; otherwise kill it",
                process.pid
            )));
        }
        Ok(())
    }
}
