//! The settings of the shared memory that holds the queues.
//!
//! A *structure* is one area of shared memory with queues in it, together with its log on disk. A
//! *facility* is the process that provides the memory (IBM: a coupling facility).

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::name::Name;
use crate::units::{MIB, duration, optional_size, size};

/// A process that provides the shared memory for structures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Facility {
    /// The facility's name.
    pub name: Name,
    /// The folder for the facility's files of shared memory, in place of `$SHAREDQ_SHM`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<PathBuf>,
}

impl Facility {
    /// A facility that keeps its shared memory in the usual folder.
    pub fn new(name: Name) -> Self {
        Self { name, folder: None }
    }
}

/// The structures of a group (one copy of sharedq), by their use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Structures {
    /// The main structure, with the job queues and the transaction managers' queues.
    pub msgq: StructureConfig,
    /// The structure for Fast Path messages that go from one transaction manager to another. Fast
    /// Path programs wait in processes of their own (IBM: expedited message handler queue).
    pub emhq: StructureConfig,
}

impl Default for Structures {
    fn default() -> Self {
        let msgq = StructureConfig::default();
        let emhq = StructureConfig {
            name: "EMHQ".into(),

            log_buffer: MIB,
            ..msgq.clone()
        };
        Self { msgq, emhq }
    }
}

/// One structure and its log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StructureConfig {
    /// The name shown in messages.
    pub name: String,
    /// Bytes reserved for messages at the start (IBM: INITSIZE). No more than `size` is reserved.
    #[serde(with = "size")]
    pub initial_size: u64,
    /// The most that the queues may hold, in memory and on disk together (IBM: SIZE). With `None`,
    /// only the disk limits the messages that can spill to it.
    #[serde(with = "optional_size", skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// The memory beyond which long queues spill to disk. `None` stands for the default.
    #[serde(with = "optional_size", skip_serializing_if = "Option::is_none")]
    pub memory_budget: Option<u64>,
    /// Extra bytes for the largest queues, once `overflow_threshold` is passed. If this is 0, new
    /// messages for those queues are refused.
    #[serde(with = "size")]
    pub overflow_size: u64,
    /// The percentage of `size` at which the largest queues overflow (IBM: OVFLWMAX).
    pub overflow_threshold: u32,
    /// The facilities that may hold the structure, best first (IBM: PREFLIST). Empty means all.
    pub preference: Vec<Name>,
    /// The bytes of log that can wait for the disk. This is also the size of a log file.
    #[serde(with = "size")]
    pub log_buffer: u64,
    /// How full the log buffer is, in percent, when it is written out early (IBM: HIGHOFFLOAD).
    pub high_offload: u32,
    /// How full such an early write leaves the buffer, in percent (IBM: LOWOFFLOAD).
    pub low_offload: u32,
    /// The log records between two system checkpoints, in which a queue server notes how much of
    /// the log is on disk (IBM: SYSCHKPT).
    pub system_checkpoint_after: u64,
    /// Whether `sharedq down` takes a structure checkpoint, which copies the queued messages to
    /// disk (IBM: /CQSET SHUTDOWN SHAREDQ).
    pub checkpoint_at_shutdown: bool,
    /// The fewest bytes of new log that are worth a structure checkpoint.
    #[serde(with = "size")]
    pub checkpoint_after: u64,
    /// How long a process may hold the structure's lock without progress before it is killed.
    #[serde(with = "duration")]
    pub stall_limit: Duration,
}

impl StructureConfig {
    /// The most characters in a structure's name.
    pub const NAME_LEN: usize = 16;
    /// The values that `size` may have.
    pub const SIZES: RangeInclusive<u64> = 256 * 1024..=1024 * 1024 * MIB;

    /// The values that `memory_budget` may have.
    pub const BUDGETS: RangeInclusive<u64> = 256 * 1024..=64 * 1024 * MIB;

    /// The memory budget, whether it is set or not.
    pub fn budget_or_default(&self) -> u64 {
        self.memory_budget.unwrap_or(64 * MIB)
    }

    /// `size` or, if that is not set, the limit for what cannot spill to disk.
    pub fn size_or_default(&self) -> u64 {
        let default = (4 * self.budget_or_default()).max(4096 * MIB);
        self.size.unwrap_or(default)
    }
}

impl Default for StructureConfig {
    fn default() -> Self {
        Self {
            name: "MSGQ".into(),
            initial_size: *Self::SIZES.start(),
            size: None,
            memory_budget: None,
            overflow_size: 0,
            overflow_threshold: 70,
            preference: Vec::new(),
            log_buffer: 8 * MIB,
            high_offload: 50,
            low_offload: 0,
            system_checkpoint_after: 1_000_000,
            checkpoint_at_shutdown: false,
            checkpoint_after: 64 * MIB,
            stall_limit: Duration::from_secs(10),
        }
    }
}
