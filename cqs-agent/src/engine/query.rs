//! Queries, which report on the shared memory and its queues, and change nothing.
//!
//! That memory is the *structure*, in which a queue is a *sublist* and a message is an *entry*.
//! Each queue has three *shelves*: its live messages, those suspended after too many failures, and
//! the cold ones, which a restarting transaction manager has set aside.

use cf_emulator::{Change, Entry, Sublist, Tier, UNIT_BYTES, ValueKey};
use sharedq_config::Durability;
use sharedq_group::now_ms;

use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::model::{
    Overflow, QueueName, QueueStatus, Report, RoomReport, Shelf, SpillReport, StructureStatus,
};

/// How many queues one call of [`Engine::query_next`] looks at.
const QUERY_STEP: usize = 512;

impl Engine {
    /// The value that is stored under `key`, or 0 if there is none.
    pub(super) fn stored_value(&mut self, key: &ValueKey) -> Result<u64, Error> {
        let value = self
            .connector
            .apply(|change| change.stored_value(key, now_ms()))?;
        Ok(value)
    }

    /// Reports on the structure, and on the queues that have messages. With `only`, the report has
    /// just that queue, with its suspend queue and its cold queue.
    pub(crate) fn query(&mut self, only: Option<&QueueName>) -> Result<Report, Error> {
        let mut report = self.connector.apply(|change| {
            let sublists = match only {
                Some(queue) => shelves_of(change, queue)?,
                None => change.sublists().collect::<FacilityResult<_>>()?,
            };
            report_on(change, &sublists)
        })?;
        report.queues.sort_by_key(|queue| queue.name);
        Ok(report)
    }

    /// As [`query`](Self::query), but each call looks only at the next few queues.
    pub(super) fn query_next(&mut self) -> Result<Report, Error> {
        let from = self.next_queried.take();
        let report = self.connector.apply(|change| {
            let mut sublists = Vec::new();
            let visit = |sublist| sublists.push(sublist);
            self.next_queried = change.visit_sublists(from.as_ref(), QUERY_STEP, visit)?;
            report_on(change, &sublists)
        })?;
        Ok(report)
    }

    /// Reports on the memory budget, and on the messages that are spilled to disk.
    pub(super) fn report_spill(&mut self) -> Result<SpillReport, Error> {
        let report = self.connector.apply(|change| {
            let budget_use = change.structure().budget_use();
            let spilled = change.structure().spill_usage();
            Ok(SpillReport {
                budget: budget_use.budget_bytes,
                budget_used: budget_use.used_bytes,
                messages: spilled.messages,
                bytes: spilled.bytes,
                has_unreadable_file: change.structure().has_unreadable_spill_file(),
            })
        })?;
        Ok(report)
    }

    /// Reports the room that stored keys take, and the queues that have used their share of the
    /// room.
    pub(super) fn report_room(&mut self) -> Result<RoomReport, Error> {
        Ok(self.connector.apply(|change| room_report(change))?)
    }
}

/// Reports on the structure, and on those of `sublists` that have messages.
fn report_on<'s>(change: &Change<'s>, sublists: &[Sublist<'s>]) -> FacilityResult<Report> {
    let mut queues = Vec::new();
    for &sublist in sublists {
        if sublist.ready() != 0 || sublist.locked() != 0 || sublist.delayed() != 0 {
            queues.push(queue_status(change, sublist)?);
        }
    }
    Ok(Report {
        structure: structure_status(change),
        queues,
    })
}

/// Those of a queue's live, suspended and cold lists that exist.
fn shelves_of<'s>(change: &Change<'s>, queue: &QueueName) -> FacilityResult<Vec<Sublist<'s>>> {
    let mut sublists = Vec::new();
    for shelf in [Shelf::Live, Shelf::Suspended, Shelf::Cold] {
        if let Some(sublist) = change.find(queue.on_shelf(shelf).key())? {
            sublists.push(sublist);
        }
    }
    Ok(sublists)
}

fn queue_status<'s>(change: &Change<'s>, sublist: Sublist<'s>) -> FacilityResult<QueueStatus> {
    let unchecked_name = QueueName::from_key(sublist.key());
    let Some(name) = QueueName::parse(unchecked_name.as_bytes()) else {
        return Err(cf_emulator::Error::Damaged(
            "a sublist's key was overwritten",
        ));
    };
    Ok(QueueStatus {
        name,
        ready: sublist.ready(),
        locked: sublist.locked(),
        delayed: sublist.delayed(),
        oldest_put_ms: oldest_put_ms(change, sublist)?,
        newest_put_ms: newest_put_ms(change, sublist)?,
        overflow: match sublist.tier() {
            Tier::Primary => None,
            Tier::Overflow => Some(Overflow::Moved),
            Tier::Restricted => Some(Overflow::Restricted),
        },
    })
}

/// When the first ready message was put, whether it is in memory or spilled to disk.
fn oldest_put_ms<'s>(change: &Change<'s>, sublist: Sublist<'s>) -> FacilityResult<Option<u64>> {
    let first = change.first_ready(sublist)?;
    if let Some(noted) = change.first_run(sublist)?
        && first.is_none_or(|first| noted.run.first_rank < first.metadata().order)
    {
        return Ok(Some(noted.run.first_put_ms));
    }
    Ok(first.and_then(put_time_ms))
}

/// When the last ready message was put, whether it is in memory or spilled to disk.
fn newest_put_ms<'s>(change: &Change<'s>, sublist: Sublist<'s>) -> FacilityResult<Option<u64>> {
    let last = change.last_ready(sublist)?;
    if let Some(noted) = change.last_run(sublist)?
        && last.is_none_or(|last| noted.run.last_rank > last.metadata().order)
    {
        return Ok(Some(noted.run.last_put_ms));
    }
    Ok(last.and_then(put_time_ms))
}

/// When the message in `entry` was put. An entry that holds only the later part of a long message
/// has no time.
fn put_time_ms(entry: Entry<'_>) -> Option<u64> {
    let put_ms = entry.metadata().put_ms;
    (put_ms != 0).then_some(put_ms)
}

fn structure_status(change: &Change<'_>) -> StructureStatus {
    let structure = change.structure();
    let settings = structure.settings();
    let usage = structure.usage();
    StructureStatus {
        name: settings.name(),
        facility: settings.facility(),
        is_durable: settings.durability() == Durability::Disk,
        epoch: settings.epoch,
        used: usage.primary_bytes,
        size: usage.primary_limit_bytes,
        overflow_used: usage.overflow_bytes,
        overflow_size: usage.overflow_limit_bytes,
        reserved: usage.reserved_bytes,
        entries_allocated: usage.block_capacity,
        entries: usage.blocks,
        elements_allocated: usage.page_capacity,
        elements: usage.pages,
        log_unflushed: structure.log_tail().saturating_sub(structure.log_flushed()),
        log_since_checkpoint: structure.log_since_checkpoint(),
        connections: structure.connectors().count() as u32,
        puts: change.puts(),
        is_log_blocked: structure.is_log_blocked(),
    }
}

fn room_report(change: &Change<'_>) -> FacilityResult<RoomReport> {
    let keys = change.structure().usage().stored_values;
    let mut report = RoomReport {
        keys,
        key_bytes: keys * UNIT_BYTES,
        ..RoomReport::default()
    };
    // Queues are limited to a share only once the structure has overflowed, which means that it is
    // so full that its largest queues are accounted for separately.
    if !change.structure().has_overflowed() {
        return Ok(report);
    }
    for sublist in change.sublists() {
        let sublist = sublist?;
        if !change.is_out_of_room(sublist) {
            continue;
        }
        let name = QueueName::from_key(sublist.key());
        if name.is_key_account() {
            report.queues_full_of_keys.push(name.as_str().to_owned());
        } else if let Some(checked_name) = QueueName::parse(name.as_bytes()) {
            report.full_queues.push(checked_name);
        }
    }
    Ok(report)
}
