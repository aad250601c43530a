//! Retiring a structure of shared queues: stopping it, saving it, and freeing its memory.
//!
//! The log on disk has nearly everything. Two things are only in the structure and must be saved:
//! the log records that are not flushed yet, and the *nonrecoverable* messages, whose bytes are
//! never logged.
//!
//! The *store* is the folder that has the log. Raising the store's *epoch* takes the right to write
//! the log away from the old structure.

use std::io::ErrorKind;
use std::sync::Arc;

use sharedq_config::Durability;
use shm_layout::{SegmentError, crash_point};

use super::old_layouts::{self, OldLayout};
use super::{drop_notice, nonrecoverable, segment_file};
use crate::connector::Connector;
use crate::error::Error;
use crate::profile::{NO_SYSTEM, Profile};
use crate::store::Store;
use crate::structure::{Structure, StructureState};

/// Why a structure is retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retirement {
    /// Another structure takes its place, and the connectors (the threads that use the queues) go
    /// on there.
    Rebuild,
    /// All of sharedq stops, and the connectors get an error.
    Stop,
    /// As `Stop`, and the nonrecoverable messages are not kept.
    Delete,
}

/// Retires whatever structure the store points to. A structure that cannot be found or opened still
/// loses the right to write the log.
pub(super) fn retire_any(store: &Arc<Store>, retirement: Retirement) -> Result<(), Error> {
    match Structure::find(store) {
        Ok(structure) => return retire(&Arc::new(structure), retirement),
        Err(SegmentError::Io(error)) if error.kind() == ErrorKind::NotFound => {}
        Err(SegmentError::Version { found, .. })
            if let Some(layout) = OldLayout::of_version(found) =>
        {
            save_old_contents(store, layout, retirement)?;
        }
        Err(error) => {
            tracing::warn!(
                "the old segment is not used, because {error}; the log has the messages"
            );
        }
    }
    store.set_epoch(store.epoch() + 1);
    segment_file::remove(store);
    Ok(())
}

/// Saves a structure that an earlier release left. Only a lack of space stops the retirement.
fn save_old_contents(
    store: &Store,
    layout: OldLayout,
    retirement: Retirement,
) -> Result<(), Error> {
    match old_layouts::save_contents(store, layout) {
        Ok(()) => {}
        Err(error @ Error::Full(_)) if retirement != Retirement::Delete => return Err(error),
        Err(error) => tracing::warn!("the old segment was not written out in full: {error}"),
    }
    Ok(())
}

/// Stops all changes to a structure, saves its contents, and gives its memory back.
///
/// If there is no room to save the contents, this fails with [`Error::Full`]. The structure then
/// stays in memory, unless it is being deleted.
pub(super) fn retire(structure: &Arc<Structure>, retirement: Retirement) -> Result<(), Error> {
    let name = structure.settings.name();
    structure.set_state(match retirement {
        Retirement::Rebuild => StructureState::Lost,
        Retirement::Stop | Retirement::Delete => StructureState::Stopped,
    });
    crash_point();
    let mut outcome = Ok(());
    if structure.owns_log() {
        match save_contents(structure, retirement) {
            Ok(()) => {}
            Err(Error::Full(cause)) if retirement == Retirement::Delete => {
                outcome = Err(Error::Full(format!(
                    "structure {name} is deleted, with changes that could not be saved: {cause}"
                )));
            }
            Err(Error::Full(cause)) => {
                return Err(Error::Full(format!(
                    "structure {name} stays in shared memory, because not all of it could be saved: \
                     {cause}, and try again; `sharedq structure delete` drops what is not saved"
                )));
            }
            Err(error) => tracing::warn!("structure {name} was not written out in full: {error}"),
        }
        crash_point();
        structure.store.set_epoch(structure.settings.epoch + 1);
    }
    crash_point();
    structure.wake_everyone();
    segment_file::remove(&structure.store);
    release_memory(structure);
    outcome
}

/// Flushes the log buffer and saves the nonrecoverable messages. The error is [`Error::Full`] only
/// if something that has been acknowledged would be lost.
fn save_contents(structure: &Arc<Structure>, retirement: Retirement) -> Result<(), Error> {
    if !structure.has_started_log() {
        return Ok(());
    }
    let profile = Profile::of_this_process(NO_SYSTEM);
    let mut connector = Connector::for_retirement(Arc::clone(structure), &profile)?;
    match connector.flush_remains() {
        Ok(()) => {}
        // With disk durability, no change is acknowledged before it is flushed.
        Err(Error::Full(cause)) if structure.settings.durability() == Durability::Disk => {
            tracing::warn!("changes that were not yet acknowledged are dropped: {cause}");
        }
        Err(error) => return Err(error),
    }
    crash_point();
    if retirement == Retirement::Delete {
        return Ok(());
    }
    match nonrecoverable::save_from(&connector) {
        // A rebuild goes on without them, so that they do not lock up the recoverable messages.
        Err(Error::Full(cause)) if retirement == Retirement::Rebuild => {
            drop_notice::record(&structure.store, &cause)
        }
        outcome => outcome,
    }
}

/// Frees most of the structure's memory now, although idle clients may still have it mapped.
fn release_memory(structure: &Structure) {
    for part in structure.geometry.disposable_parts() {
        structure.segment.release(part);
    }
}
