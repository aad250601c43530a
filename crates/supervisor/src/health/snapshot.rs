//! The state of a group (a running copy of sharedq) at one moment: its processes (*members*), its
//! shared memory (*structures*) and its queues.

use sharedq_client::{Path, RoomReport, SpillReport, StructureStatus};
use sharedq_group::members::{Member, MemberId};

use super::queues::QueueSummary;

/// The state of a group at one moment.
pub struct GroupSnapshot {
    /// The running processes. A Unix user other than the group's owner sees none.
    pub members: Vec<Member>,
    /// The members that the configuration has, and that have no process.
    pub absent_members: Vec<AbsentMember>,
    /// The structures that answered.
    pub structures: Vec<StructureUsage>,
    /// The queues in those structures, without the queues that are empty.
    pub queues: Vec<QueueSummary>,
    /// How the observer reaches the first structure, or why it cannot.
    pub client_path: Result<ClientPath, cqs_agent::Error>,
    /// What is wrong, in words for the user. A healthy group has no problems.
    pub problems: Vec<String>,
}

/// A member of the configuration that has no process.
pub struct AbsentMember {
    /// The member's role and name.
    pub id: MemberId,
    /// Whether the member stays stopped until an operator starts it.
    pub is_held: bool,
}

impl AbsentMember {
    /// The word that reports use for the member's state.
    pub fn state(&self) -> &'static str {
        if self.is_held { "stopped" } else { "down" }
    }
}

/// How much of one structure is in use. A structure is a store of queues in shared memory.
pub struct StructureUsage {
    /// The structure's name, sizes and counters.
    pub status: StructureStatus,
    /// The space that its deduplication keys take, and which of its queues are full.
    pub room: RoomReport,
    /// Its memory budget, and how much of its backlog is on disk alone.
    pub spill: SpillReport,
}

impl StructureUsage {
    /// The share of the structure's size that is used, rounded down.
    pub fn percent_full(&self) -> u64 {
        self.status.used * 100 / self.status.size.max(1)
    }
}

/// How a client reaches the queues.
pub struct ClientPath {
    /// Directly in shared memory (XM), or through a queue server's socket (SVC).
    pub path: Path,
    /// The reason, if the client could not use the faster XM path.
    pub why_not_xm: Option<String>,
}
