//! Filling an empty structure from the checkpoint and the log (IBM: structure recovery).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use cf_emulator::facility::Carried;
use cf_emulator::{
    Change, Connector, Error, Place, Profile, Purpose, State, Structure, Token, elements_for,
    now_ms,
};
use shm_layout::{ProcessIdentity, crash_point};

use super::Stored;
use super::checkpoint::{Replayed, lay_ballast, replay};
use super::image::{Image, Item};
use crate::engine::place_for;
use crate::limits::ENTRY_BYTES;
use crate::name::QueueName;
use crate::record::{Op, Standing};
use crate::terms::{Function, Terms};

/// Messages or marks in one hold of the latch.
const BATCH: usize = 256;

/// Loads the connector's structure, which must be empty, and makes it ready.
///
/// If this is cut short, the next master has the structure replaced and starts over.
pub(crate) fn load(connector: &mut Connector) -> Stored<()> {
    let (structure, start) = (Arc::clone(connector.structure()), Instant::now());
    let (store, name) = (structure.store(), structure.settings().name());
    if !structure.advance(State::Empty, State::Loading) {
        return Err(Error::Lost);
    }
    let _alone = store.lock_checkpoints()?;
    let carried = Carried::open(store);
    let (count, has_changes) = replay(store, None, |Replayed { image, log, end, .. }| {
        if end.is_torn {
            tracing::warn!(
                "the log of {name} ends in a write that was cut short; it is trimmed at {:#x}",
                end.position
            );
        }
        let mut loader =
            Loader { carried: carried.bodies(), owners: HashMap::new(), scratch: Vec::new() };
        let (kept, lost): (Vec<_>, Vec<_>) =
            image.ranked().into_iter().partition(|item| loader.has_bytes(item));
        let units = units_for(&kept, &image);
        connector.reserve(units)?;
        crash_point();
        log.start_epoch(end, &structure)?;
        crash_point();
        std::thread::scope(|scope| {
            scope.spawn(|| structure.populate(units));
            kept.chunks(BATCH).try_for_each(|batch| {
                connector.apply(|change| {
                    batch.iter().try_for_each(|item| loader.insert(change, item))?;
                    change.check_threshold()
                })
            })
        })?;
        restore_marks(connector, &image)?;
        forget(connector, &lost)?;
        Ok((kept.len(), image.changes != 0))
    })?;
    carried.discard(store)?;
    lay_ballast(store);
    crash_point();
    if !structure.advance(State::Loading, State::Ready) {
        return Err(Error::Lost);
    }
    crash_point();
    structure.wake_everyone();
    tracing::info!(
        "structure {name} is ready, with {count} messages recovered in {:.3} s",
        start.elapsed().as_secs_f64()
    );
    if has_changes {
        structure.request_checkpoint();
    }
    Ok(())
}

/// The capacity that the contents need.
fn units_for(items: &[&Item<'_>], image: &Image<'_>) -> u32 {
    let long = items.iter().filter(|item| item.facts.len as usize > ENTRY_BYTES).count();
    let mut queues = HashSet::new();
    for run in items.chunk_by(|one, next| one.queue == next.queue) {
        queues.insert(run[0].queue);
    }
    let blocks = items.len() + long + 2 * queues.len() + image.marks.len();
    let elements: u64 = items.iter().map(|item| u64::from(elements_for(item.facts.len))).sum();
    u32::try_from(elements.max(blocks as u64)).unwrap_or(u32::MAX / 2)
}

struct Loader<'a> {
    carried: HashMap<u64, &'a [u8]>,
    /// For each token that had locks: whether it has a slot again.
    owners: HashMap<Token, bool>,
    scratch: Vec<u8>,
}

impl Loader<'_> {
    fn has_bytes(&self, item: &Item<'_>) -> bool {
        let is_intact = |body: &&[u8]| {
            (body.len(), shm_layout::checksum(body))
                == (item.facts.len as usize, item.facts.checksum)
        };
        item.is_recoverable() || self.carried.get(&item.facts.id).is_some_and(is_intact)
    }

    fn insert(&mut self, change: &mut Change<'_>, item: &Item<'_>) -> Stored<()> {
        let (place, queue) =
            (self.place_of(change.structure(), item.standing), QueueName::from_logged(item.queue));
        let body = if item.is_recoverable() {
            item.body(&mut self.scratch)
        } else {
            self.carried[&item.facts.id]
        };
        let (head, rest) = body.split_at(body.len().min(ENTRY_BYTES));
        let mut remainder = None;
        if !rest.is_empty() {
            let staged = change.begin_staging(item.facts.id)?;
            change.extend(staged, rest)?;
            remainder = Some((staged, change.find_or_make(queue.staging().key())?));
        }
        let sublist = change.find_or_make(queue.key())?;
        change.insert(sublist, &item.facts, head, remainder, place).map(drop)
    }

    /// A lock is kept if its holder is still alive.
    fn place_of(&mut self, structure: &Structure, standing: Standing) -> Place {
        let Standing::Locked { token, system, is_held_on_death, .. } = standing else {
            return place_for(standing);
        };
        let function = if is_held_on_death { Function::Holding } else { Function::Ordinary };
        let profile = Terms { function, ..Terms::SERVER }
            .attach_to(Profile::new(system, ProcessIdentity::default()));
        let restore =
            |token: Token| structure.store().is_alive(token) && structure.occupy(token, &profile);
        match Token::new(token) {
            Some(token) if *self.owners.entry(token).or_insert_with(|| restore(token)) => {
                place_for(standing)
            }
            _ if is_held_on_death => Place::Held { system },
            _ => Place::Ready,
        }
    }
}

fn restore_marks(connector: &mut Connector, image: &Image<'_>) -> Stored<()> {
    let now = now_ms();
    let marks: Vec<_> =
        image.marks.iter().filter(|(_, (_, expires_ms))| *expires_ms > now).collect();
    marks.chunks(BATCH).try_for_each(|batch| {
        connector.apply(|change| {
            batch.iter().try_for_each(|&(key, &(value, expires_ms))| {
                change.set_mark(key, value, expires_ms)
            })
        })
    })
}

/// Logs the loss of nonrecoverable messages.
fn forget(connector: &mut Connector, lost: &[&Item<'_>]) -> Stored<()> {
    if !lost.is_empty() {
        tracing::warn!("{} nonrecoverable messages were lost with the shared memory", lost.len());
    }
    lost.chunks(BATCH).try_for_each(|batch| {
        let mut record = Vec::new();
        batch
            .iter()
            .for_each(|item| Op::Delete { id: item.facts.id, delivery: 0 }.write_to(&mut record));
        let payload = connector.structure().payload(&record);
        connector.apply(|change| change.append(payload, Purpose::Consume)).map(drop)
    })
}
