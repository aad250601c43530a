//! Taking snapshots of a group (a running copy of sharedq), by asking each of its structures
//! (stores of queues) for a report.
//!
//! The group's processes are its *members*, and its folder is its *home*. A *system* is one of its
//! transaction managers. A *held* member is one that stays stopped until an operator starts it.

use std::collections::BTreeMap;
use std::time::Duration;

use ims_region::definitions;
use sharedq_client::{Access, Client, Error};
use sharedq_config::{Config, StructureId};
use sharedq_group::Home;
use sharedq_group::members::{self, Member};

use super::problems::find_problems;
use super::queues::{QueueSummary, summarize_queues};
use super::snapshot::{AbsentMember, ClientPath, GroupSnapshot, StructureUsage};

/// Takes snapshots of one group. The observer stays connected between snapshots, and reconnects
/// when it must.
pub struct GroupObserver {
    home: Home,
    access: Access,
    clients: BTreeMap<StructureId, Client>,
}

/// What one structure has answered.
struct StructureAnswer {
    usage: StructureUsage,
    queues: Vec<QueueSummary>,
    client_path: ClientPath,
}

impl GroupObserver {
    /// If `home` names the main structure, as it does by default, the observer looks at all the
    /// group's structures. Otherwise it looks only at the structure that `home` names.
    pub fn new(home: Home, access: Access) -> Self {
        Self {
            home,
            access,
            clients: BTreeMap::new(),
        }
    }

    /// The home of the group that is observed.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Takes a snapshot. This waits up to `timeout` for a connection to the first structure, and
    /// does not wait for the others.
    pub fn snapshot(&mut self, mut timeout: Duration) -> GroupSnapshot {
        let config = self.readable_config();
        let mut structures = Vec::new();
        let mut queues = Vec::new();
        let mut unreachable = Vec::new();
        let mut first_client_path = None;
        for structure in self.structures_to_ask(config.as_ref()) {
            match self.ask(structure, timeout) {
                Ok(answer) => {
                    structures.push(answer.usage);
                    queues.extend(answer.queues);
                    first_client_path.get_or_insert(Ok(answer.client_path));
                }
                Err(error) => {
                    unreachable.push(structure);
                    first_client_path.get_or_insert(Err(error));
                }
            }
            timeout = Duration::ZERO;
        }

        let members = members::list(&self.home);
        let absent_members = match &config {
            Some(config) => self.absent_members(config, &members),
            None => Vec::new(),
        };
        let mut snapshot = GroupSnapshot {
            members,
            absent_members,
            structures,
            queues,
            client_path: first_client_path.unwrap_or(Err(Error::Interrupted)),
            problems: Vec::new(),
        };
        snapshot.problems = find_problems(&snapshot, &unreachable);
        snapshot
    }

    /// The group's configuration, unless it cannot be read or the group is another Unix user's.
    fn readable_config(&self) -> Option<Config> {
        let config = definitions::in_force(&self.home).ok()?;
        if self.home.is_foreign() {
            None
        } else {
            Some(config)
        }
    }

    fn structures_to_ask(&self, config: Option<&Config>) -> Vec<StructureId> {
        match config {
            Some(config) if self.home.structure() == StructureId::Messages => {
                structures_in_use(config)
            }
            _ => vec![self.home.structure()],
        }
    }

    /// Asks one structure for its reports. The connection is kept only if the structure answers.
    fn ask(&mut self, structure: StructureId, timeout: Duration) -> Result<StructureAnswer, Error> {
        let client = match self.clients.remove(&structure) {
            Some(client) => client,
            None => Client::builder()
                .home(self.home.path())
                .access(self.access)
                .structure(structure)
                .patience(timeout)
                .connect()?,
        };
        let report = client.status()?;
        let client_path = ClientPath {
            path: client.path(),
            why_not_xm: client.why_not_xm(),
        };
        // A queue server of an earlier release cannot report on stored keys, full queues or
        // spilling.
        let room = client.room().unwrap_or_default();
        let spill = client.spill_status().unwrap_or_default();
        self.clients.insert(structure, client);
        Ok(StructureAnswer {
            queues: summarize_queues(&report),
            usage: StructureUsage {
                status: report.structure,
                room,
                spill,
            },
            client_path,
        })
    }

    fn absent_members(&self, config: &Config, running: &[Member]) -> Vec<AbsentMember> {
        let mut absent = Vec::new();
        for id in definitions::member_ids(config) {
            if !running.iter().any(|member| member.id == id) {
                let is_held = id.is_held(&self.home);
                absent.push(AbsentMember { id, is_held });
            }
        }
        absent
    }
}

/// The shared structures, if any system uses them, and then the systems' private structures.
fn structures_in_use(config: &Config) -> Vec<StructureId> {
    let mut structures = Vec::new();
    if config.systems.iter().any(|system| !system.private_queues) {
        structures.extend(config.shared_structures());
    }
    for system in &config.systems {
        if system.private_queues {
            structures.push(system.structure());
        }
    }
    structures
}
