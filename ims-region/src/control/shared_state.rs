//! The state that all threads of a control region share.
//!
//! The control region is the server process of a system, which is one instance of the transaction
//! manager and is described by `ims`. A group is all the systems of an installation, and the
//! definitions are its configuration. Terminals are clients, and regions are the processes that run
//! programs. Fast Path inputs are short requests for programs that are kept running.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use sharedq_config::Name;

use super::balancing_group::BalancingGroups;
use super::roster::RegionRoster;
use crate::error::Error;
use crate::model::program_calls::RegionKind;
use crate::model::protocol::RegionSpec;
use crate::model::terminal_status::Status;
use crate::system::{self, DefinitionsSnapshot, GroupStatus, SystemContext};

/// How long a command waits for the regions to act on a change of status.
const REGION_TIMEOUT: Duration = Duration::from_secs(1);

/// A region wakes the waiting command when it has acted on a change. The command also looks again
/// after this long, because a region may instead die or take a message.
const LONGEST_REGION_SLEEP: Duration = Duration::from_millis(50);

/// The process that owns one system's terminals and Fast Path inputs, and carries out its commands.
pub(crate) struct ControlRegion {
    pub(crate) ims: SystemContext,
    /// The Fast Path inputs that wait in this process.
    pub(crate) balancing_groups: BalancingGroups,
    /// The processes that have signed on to run programs.
    pub(crate) regions: RegionRoster,
    /// The version of the definitions that was in force when an operator last prepared a change of
    /// them here, with /MODIFY PREPARE.
    pub(crate) prepared_at_version: Mutex<Option<u64>>,
    /// The terminals that are logged on, by the names that their input comes from.
    terminals: Mutex<BTreeMap<Name, Status>>,
    /// Notified when a command of this system has started or stopped something.
    status_changed: Condvar,
    /// Held while a thread decides to wait for `status_changed`, so that no notification is missed.
    status_lock: Mutex<()>,
}

impl ControlRegion {
    pub(super) fn new(ims: SystemContext) -> Self {
        Self {
            ims,
            balancing_groups: BalancingGroups::default(),
            regions: RegionRoster::default(),
            prepared_at_version: Mutex::default(),
            terminals: Mutex::default(),
            status_changed: Condvar::new(),
            status_lock: Mutex::default(),
        }
    }

    /// The terminals that are logged on here, in the order of their names.
    pub(crate) fn logged_on_terminals(&self) -> Vec<Status> {
        self.terminals.lock().values().copied().collect()
    }

    /// How many terminals are logged on here.
    pub(super) fn terminal_count(&self) -> usize {
        self.terminals.lock().len()
    }

    /// Adds a terminal to [`Self::logged_on_terminals`], or updates its entry.
    pub(super) fn publish_terminal(&self, status: Status) {
        self.terminals.lock().insert(status.lterm, status);
    }

    /// Removes a terminal from [`Self::logged_on_terminals`].
    pub(super) fn withdraw_terminal(&self, lterm: Name) {
        self.terminals.lock().remove(&lterm);
    }

    /// Changes what operators have stopped or assigned in this system, and waits until the change
    /// has taken effect.
    pub(crate) fn change_own_status(
        &self,
        change: impl FnOnce(&mut system::SystemStatus),
    ) -> Result<(), Error> {
        self.change_group_status(|group| change(group.system_mut(self.ims.name())))
    }

    /// As [`Self::change_own_status`], for what operators have decided for the whole group.
    pub(crate) fn change_group_status(
        &self,
        change: impl FnOnce(&mut GroupStatus),
    ) -> Result<(), Error> {
        self.ims.change_status(change)?;
        self.notify_status_change();
        self.await_idle_regions();
        Ok(())
    }

    fn notify_status_change(&self) {
        let _guard = self.status_lock.lock();
        self.status_changed.notify_all();
    }

    /// Waits until `snapshot` is out of date, for at most `timeout`.
    ///
    /// Only a command of this system ends the wait early. That is enough for a thread that waits
    /// for something to be started, because each system's resources are started by its own
    /// commands.
    pub(super) fn await_status_change(&self, snapshot: &DefinitionsSnapshot, timeout: Duration) {
        let mut guard = self.status_lock.lock();
        if !self.ims.has_changed(snapshot) {
            self.status_changed.wait_for(&mut guard, timeout);
        }
    }

    /// Waits until each idle message region (a region that is not tied to one program) is reading
    /// the queues that the latest change calls for.
    ///
    /// A region that misses the timeout does no harm, because a region checks for changes again
    /// before it runs a message.
    fn await_idle_regions(&self) {
        let stats = &self.ims.stats;
        let revision = self.ims.change_counter.revision();
        let is_behind = |region: &RegionSpec| {
            region.kind == Some(RegionKind::Message)
                && stats.activity(region.number).is_none()
                && !stats.has_seen(region.number, revision)
        };
        let start = Instant::now();
        while self.regions.list().iter().any(is_behind) && start.elapsed() < REGION_TIMEOUT {
            stats.await_revision_shown(LONGEST_REGION_SLEEP);
        }
    }
}
