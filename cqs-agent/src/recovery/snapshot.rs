//! A snapshot of the messages in shared memory, and its comparison with what the log says.
//!
//! The log is the truth. If the shared memory differs, it is given up, and is rebuilt from the log.
//!
//! Replaying the log gives an *image* of the queues, in which each message has a *state*. The
//! shared memory calls the same thing the message's *place*.

use std::sync::Arc;

use cf_emulator::{Body, Change, Connector, Error, MessageMetadata, Place, Run, Structure};

use super::image::QueueImage;
use super::image_messages::ImageMessage;
use super::store_access::join_without_system;
use crate::engine::place_for;
use crate::error::FacilityResult;
use crate::model::record::LoggedState;
use crate::model::{LogPosition, MessageId, QueueName};

/// The messages of a structure, which is the shared memory of the queues, at one log position.
pub(super) struct StructureSnapshot {
    connector: Connector,
    /// The end of the log when the snapshot was taken. The log is on disk up to here.
    pub(super) position: LogPosition,
    messages: Vec<SnapshotMessage>,
    /// The parts of queues that are spilled to disk, in the order of their files and offsets.
    runs: Vec<SnapshotRun>,
}

#[derive(PartialEq, Eq)]
struct SnapshotRun {
    queue: QueueName,
    run: Run,
}

struct SnapshotMessage {
    metadata: MessageMetadata,
    place: Place,
    queue: QueueName,
    /// Where the bytes were. They are not copied until the comparison.
    body: Body,
}

impl StructureSnapshot {
    /// Checks every invariant of `structure`, and notes its messages.
    pub(super) fn take(structure: Arc<Structure>) -> FacilityResult<Self> {
        let mut connector = join_without_system(structure)?;
        // `apply` reports damage only as a lost structure, so the details are kept here.
        let mut damage = None;
        let mut runs = Vec::new();
        let taken = connector.apply(|change| {
            let audited = audit_messages(change);
            damage = audited.as_ref().err().map(with_rebuild_help);
            let log_tail = LogPosition(change.structure().log_tail());
            let messages = audited?;
            runs = list_runs(change)?;
            Ok((log_tail, messages))
        });
        let (position, messages) = taken.map_err(|error| damage.unwrap_or(error))?;
        connector.flush_to(position.get())?;
        Ok(Self {
            connector,
            position,
            messages,
            runs,
        })
    }

    /// Compares the snapshot with `image`, which must be as of the same position. If they differ,
    /// this has the structure rebuilt, and fails.
    pub(super) fn compare(&mut self, image: &mut QueueImage<'_>) -> FacilityResult<()> {
        let Some(difference) = self.find_difference(image) else {
            return Ok(());
        };
        self.connector.structure().give_up(difference);
        Err(with_rebuild_help(&Error::Damaged(difference)))
    }

    /// Disconnects from the structure.
    pub(super) fn leave(self) {
        self.connector.leave();
    }

    fn find_difference(&mut self, image: &mut QueueImage<'_>) -> Option<&'static str> {
        if self.messages.len() != image.messages().count() {
            return Some("it does not hold the messages that the log says");
        }
        let logged_runs = image.live_runs().map(|each| SnapshotRun {
            queue: QueueName::from_logged(each.queue),
            run: each.run,
        });
        if !logged_runs.eq(self.runs.drain(..)) {
            return Some("its spilled messages are not as the log says");
        }
        // On a full disk, locks and counts change without a log record.
        let may_differ_in_state = self.connector.structure().has_unlogged_changes();
        for message in &self.messages {
            let logged = image.find(MessageId::of(&message.metadata));
            let agrees = logged.is_some_and(|logged| {
                message.is_same_message(logged)
                    && (may_differ_in_state || message.is_in_same_state(logged))
            });
            if !agrees {
                return Some("one of its messages is not as the log says");
            }
            if is_body_damaged(&mut self.connector, &message.body) {
                return Some("a message fails its checksum");
            }
        }
        None
    }
}

impl SnapshotMessage {
    /// Whether `logged` is the same in all but its place and its counts of deliveries and failures.
    fn is_same_message(&self, logged: &ImageMessage<'_>) -> bool {
        let with_same_counts = MessageMetadata {
            deliveries: self.metadata.deliveries,
            failures: self.metadata.failures,
            ..logged.metadata
        };
        with_same_counts == self.metadata && QueueName::from_logged(logged.queue) == self.queue
    }

    /// Whether `logged` has the same counts, and a state that allows this message's place.
    fn is_in_same_state(&self, logged: &ImageMessage<'_>) -> bool {
        if logged.metadata != self.metadata {
            return false;
        }
        match (logged.state, self.place) {
            (LoggedState::Locked { connector_id, .. }, Place::Locked { by, .. }) => {
                connector_id == by.get()
            }
            // A load ends the locks of dead readers without a log record.
            (LoggedState::Locked { .. }, Place::Ready | Place::Held { .. }) => true,
            // A message that is handed to a reader is not logged as locked until it is read.
            (LoggedState::Ready, Place::Handed(_)) => true,
            _ => place_for(logged.state) == self.place,
        }
    }
}

fn audit_messages(change: &mut Change<'_>) -> FacilityResult<Vec<SnapshotMessage>> {
    let mut messages = Vec::new();
    for entry in change.audit()? {
        messages.push(SnapshotMessage {
            metadata: entry.metadata(),
            place: entry.place()?,
            queue: QueueName::from_key(change.sublist_of(entry)?.key()),
            body: change.body(entry)?,
        });
    }
    Ok(messages)
}

fn list_runs(change: &Change<'_>) -> FacilityResult<Vec<SnapshotRun>> {
    let mut runs = Vec::new();
    for sublist in change.sublists() {
        let sublist = sublist?;
        let queue = QueueName::from_key(sublist.key());
        for noted in change.runs(sublist) {
            runs.push(SnapshotRun {
                queue,
                run: noted?.run,
            });
        }
    }
    runs.sort_by_key(|each| (each.run.file, each.run.start));
    Ok(runs)
}

/// Whether `body` fails its checksum although its message has not been deleted since the snapshot.
fn is_body_damaged(connector: &mut Connector, body: &Body) -> bool {
    if connector.structure().copy(body).is_some() {
        return false;
    }
    let is_damaged = connector.apply(|change| Ok(change.copy_if_present(body).is_err()));
    is_damaged.unwrap_or(false)
}

fn with_rebuild_help(damage: &Error) -> Error {
    Error::Failed(format!(
        "{damage}\n  help: it is being rebuilt from the log; run `sharedq verify` again"
    ))
}
