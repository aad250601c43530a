//! What a system's processes show of their work, for the operator's displays: what each region is
//! running, counts of messages, and trace tables.
//!
//! A *system* is one control region (the process that clients connect to) with its dependent
//! regions (the worker processes that run programs). A *transaction* is a named kind of request.
//!
//! The control region makes this shared memory, and passes it to its dependent regions. No message
//! depends on the contents. So all accesses are relaxed, and a reader may see a trace entry that is
//! half written.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use sharedq_config::Name;
use shm_layout::{Ecb, Format, Preamble, Segment, Spin, View, shared_struct};

use super::change_counter::Revision;

const FORMAT: Format = Format {
    magic: *b"SQMETER\0",
    version: 2,
};

/// The length of the arrays that have an entry (a slot) for each region number.
const REGION_SLOTS: usize = 1000;

/// The size of the hash table of counters. It is twice the most transactions that a system can
/// have, so that the search for a free slot is short.
const COUNTER_SLOTS: usize = 1 << 17;

/// The most slots that one search of the hash table looks at.
const MAX_PROBES: usize = 256;

/// Spreads similar names over the hash table. It is 2 to the power of 64, over the golden ratio.
const HASH_MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

/// How many entries a trace table keeps.
const TRACE_ENTRIES: usize = 4096;

/// The word that is stored in place of a name, where there is none.
const NO_NAME: u64 = 0;

shared_struct! {
    /// A trace table, in which each new entry overwrites the oldest.
    struct TraceRing {
        is_on: AtomicU64,
        /// How many entries have ever been written.
        written: AtomicU64,
        /// Each entry holds the fields of a [`TraceEntry`], in order.
        entries: [[AtomicU64; 4]; TRACE_ENTRIES],
    }
}

shared_struct! {
    /// The contents of the shared memory.
    struct StatsLayout {
        preamble: Preamble,
        /// The code of the transaction that each region is running.
        activities: [AtomicU64; REGION_SLOTS],
        /// The latest change of the configuration, or by an operator, that each region has acted
        /// on.
        revisions: [AtomicU64; REGION_SLOTS],
        /// One ring for each [`TraceTable`].
        rings: [TraceRing; 2],
        /// A hash table. Each slot holds a transaction code and a count of messages.
        counters: [[AtomicU64; 2]; COUNTER_SLOTS],
        /// Wakes a waiter when a region has acted on a change. An `Ecb` is a word to sleep on.
        revision_shown: Ecb,
    }
}

/// A log of recent events, which an operator can switch on and display.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TraceTable {
    /// Inputs, runs of programs, outputs and failures (IBM: QMGR).
    QueueManager,
    /// Requests to the shared queues (IBM: SQTT).
    SharedQueues,
}

/// An entry of a trace table.
pub(crate) struct TraceEntry {
    /// When the event happened, in milliseconds since 1970.
    pub(crate) time_ms: u64,
    pub(crate) event: Name,
    /// The transaction, program or terminal that the event concerns.
    pub(crate) resource: Option<Name>,
    /// A number whose meaning depends on the event, such as a size or a count.
    pub(crate) value: u64,
}

/// One process's mapping of its system's statistics.
pub(crate) struct SystemStats {
    segment: Segment,
    layout: View<StatsLayout>,
}

impl SystemStats {
    /// Makes empty statistics, in memory that has no path.
    pub(crate) fn create() -> io::Result<Self> {
        let file = File::from(memfd_create("sharedq meter", MFdFlags::MFD_CLOEXEC)?);
        let segment = Segment::create(file, size_of::<StatsLayout>(), FORMAT);
        Self::in_segment(segment.map_err(io::Error::other)?)
    }

    /// Maps the statistics whose [`descriptor`](Self::descriptor) another process has sent.
    pub(crate) fn open(descriptor: OwnedFd) -> io::Result<Self> {
        let segment = Segment::open(descriptor.into(), FORMAT);
        Self::in_segment(segment.map_err(io::Error::other)?)
    }

    fn in_segment(segment: Segment) -> io::Result<Self> {
        let layout = segment.view(0).map_err(io::Error::other)?;
        Ok(Self { segment, layout })
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.segment.file().as_fd()
    }

    /// Records which transaction `region` is running, or that it is idle.
    pub(crate) fn show_activity(&self, region: u32, code: Option<Name>) {
        self.layout.activities[slot_of(region)].store(name_to_word(code), Relaxed);
    }

    /// The transaction that `region` is running.
    pub(crate) fn activity(&self, region: u32) -> Option<Name> {
        load_name(&self.layout.activities[slot_of(region)])
    }

    /// Records that `region` now waits on the queues that `revision` calls for.
    pub(crate) fn show_revision(&self, region: u32, revision: Revision) {
        self.layout.revisions[slot_of(region)].store(revision.changes, Relaxed);
        self.layout.revision_shown.post();
    }

    /// Sleeps until some region has acted on a change, or `timeout` has passed.
    pub(crate) fn await_revision_shown(&self, timeout: Duration) {
        self.layout.revision_shown.wait(timeout, &mut Spin::never());
    }

    /// Whether `region` has acted on `revision`, or on a later revision.
    pub(crate) fn has_seen(&self, region: u32, revision: Revision) -> bool {
        self.layout.revisions[slot_of(region)].load(Relaxed) >= revision.changes
    }

    /// Counts a message that has come to this system for the transaction `code`.
    pub(crate) fn count_arrival(&self, code: Name) {
        self.count_arrivals(code, 1);
    }

    /// Counts several messages that have come to this system for the transaction `code`.
    pub(crate) fn count_arrivals(&self, code: Name, messages: u64) {
        if let Some(count) = self.counter_for(code) {
            count.fetch_add(messages, Relaxed);
        }
    }

    /// How many messages have been counted for the transaction `code`.
    pub(crate) fn arrivals(&self, code: Name) -> u64 {
        self.counter_for(code)
            .map_or(0, |count| count.load(Relaxed))
    }

    /// The counter for `code`, which gets a free slot if it has none. Returns `None` if the hash
    /// table is too full.
    fn counter_for(&self, code: Name) -> Option<&AtomicU64> {
        let word = name_to_word(Some(code));
        let first_slot = (word.wrapping_mul(HASH_MULTIPLIER) >> 40) as usize;
        for slot in first_slot..first_slot + MAX_PROBES {
            let [key, count] = &self.layout.counters[slot % COUNTER_SLOTS];
            if key.load(Relaxed) == word {
                return Some(count);
            }
            match key.compare_exchange(NO_NAME, word, Relaxed, Relaxed) {
                Ok(_) => return Some(count),
                // Another process has just taken this slot for the same code.
                Err(other) if other == word => return Some(count),
                Err(_) => {}
            }
        }
        None
    }

    pub(crate) fn switch_trace(&self, table: TraceTable, is_on: bool) {
        self.ring(table).is_on.store(is_on.into(), Relaxed);
    }

    pub(crate) fn is_tracing(&self, table: TraceTable) -> bool {
        self.ring(table).is_on.load(Relaxed) != 0
    }

    /// Adds an entry to `table`, if the table is switched on. `event` must be a valid [`Name`].
    #[inline]
    pub(crate) fn trace(&self, table: TraceTable, event: &str, resource: Option<Name>, value: u64) {
        if !self.is_tracing(table) {
            return;
        }
        let ring = self.ring(table);
        let index = ring.written.fetch_add(1, Relaxed) as usize;
        let [time_word, event_word, resource_word, value_word] =
            &ring.entries[index % TRACE_ENTRIES];
        time_word.store(sharedq_group::now_ms(), Relaxed);
        event_word.store(name_to_word(event.parse().ok()), Relaxed);
        resource_word.store(name_to_word(resource), Relaxed);
        value_word.store(value, Relaxed);
    }

    /// The entries of `table`, with the oldest first.
    pub(crate) fn traced(&self, table: TraceTable) -> impl Iterator<Item = TraceEntry> {
        let ring = self.ring(table);
        let written = ring.written.load(Relaxed) as usize;
        let oldest = written.saturating_sub(TRACE_ENTRIES);
        (oldest..written).filter_map(|index| {
            let [time, event, resource, value] = &ring.entries[index % TRACE_ENTRIES];
            Some(TraceEntry {
                time_ms: time.load(Relaxed),
                event: load_name(event)?,
                resource: load_name(resource),
                value: value.load(Relaxed),
            })
        })
    }

    fn ring(&self, table: TraceTable) -> &TraceRing {
        &self.layout.rings[table as usize]
    }
}

fn slot_of(region: u32) -> usize {
    region as usize % REGION_SLOTS
}

fn name_to_word(name: Option<Name>) -> u64 {
    name.map_or(NO_NAME, |name| u64::from_le_bytes(name.padded()))
}

fn load_name(word: &AtomicU64) -> Option<Name> {
    Name::from_padded(word.load(Relaxed).to_le_bytes()).ok()
}
