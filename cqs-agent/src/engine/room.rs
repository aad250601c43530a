//! Which changes are refused because a queue has used its share of the shared memory.
//!
//! Room is counted in units of a fixed size. Each queue is in one of three tiers, and each tier has
//! its own limit. A queue starts in the primary tier. When that fills up, the largest queues go to
//! the overflow tier or, if the overflow tier has no room for them, to the restricted tier.
//!
//! A queue that is over its share takes nothing more, whether from a producer, a worker, a link to
//! another copy of sharedq or a transfer. The exception is a commit that frees as much of the same
//! kind of room as it takes, so that a pipeline can drain a full structure, as the shared memory is
//! called.

use cf_emulator::{Change, Structure, Sublist, Tier};
use sharedq_config::show_size;

use crate::error::{Error, FacilityResult};
use crate::model::{QueueName, Shelf};

/// A queue that has no room.
#[derive(Clone, Copy)]
pub(super) struct QueueFull {
    /// Whichever has taken the room: the queue itself, its suspend or cold queue (on which its
    /// messages are set aside), or the account of its idempotency keys.
    queue: QueueName,
    tier: Tier,
    cause: FullCause,
}

/// Why a queue has no room.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FullCause {
    /// The queue's tier has reached its limit.
    TierFull,
    /// One commit would give the queue most of the structure.
    CommitTooLarge,
}

/// What one commit frees, and what it adds to queues that have no room.
#[derive(Default)]
pub(super) struct RoomBalance {
    added_units: u64,
    /// The balance of each tier, indexed by [`Tier`].
    tiers: [TierBalance; 3],
}

/// The part of a commit's balance that concerns the queues of one tier.
#[derive(Default)]
struct TierBalance {
    freed_units: u64,
    units_added_to_full_queues: u64,
    first_full_queue: Option<Box<QueueFull>>,
}

impl RoomBalance {
    /// What the commit has added so far.
    #[inline]
    pub(super) fn added_units(&self) -> u64 {
        self.added_units
    }

    /// Call this before an entry of `units` leaves `sublist`.
    #[inline]
    pub(super) fn free(&mut self, sublist: Sublist<'_>, units: u32) {
        self.tiers[sublist.tier() as usize].freed_units += u64::from(units);
    }

    /// Call this after an entry of `units` has joined `sublist`, the list of `queue`.
    #[inline(always)]
    pub(super) fn add<'s>(
        &mut self,
        change: &Change<'s>,
        queue: &QueueName,
        sublist: Sublist<'s>,
        units: u32,
    ) -> FacilityResult<()> {
        self.added_units += u64::from(units);
        if change.structure().is_roomy() {
            return Ok(());
        }
        // A single message of any size is let into an empty queue, if it fits at all.
        let is_too_large =
            sublist.units() > units.into() && change.has_more_than_its_share(sublist);
        let has_plenty_of_room = !is_too_large
            && change.is_within_account(sublist)
            && !change.structure().has_overflowed();
        if has_plenty_of_room {
            return Ok(());
        }
        self.add_when_crowded(change, queue, sublist, units, is_too_large)
    }

    /// The rest of [`add`](Self::add), for a structure that is short of room.
    #[cold]
    fn add_when_crowded<'s>(
        &mut self,
        change: &Change<'s>,
        queue: &QueueName,
        sublist: Sublist<'s>,
        units: u32,
        is_too_large: bool,
    ) -> FacilityResult<()> {
        let full = match find_lack_of_room(change, queue, sublist)? {
            None if is_too_large => QueueFull {
                queue: *queue,
                tier: Tier::Primary,
                cause: FullCause::CommitTooLarge,
            },
            None => return Ok(()),
            Some(full) => full,
        };
        let tier = &mut self.tiers[full.tier as usize];
        tier.units_added_to_full_queues += u64::from(units);
        debug_assert!(
            tier.units_added_to_full_queues <= self.added_units,
            "a tier's units are part of the total"
        );
        tier.first_full_queue.get_or_insert_with(|| Box::new(full));
        Ok(())
    }

    /// The queue for whose sake the commit must be refused, if there is one.
    #[inline]
    pub(super) fn overdrawn_queue(&self) -> Option<QueueFull> {
        for tier in &self.tiers {
            let Some(full) = tier.first_full_queue.as_deref() else {
                continue;
            };
            // If the whole structure is full, the commit must free as much as it adds. If one tier
            // is full, only the units that it frees in that tier count.
            let is_overdrawn = if full.tier == Tier::Primary {
                self.added_units > self.tiers.iter().map(|tier| tier.freed_units).sum()
            } else {
                tier.units_added_to_full_queues > tier.freed_units
            };
            if is_overdrawn {
                return Some(*full);
            }
        }
        None
    }
}

/// Checks `sublist`, the list of `queue`. A queue also lacks room if the messages on its suspend or
/// cold queue have used up their share.
#[inline]
fn find_lack_of_room<'s>(
    change: &Change<'s>,
    queue: &QueueName,
    sublist: Sublist<'s>,
) -> FacilityResult<Option<QueueFull>> {
    let own_lack = check_account(change, queue, sublist);
    if own_lack.is_some() || !change.structure().has_overflowed() {
        return Ok(own_lack);
    }
    for shelf in [Shelf::Suspended, Shelf::Cold] {
        let name = queue.on_shelf(shelf);
        if let Some(set_aside) = change.find(name.key())?
            && set_aside.tier() != Tier::Primary
            && let Some(full) = check_account(change, &name, set_aside)
        {
            return Ok(Some(full));
        }
    }
    Ok(None)
}

/// Returns the reason if the tier of `sublist`, the list of `queue`, is over its limit.
#[inline]
pub(super) fn check_account<'s>(
    change: &Change<'s>,
    queue: &QueueName,
    sublist: Sublist<'s>,
) -> Option<QueueFull> {
    if change.is_within_account(sublist) {
        return None;
    }
    Some(QueueFull {
        queue: *queue,
        tier: sublist.tier(),
        cause: FullCause::TierFull,
    })
}

/// Returns the reason if `target` is too full for a transfer from `source`. A transfer is always
/// allowed between a queue and its suspend or cold queue, within one tier, or to a queue that has
/// not overflowed.
pub(super) fn check_transfer<'s>(
    change: &Change<'s>,
    source: Sublist<'s>,
    target: &QueueName,
) -> FacilityResult<Option<QueueFull>> {
    let source_name = QueueName::from_key(source.key());
    if source_name.on_shelf(Shelf::Live) == target.on_shelf(Shelf::Live) {
        return Ok(None);
    }
    let Some(sublist) = change.find(target.key())? else {
        return Ok(None);
    };
    if sublist.tier() == Tier::Primary || sublist.tier() == source.tier() {
        return Ok(None);
    }
    Ok(check_account(change, target, sublist))
}

impl QueueFull {
    /// The error that tells a user what is full, and what can be done about it.
    #[cold]
    pub(super) fn into_error(self, structure: &Structure) -> Error {
        let problem = self.describe(structure);
        let client_remedy = self.client_remedy();
        let operator_remedy = self.operator_remedy(structure);
        Error::Full(format!(
            "{problem}\n  help: {client_remedy}, or {operator_remedy}"
        ))
    }

    fn describe(&self, structure: &Structure) -> String {
        let name = structure.settings().name();
        let usage = structure.usage();
        let used = show_size(usage.primary_bytes);
        let size = show_size(usage.primary_limit_bytes);
        let subject = if self.queue.is_key_account() {
            format!("the keys of queue {:?}", self.queue.as_str())
        } else {
            self.queue.to_string()
        };
        match self.tier {
            Tier::Primary if self.cause == FullCause::TierFull => {
                format!("structure {name} is full: it holds {used} of {size}")
            }
            Tier::Primary | Tier::Restricted => format!(
                "structure {name} is full for {subject}: it holds {used} of {size}, \
                 and keeps the rest for smaller queues"
            ),
            Tier::Overflow => format!(
                "the overflow structure of {name}, which holds {subject}, is full at {}",
                show_size(usage.overflow_limit_bytes)
            ),
        }
    }

    fn client_remedy(&self) -> &'static str {
        if self.queue.is_key_account() {
            "wait for keys to expire, remember them for a shorter time"
        } else if self.cause == FullCause::CommitTooLarge {
            "commit fewer messages at a time, consume messages"
        } else {
            "consume messages"
        }
    }

    fn operator_remedy(&self, structure: &Structure) -> String {
        if structure.is_limited_by_memory() {
            return structure.memory_remedy();
        }
        match self.tier {
            Tier::Overflow => "raise `overflow_size` in sharedq.toml".to_owned(),
            Tier::Primary | Tier::Restricted => "raise `size` in sharedq.toml".to_owned(),
        }
    }
}
