//! The bytes of a structure's segment, which is the shared memory that holds the queues.
//!
//! The segment has four areas:
//!
//! 1. The [`StructureHeader`].
//! 2. The log buffer, a ring that holds the newest log records.
//! 3. A [`PageHeader`] for each page.
//! 4. The *pages*. Each is cut into *blocks* of one size, or holds a part of a long message.
//!
//! Blocks and pages are known by numbers, and a word that points to neither holds [`NONE`]. Words
//! of type `Word32` and `Word64` are changed only under the latch, which is the lock on the whole
//! structure. Atomics are used without the latch.
//!
//! Any change to the order or size of a field needs a new version in [`FORMAT`].
//!
//! An *entry* is a message's control record, and a *sublist* is a queue. A *run* stands for
//! messages that have been *spilled*, or moved from memory to a file. A *connector* is a thread
//! that uses the structure, and may work for a *system*, which is a named transaction manager. The
//! *facility* is the process that provides the memory.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicU64};

use shm_layout::{
    Bytes, Ecb, Format, Journal, Latch, Preamble, Rounds, Tickets, Word, Word32, Word64,
    shared_struct,
};

use crate::connector_id::MAX_CONNECTORS;
use crate::profile::Profile;
use crate::run::RUN_WORDS;
use crate::settings::StructureSettings;
use crate::size_class::CLASS_COUNT;
use crate::units::GRANULE_BYTES;

pub(crate) const FORMAT: Format = Format {
    magic: *b"SQLISTS\0",
    version: 6,
};

/// The length of the key that names a sublist.
pub(crate) const KEY_BYTES: usize = 64;

/// The room for the text that says why a structure was given up.
pub(crate) const REASON_BYTES: usize = 96;

pub(crate) const SUBLIST_BUCKETS: usize = 1 << 16;
pub(crate) const VALUE_BUCKETS: usize = 1 << 18;
pub(crate) const TIMER_LEVELS: usize = 4;
pub(crate) const TIMER_BUCKETS: usize = 1 << 10;
const MAX_DUTIES: usize = 16;

/// What a word holds in place of a block number, a page number or a connector id.
pub(crate) const NONE: u32 = 0;

/// The number of the block or page that `pointer` points to, if it points to any.
#[inline]
pub(crate) fn target_of(pointer: &Word32) -> Option<u32> {
    match pointer.get() {
        NONE => None,
        number => Some(number),
    }
}

shared_struct! {
    /// The start of the segment.
    pub(crate) struct StructureHeader {
        preamble: Preamble,
        pub(crate) settings: Bytes<{ size_of::<StructureSettings>() }>,
        pub(crate) settings_checksum: AtomicU32,
        pub(crate) published: PublishedWords,
        pub(crate) guarded: GuardedWords,
        pub(crate) flush: FlushWords,
        pub(crate) requests: RequestWords,
        /// The id of the connector that has each duty (IBM: the lock table, and the master's name
        /// on the control queue).
        pub(crate) duty_holders: [Word32; MAX_DUTIES],
        pub(crate) slots: [ConnectorSlot; MAX_CONNECTORS],
        /// A hash table of the sublists, by key (IBM: the list headers).
        pub(crate) sublist_buckets: [Word32; SUBLIST_BUCKETS],
        /// A hash table of the stored values, by key.
        pub(crate) value_buckets: [Word32; VALUE_BUCKETS],
        /// The timer wheels of the delayed entries, the finest first.
        pub(crate) timer_buckets: [[BlockList; TIMER_BUCKETS]; TIMER_LEVELS],
        /// The old values of the words that the holder of the latch has changed.
        pub(crate) journal: Journal,
    }
}

shared_struct! {
    /// Words that every change reads, and that are seldom written.
    #[repr(align(64))]
    pub(crate) struct PublishedWords {
        /// The stage of its life that the structure is in.
        pub(crate) state: AtomicU32,
        /// The highest page that has been given memory. Lower pages may have given theirs back.
        pub(crate) capacity: AtomicU32,
        /// How many pages the free memory of the machine would allow in all.
        pub(crate) attainable: AtomicU32,
        /// Set if the facility's cgroup allows less memory than the segment's file system.
        pub(crate) is_limited_by_cgroup: AtomicU32,
        /// The `errno` of a failed write to the log, with a tag in the upper half, or 0.
        pub(crate) log_failure: AtomicU32,
        /// The `errno` that stops the facility from adding log files, or 0.
        pub(crate) log_refusal: AtomicU32,
        /// Set while the log has waited for longer than the stall limit to be written.
        pub(crate) is_log_stalled: AtomicU32,
        /// The id of a holder of the latch that has stalled and cannot be killed, or `NONE`.
        pub(crate) abandoned_holder: AtomicU32,
        /// The flag of each process's `DiscardGuard`.
        pub(crate) is_discarded: AtomicU32,
        /// Whether the whole log buffer and the whole journal have memory: see `Expansion`.
        pub(crate) expansion: AtomicU32,
        /// The `errno` with which a full disk keeps messages from being spilled, or 0.
        pub(crate) spill_refusal: AtomicU32,
        /// How much of the memory budget was still in use when no more could be spilled.
        pub(crate) unspillable_bytes: AtomicU64,
        /// When a reader last found a spill file damaged or missing, in ms since 1970, or 0.
        pub(crate) spill_unreadable_ms: AtomicU64,
        /// No slot with this number or a higher one has been used.
        pub(crate) slots_used: AtomicU32,
        /// Log files exist up to this position. It is 0 until the log has been started.
        pub(crate) log_prepared: AtomicU64,
        /// The disk has room for the log up to this position. It is below `log_prepared` only on a
        /// copy-on-write file system.
        pub(crate) log_affordable: AtomicU64,
        /// The log's tail minus this is the amount of log since the last checkpoint.
        pub(crate) last_checkpoint_position: AtomicU64,
        /// The position before which the log is no longer needed, and its bitwise inverse. Files
        /// are deleted because of this position, so damage to it must be noticed.
        pub(crate) log_trim: [AtomicU64; 2],
    }
}

shared_struct! {
    /// The latch, and the words that most changes write.
    #[repr(align(64))]
    pub(crate) struct GuardedWords {
        pub(crate) latch: Latch,
        /// Rises while the latch is in use, so that a waiter can tell a busy latch from a stuck
        /// one.
        pub(crate) progress: Word32,
        /// Set while a change that is too long for the journal is being made.
        pub(crate) is_unfinished: Word32,
        /// The position after the last log record.
        pub(crate) log_tail: Word64,
        /// How many records this structure has logged.
        pub(crate) log_records: Word64,
        /// The total length of the messages that are in memory.
        pub(crate) body_bytes: Word64,
        /// How many blocks are in use.
        pub(crate) blocks: Word32,
        pub(crate) pages: PagePool,
        /// The units that are charged to each `Tier`.
        pub(crate) tier_units: [Word64; 3],
        /// How often large sublists have been moved out of the primary tier, the space that all
        /// queues start in.
        pub(crate) overflow_rounds: Word32,
        /// How many messages have been put since the structure was allocated.
        pub(crate) puts: Word64,
        /// Set once the structure has held a message whose bytes are not in the log.
        pub(crate) had_nonrecoverable: Word32,
        /// Set once a change has been made without its log record.
        pub(crate) has_unlogged_changes: Word32,
        /// How many of the stored values are charged to a sublist.
        pub(crate) charged_values: Word32,
        /// Set if a connector has put off wake-ups, which it would not send if it died.
        pub(crate) has_postponed_monitors: Word32,
        /// For each size of block, the first of the pages that have a free block of that size.
        pub(crate) open_pages: [Word32; CLASS_COUNT],
        pub(crate) spilled: SpillTotals,
        /// Every sublist.
        pub(crate) sublists: BlockList,
        /// Every stored value.
        pub(crate) stored_values: BlockList,
        /// The entries that stay locked for dead systems.
        pub(crate) held: BlockList,
        /// How many entries are on the timer wheels.
        pub(crate) timers: Word32,
        /// When entries were last moved from the coarser timer wheels to the finer.
        pub(crate) timers_cascaded_ms: Word64,
        /// The first tick of the finest timer wheel whose bucket may hold an entry that is due.
        pub(crate) timer_cursor: Word64,
        /// When the connector that runs the timers will next look at them.
        pub(crate) timer_alarm_ms: Word64,
    }
}

shared_struct! {
    /// The state of writing the log to disk, on a cache line of its own.
    #[repr(align(64))]
    pub(crate) struct FlushWords {
        /// Who is writing the log, and how far it is on disk. A write needs no journal, because
        /// repeating it gives the same bytes.
        pub(crate) rounds: Rounds,
    }
}

shared_struct! {
    /// What connectors ask of other processes. An `Ecb` (event control block) wakes one sleeper.
    #[repr(align(64))]
    pub(crate) struct RequestWords {
        /// Wakes the facility's thread that provides memory and log files.
        pub(crate) facility: Ecb,
        /// Wakes the facility's thread that writes the log to disk.
        pub(crate) offload: Ecb,
        /// Set while a connector waits for that thread to flush everything.
        pub(crate) is_flush_wanted: AtomicU32,
        /// Requests for memory or log files.
        pub(crate) space: Tickets,
        /// Set once a connector has asked for the structure to be expanded.
        pub(crate) is_expansion_wanted: AtomicU32,
        /// The most pages that a waiting connector has asked for.
        pub(crate) wanted_pages: AtomicU32,
        /// The pages that a load needs, if that is more than this structure can ever have.
        pub(crate) required_pages: AtomicU32,
        /// Requests from producers that wait for messages to be spilled.
        pub(crate) spills: Tickets,
        /// Requests for a checkpoint of the structure.
        pub(crate) checkpoints: Tickets,
        /// Counts requests that every queue server save its own state.
        pub(crate) system_checkpoints: AtomicU32,
        /// Why the structure was given up, as text that is padded with blanks.
        pub(crate) reason: Bytes<REASON_BYTES>,
    }
}

shared_struct! {
    /// The state of the allocator of pages.
    pub(crate) struct PagePool {
        /// Pages with a higher number have never been used, and are on no chain.
        pub(crate) high_water: Word32,
        /// How many pages are in use.
        pub(crate) used: Word32,
        /// The first of the free pages that have memory behind them.
        pub(crate) free: Word32,
        /// The first of the pages whose memory has been given back.
        pub(crate) released: Word32,
        pub(crate) released_count: Word32,
    }
}

shared_struct! {
    /// The sums over all runs.
    pub(crate) struct SpillTotals {
        pub(crate) messages: Word64,
        pub(crate) units: Word64,
        /// How much of the spill files the runs cover.
        pub(crate) bytes: Word64,
        /// How much of the spill files has been read back or purged. This only grows.
        pub(crate) fetched_or_purged_bytes: Word64,
        /// No spilled message is longer than this. It is 0 while nothing is spilled.
        pub(crate) longest_message_bytes: Word32,
    }
}

shared_struct! {
    /// What one page is used for.
    #[repr(align(32))]
    pub(crate) struct PageHeader {
        /// The size of the page's blocks in granules, or 0 if the page is not cut into blocks.
        pub(crate) class: Word32,
        /// The first of the blocks that have been freed.
        pub(crate) free: Word32,
        /// How many blocks are in use.
        pub(crate) used: Word32,
        /// How many different blocks have ever been allocated. They are at the start of the page,
        /// and the rest is untouched.
        pub(crate) blocks_carved: Word32,
        /// The next page of a message, of a chain of the pool, or of a list of open pages.
        pub(crate) next: Word32,
        /// The previous page of a list of open pages.
        pub(crate) previous: Word32,
    }
}

shared_struct! {
    /// A doubly linked list of blocks.
    pub(crate) struct BlockList {
        pub(crate) head: Word32,
        pub(crate) tail: Word32,
        pub(crate) len: Word32,
    }
}

shared_struct! {
    /// The shared state of one connector.
    #[repr(align(64))]
    pub(crate) struct ConnectorSlot {
        /// The connector that has the slot, or `NONE`.
        pub(crate) connector_id: AtomicU32,
        /// Equals `connector_id` once the connector is proven dead.
        pub(crate) dead_connector_id: AtomicU32,
        /// Wakes the connector.
        pub(crate) ecb: Ecb,
        /// Whether the connector is waiting for a message, and in which way.
        pub(crate) waiting: Word32,
        /// The sublist for which the connector was woken. If the connector leaves entries there,
        /// it must wake the next waiter.
        pub(crate) woken_for: Word32,
        /// The monitor that exists only during a wait on a single sublist.
        pub(crate) temporary_monitor: Word32,
        /// The first of the monitors that the connector has registered for lasting use.
        pub(crate) monitors: Word32,
        /// The entries that the connector has locked (IBM: its share of the lock queue).
        pub(crate) locked: BlockList,
        /// The entries that the connector is still filling with the bytes of long messages.
        pub(crate) staging: BlockList,
        /// The connector's monitors that have fired (IBM: the event queue).
        pub(crate) events: BlockList,
        /// When the connector's death was first dealt with, or 0.
        pub(crate) died_ms: Word64,
        pub(crate) profile: Bytes<{ size_of::<Profile>() }>,
    }
}

shared_struct! {
    /// The start of every block: what it holds, and its neighbours on a `BlockList`.
    pub(crate) struct BlockNode {
        pub(crate) kind: Word32,
        pub(crate) next: Word32,
        pub(crate) previous: Word32,
    }
}

shared_struct! {
    /// The smallest step in which pages are cut. Every block starts at a granule.
    #[repr(align(64))]
    pub(crate) struct Granule {
        bytes: Bytes<GRANULE_BYTES>,
    }
}

shared_struct! {
    /// An entry: the control record of one message, or of the second part of a long message.
    /// The entry's first bytes follow this record, in the same block.
    pub(crate) struct EntryBlock {
        pub(crate) node: BlockNode,
        pub(crate) sublist: Word32,
        /// Which kind of list the entry is on.
        pub(crate) place: Word32,
        /// A connector's id or the level of a timer wheel, according to the place.
        pub(crate) owner: Word32,
        /// How many of the entry's bytes are in its own block.
        pub(crate) inline_len: Word32,
        /// The block that holds the next bytes, or `NONE`.
        pub(crate) extension: Word32,
        /// The chain of pages that holds the last bytes.
        pub(crate) first_page: Word32,
        pub(crate) last_page: Word32,
        /// How many bytes the entry holds in those three places together.
        pub(crate) len: Word32,
        /// The length of the whole message.
        pub(crate) total_len: Word32,
        /// The entry that holds the rest of the message, or `NONE`.
        pub(crate) remainder: Word32,
        /// The checksum of the whole message's bytes.
        pub(crate) checksum: Word32,
        pub(crate) deliveries: Word32,
        pub(crate) failures: Word32,
        pub(crate) flags: Word32,
        /// A checksum of the sublist's key and of the message's metadata, without the two counts.
        pub(crate) seal: Word32,
        pub(crate) id: Word64,
        /// The key by which the ready entries of a sublist are sorted.
        pub(crate) order: Word64,
        /// The id of the first message in the chain of messages that led to this one (IBM: the unit
        /// of work).
        pub(crate) origin: Word64,
        pub(crate) put_ms: Word64,
        /// A time or a system's name, according to the place.
        pub(crate) until: Word64,
    }
}

shared_struct! {
    /// More bytes of an entry. They follow this record, in the same block.
    pub(crate) struct ExtensionBlock {
        pub(crate) node: BlockNode,
        pub(crate) len: Word32,
    }
}

shared_struct! {
    /// A run: messages of one sublist that are in a spill file.
    pub(crate) struct RunBlock {
        pub(crate) node: BlockNode,
        pub(crate) sublist: Word32,
        /// A checksum of `words` and of the sublist's key.
        pub(crate) seal: Word32,
        pub(crate) words: [Word64; RUN_WORDS],
    }
}

shared_struct! {
    /// A sublist: the queue of the entries that have one key. What every put and read needs comes
    /// before the key, in one cache line.
    pub(crate) struct SublistBlock {
        pub(crate) node: BlockNode,
        pub(crate) next_in_bucket: Word32,
        /// The entries that can be read, always sorted by `order`.
        pub(crate) ready: BlockList,
        /// The monitors that wait for an entry to become ready.
        pub(crate) armed: BlockList,
        /// The space that is charged to the sublist.
        pub(crate) units: Word64,
        /// The account that the space counts against.
        pub(crate) tier: Word32,
        /// How many entries, runs, monitors and stored values refer to the sublist.
        pub(crate) references: Word32,
        /// How many of its entries are locked, or held for a dead system.
        pub(crate) locked: Word32,
        /// How many messages its runs have.
        pub(crate) spilled: Word32,
        pub(crate) key: Bytes<KEY_BYTES>,
        /// How many of its entries wait for a time.
        pub(crate) delayed: Word32,
        /// The entry that last returned to `ready`. The search for the next one's position starts
        /// there.
        pub(crate) last_returned: Word32,
        /// The runs, sorted by the order of their messages.
        pub(crate) runs: BlockList,
        /// The sum of the runs' units.
        pub(crate) spilled_units: Word64,
        /// The reader that takes a message of this order or a later one reads ahead in the runs.
        pub(crate) read_ahead_order: Word64,
    }
}

shared_struct! {
    /// A monitor: a connector's request to be woken when a sublist has an entry (IBM: event
    /// monitor controls).
    pub(crate) struct MonitorBlock {
        pub(crate) node: BlockNode,
        pub(crate) sublist: Word32,
        /// The connector's id.
        pub(crate) owner: Word32,
        /// Set while the monitor is on its sublist's `armed` list.
        pub(crate) is_armed: Word32,
        /// The monitor wakes its owner only while the owner's `waiting` word has this value.
        pub(crate) wait_kind: Word32,
        /// The owner's next registered monitor.
        pub(crate) next_of_owner: Word32,
        /// The rank (priority) and the limit on concurrency of a registered monitor, packed
        /// together.
        pub(crate) terms: Word32,
    }
}

shared_struct! {
    /// A stored value: a number that is remembered under a key for a time.
    pub(crate) struct StoredValueBlock {
        pub(crate) node: BlockNode,
        /// A check value over the key, the value and the expiry.
        pub(crate) seal: Word32,
        pub(crate) next_in_bucket: Word32,
        pub(crate) key: Bytes<16>,
        /// The sublist to which the block's space is charged, or `NONE`.
        pub(crate) sublist: Word32,
        pub(crate) value: Word64,
        pub(crate) expires_ms: Word64,
    }
}

const _: () = assert!(offset_of!(SublistBlock, key) == GRANULE_BYTES);
