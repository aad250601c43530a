//! The configuration model and its defaults.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::name::Name;
use crate::units::{duration, size};

pub(crate) const MIB: u64 = 1 << 20;

/// Everything that defines a group. The default is two systems that run the sample transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// What an acknowledgement promises.
    pub durability: Durability,
    /// The coupling facilities. One holds the structure, and the others stand by.
    #[serde(rename = "facility")]
    pub facilities: Vec<Facility>,
    /// The shared-memory structures.
    #[serde(rename = "structure")]
    pub structures: Structures,
    /// The transaction managers, each with its queue server.
    #[serde(rename = "system")]
    pub systems: Vec<System>,
    /// The programs that transactions can run.
    #[serde(rename = "program")]
    pub programs: Vec<Program>,
    /// The transactions that terminals can enter.
    #[serde(rename = "transaction")]
    pub transactions: Vec<Transaction>,
}

/// What has happened to a change by the time it is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Durability {
    /// It is flushed to disk, and survives power loss.
    #[default]
    Disk,
    /// It is in shared memory, and survives the death of every process. The disk follows shortly.
    Memory,
}

/// A coupling facility.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Facility {
    /// Its name.
    pub name: Name,
    /// The folder under which it makes segments, in place of `$SHAREDQ_SHM`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<PathBuf>,
}

/// The structures of a group, by their use.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Structures {
    /// Holds the plain queues and those of the transaction manager.
    pub msgq: Structure,
}

/// One structure and its log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Structure {
    /// The name shown in messages.
    pub name: Name,
    /// Bytes reserved for messages at the start (IBM: INITSIZE). `size` caps it.
    #[serde(with = "size")]
    pub initial_size: u64,
    /// Bytes up to which it grows (IBM: SIZE).
    #[serde(with = "size")]
    pub size: u64,
    /// Bytes set aside for the largest queues once the threshold is passed. With none, puts to
    /// those queues are refused.
    #[serde(with = "size")]
    pub overflow_size: u64,
    /// The percentage of `size` at which the largest queues overflow (IBM: OVFLWMAX).
    pub overflow_threshold: u32,
    /// The facilities that may hold it, best first (IBM: PREFLIST). If none is named, all may.
    pub preference: Vec<Name>,
    /// Bytes of log that can wait for the disk. It is also the size of a log file.
    #[serde(with = "size")]
    pub log_buffer: u64,
    /// The percentage of `log_buffer` at which it is written out early (IBM: HIGHOFFLOAD).
    pub high_offload: u32,
    /// The percentage of `log_buffer` that such a write leaves (IBM: LOWOFFLOAD).
    pub low_offload: u32,
    /// Log records between two system checkpoints of a queue server (IBM: SYSCHKPT).
    pub system_checkpoint_after: u64,
    /// Whether `sharedq down` takes a structure checkpoint (IBM: /CQSET SHUTDOWN SHAREDQ).
    pub checkpoint_at_shutdown: bool,
    /// The least log, in bytes, that is worth a checkpoint.
    #[serde(with = "size")]
    pub checkpoint_after: u64,
    /// How long a process may hold the latch without progress before it is killed.
    #[serde(with = "duration")]
    pub stall_limit: Duration,
}

/// A transaction manager (IBM: an IMS system) and its queue server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct System {
    /// The system's id.
    pub name: Name,
    /// The name of its queue server.
    pub cqs: Name,
    /// How many dependent regions it runs. With none it only takes input.
    #[serde(default = "System::default_regions")]
    pub regions: u32,
    /// Whether its queue server lets clients map the structure.
    #[serde(default = "System::default_xm")]
    pub xm: bool,
    /// Whether the messages that it had locked stay locked after its death, until it restarts.
    #[serde(default)]
    pub hold: bool,
    /// What the supervisor does when its control region dies.
    #[serde(default)]
    pub restart: Restart,
}

/// How a control region is started again after a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Restart {
    /// At once. Held messages return to their queues.
    #[default]
    Emergency,
    /// At once. Held messages go to the cold queue.
    Cold,
    /// Not until an operator starts it.
    Manual,
}

/// A message program. It has either `builtin` or `command`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Program {
    /// The name by which transactions refer to it.
    pub name: Name,
    /// A program that is part of sharedq.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub builtin: Option<Builtin>,
    /// An executable written against the program API, and its arguments. No shell reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
}

/// The programs that are part of sharedq.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Builtin {
    /// Replies with the text that follows the transaction code.
    Echo,
}

/// A kind of input message, and what processes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Transaction {
    /// The first word of the input.
    pub code: Name,
    /// The program that processes it.
    pub program: Name,
    /// The systems that may run it. If none is named, all may.
    #[serde(default)]
    pub systems: Vec<Name>,
    /// How often a message may fail before it is suspended.
    #[serde(default = "Transaction::default_attempts")]
    pub attempts: u32,
}

impl Default for Config {
    fn default() -> Self {
        let echo = Name::literal("ECHO");
        let system = |name, cqs| System::new(Name::literal(name), Name::literal(cqs));
        Self {
            durability: Durability::default(),
            facilities: vec![Facility { name: Name::literal("CF01"), folder: None }],
            structures: Structures::default(),
            systems: vec![system("IMSA", "CQSA"), system("IMSB", "CQSB")],
            programs: vec![Program {
                name: echo,
                builtin: Some(Builtin::Echo),
                command: Vec::new(),
            }],
            transactions: vec![Transaction {
                code: echo,
                program: echo,
                systems: Vec::new(),
                attempts: Transaction::default_attempts(),
            }],
        }
    }
}

impl Default for Structure {
    fn default() -> Self {
        Self {
            name: Name::literal("MSGQ"),
            initial_size: 8 * MIB,
            size: 4096 * MIB,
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

impl Config {
    /// The facilities that may hold `structure`, best first.
    pub fn preference(&self, structure: &Structure) -> Vec<Name> {
        match &structure.preference[..] {
            [] => self.facilities.iter().map(|facility| facility.name).collect(),
            named => named.to_vec(),
        }
    }
}

impl Structure {
    /// The values that `size` may have.
    pub const SIZES: RangeInclusive<u64> = 256 * 1024..=1024 * 1024 * MIB;
}

impl System {
    /// A system with the default settings.
    pub fn new(name: Name, cqs: Name) -> Self {
        Self {
            name,
            cqs,
            regions: Self::default_regions(),
            xm: Self::default_xm(),
            hold: false,
            restart: Restart::default(),
        }
    }

    fn default_regions() -> u32 {
        2
    }

    fn default_xm() -> bool {
        true
    }
}

impl Transaction {
    /// Whether the regions of `system` may process it.
    pub fn runs_on(&self, system: Name) -> bool {
        self.systems.is_empty() || self.systems.contains(&system)
    }

    fn default_attempts() -> u32 {
        10
    }
}

impl FromStr for Durability {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "disk" => Ok(Self::Disk),
            "memory" => Ok(Self::Memory),
            _ => Err("expected `disk` or `memory`"),
        }
    }
}

impl TryFrom<String> for Durability {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Durability {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Disk => "disk",
            Self::Memory => "memory",
        })
    }
}
