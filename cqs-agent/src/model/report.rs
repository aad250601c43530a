//! What a query returns: the state of a structure, which is the shared memory that holds the
//! queues, and the state of each queue in it.

use bincode::{Decode, Encode};

use super::queue_name::QueueName;

/// The state of a structure and its queues, at one instant.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Report {
    /// The structure.
    pub structure: StructureStatus,
    /// The queues that have messages, in the order of their names.
    pub queues: Vec<QueueStatus>,
}

/// The state of a structure. Sizes are in bytes.
///
/// When the primary structure fills up, the largest queues move to an overflow structure, so that
/// smaller queues keep working.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct StructureStatus {
    /// The structure's name.
    pub name: String,
    /// The name of the facility, which is the process that provides the shared memory.
    pub facility: String,
    /// Whether the durability setting is `disk`, so that commits wait for the disk.
    pub is_durable: bool,
    /// A number that rises each time that the structure is rebuilt.
    pub epoch: u64,
    /// The space that messages, keys and all else take in the primary structure.
    pub used: u64,
    /// The most that the primary structure can hold.
    pub size: u64,
    /// The space that messages take in the overflow structure.
    pub overflow_used: u64,
    /// The most that the overflow structure can hold.
    pub overflow_size: u64,
    /// The memory that is reserved for messages at present.
    pub reserved: u64,
    /// How many of the smallest list entries the reserved memory would hold. Each message takes an
    /// entry, and so does each queue, each stored value, and each interest of a connection in a
    /// queue, which is a request to be woken for its messages.
    pub entries_allocated: u64,
    /// How many list entries are in use.
    pub entries: u64,
    /// How many data elements the reserved memory holds. An element is a page of 16 KiB, which
    /// holds entries or a part of a long message.
    pub elements_allocated: u64,
    /// How many data elements are in use.
    pub elements: u64,
    /// How much of the log is not on disk yet.
    pub log_unflushed: u64,
    /// How much of the log a recovery would read after the newest checkpoint.
    pub log_since_checkpoint: u64,
    /// How many connections the structure has, the servers' own included.
    pub connections: u32,
    /// How many messages have been put in this epoch.
    pub puts: u64,
    /// Whether the disk has failed, or has no room for the log.
    pub is_log_blocked: bool,
}

/// The state of one queue.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct QueueStatus {
    /// The queue's name.
    pub name: QueueName,
    /// Messages that a read can get.
    pub ready: u32,
    /// Messages that are being processed, or are kept locked for a transaction manager that has
    /// died.
    pub locked: u32,
    /// Messages that wait for a time.
    pub delayed: u32,
    /// When the first ready message was put, in milliseconds since 1970.
    pub oldest_put_ms: Option<u64>,
    /// When the last ready message was put.
    pub newest_put_ms: Option<u64>,
    /// What overflow processing has done with the queue, if anything.
    pub overflow: Option<Overflow>,
}

impl QueueStatus {
    /// How many messages the queue has, whatever their state.
    pub fn total(&self) -> u32 {
        self.ready + self.locked + self.delayed
    }
}

/// What overflow processing has done with one of the largest queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Overflow {
    /// The queue is in the overflow structure until it is empty.
    Moved,
    /// The queue takes no puts while the structure is over its threshold.
    Restricted,
}

/// What takes room besides messages, and which queues refuse work for lack of room.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct RoomReport {
    /// How many keys are stored. Besides the users' idempotency keys, this counts the keys that
    /// sharedq stores for its own connections.
    pub keys: u64,
    /// The space that the keys take, in bytes.
    pub key_bytes: u64,
    /// The queues that have used their share, and refuse puts.
    pub full_queues: Vec<QueueName>,
    /// The names of the queues whose keys have used their share, and that refuse new keys.
    pub queues_full_of_keys: Vec<String>,
}

/// The memory budget, and the backlog that has been spilled to disk because it did not fit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct SpillReport {
    /// The memory budget in bytes. It is below the configured one if the machine has little memory.
    pub budget: u64,
    /// How much of the budget is in use.
    pub budget_used: u64,
    /// How many messages are on disk alone.
    pub messages: u64,
    /// The disk space that those messages take, in bytes.
    pub bytes: u64,
    /// Whether a reader has been unable to read a spill file in the last five minutes.
    pub has_unreadable_file: bool,
}
