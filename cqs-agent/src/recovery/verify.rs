//! Verifying a group's data: the checkpoints and the log on disk, the queues in shared memory, and
//! that the two agree. This works whether or not the group is running.
//!
//! A group is one copy of sharedq, with its data in the folder `home`. Replaying its files gives an
//! *image* of the queues, which is compared with a snapshot of the shared memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use cf_emulator::Store;
use sharedq_group::Home;

use super::image::QueueImage;
use super::replay::{PinnedFiles, replay};
use super::run_check::check_run;
use super::snapshot::StructureSnapshot;
use super::store_access::{find_ready_structure, open_store};
use crate::error::{Error, FacilityResult};
use crate::model::{LogPosition, QueueName};
use crate::spill_file::RunChunks;

/// What a verification found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// Everything that is wrong.
    pub problems: Vec<String>,
    /// How many messages are stored.
    pub messages: u64,
    /// How many checkpoints were read.
    pub checkpoints: u64,
    /// How many bytes of log were read.
    pub log_bytes: u64,
    /// Whether there were queues in shared memory to check as well.
    pub has_structure: bool,
    /// Whether the log ends in an unacknowledged write that was cut short. A crash
    /// normally leaves such a write, so it is not counted as a problem.
    pub has_torn_tail: bool,
}

/// A message that a recovery would bring back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredMessage {
    /// The queue that the message is on.
    pub queue: QueueName,
    /// The message's bytes.
    pub body: Vec<u8>,
}

/// Checks every checksum on disk. If the queues are in shared memory, this also checks every
/// invariant there, and that the memory holds just what the log says. Shared memory that fails a
/// check is rebuilt from the log.
///
/// # Errors
///
/// [`Error::NotRunning`] if `home` has no data, and [`Error::Failed`] if its files cannot be
/// opened. Damage is not an error, and is listed in the result.
pub fn verify(home: &Home) -> Result<VerifyReport, Error> {
    let store = open_store(home)?;
    let (checkpoint_lock, memory) = lock_and_inspect_memory(&store)?;
    let mut report = VerifyReport {
        has_structure: !matches!(memory, InspectedMemory::Absent),
        ..VerifyReport::default()
    };
    let checked = match memory {
        InspectedMemory::Absent => {
            // The end of the log is unknown, so the lock is kept until the log has been read.
            let files = PinnedFiles::open(&store)?;
            check_files(&files, None, &mut report)
        }
        InspectedMemory::Snapshot(mut snapshot) => {
            let files = PinnedFiles::open(&store)?;
            drop(checkpoint_lock);
            let checked = check_files(&files, Some(&mut snapshot), &mut report);
            drop(files);
            snapshot.leave();
            checked
        }
        // The end of the log may be being written just now, so the files cannot be checked.
        InspectedMemory::Unreadable(error) => Err(error),
    };
    if let Err(error) = checked {
        report.problems.push(error.to_string());
    }
    Ok(report)
}

/// The messages whose bytes are on disk, in the order in which they joined their queues. Only the
/// files are read.
///
/// # Errors
///
/// [`Error::NotRunning`] if `home` has no data, and [`Error::Failed`] if the files cannot be read
/// or are too damaged for a recovery.
pub fn stored_messages(home: &Home) -> Result<Vec<StoredMessage>, Error> {
    let store = open_store(home)?;
    let _checkpoint_lock = store.lock_checkpoints()?;
    let messages = replay(&store, None, |replayed| {
        copy_messages(&store, &replayed.image)
    })?;
    Ok(messages)
}

fn copy_messages(store: &Store, image: &QueueImage<'_>) -> FacilityResult<Vec<StoredMessage>> {
    let mut scratch = Vec::new();
    let mut by_rank = BTreeMap::new();
    let mut add = |queue: &[u8], rank: u64, body: &[u8]| {
        let queue = QueueName::from_logged(queue);
        by_rank.insert(
            rank,
            StoredMessage {
                queue,
                body: body.to_vec(),
            },
        );
    };
    for message in image.recoverable_messages() {
        add(
            message.queue,
            message.metadata.order,
            message.body(&mut scratch),
        );
    }
    for each in image.live_runs() {
        for chunk in RunChunks::of(store, &each.run) {
            let chunk = chunk?;
            for message in &chunk.messages {
                add(each.queue, message.metadata.order, chunk.body(message));
            }
        }
    }
    Ok(by_rank.into_values().collect())
}

/// What a verification finds in shared memory.
enum InspectedMemory {
    /// The queues are not in shared memory, so nobody is writing to the log.
    Absent,
    Snapshot(Box<StructureSnapshot>),
    /// The queues are in shared memory, but no snapshot of them could be taken.
    Unreadable(cf_emulator::Error),
}

/// Locks the checkpoints, so that the log is not trimmed, and takes a snapshot of the shared
/// memory. Returns the lock with what was found.
fn lock_and_inspect_memory(store: &Arc<Store>) -> FacilityResult<(File, InspectedMemory)> {
    loop {
        let checkpoint_lock = store.lock_checkpoints()?;
        let memory = match find_ready_structure(store).map(StructureSnapshot::take) {
            None => InspectedMemory::Absent,
            Some(Ok(snapshot)) => InspectedMemory::Snapshot(Box::new(snapshot)),
            // The memory is being replaced. Loading the new memory needs the lock, so it is
            // released.
            Some(Err(cf_emulator::Error::Lost)) => continue,
            Some(Err(error)) => InspectedMemory::Unreadable(error),
        };
        return Ok((checkpoint_lock, memory));
    }
}

/// Checks the files up to the position of `snapshot`, or to their end, and compares the two. Fails
/// at the first problem that ends the check. Other findings go into `report`.
fn check_files(
    files: &PinnedFiles,
    snapshot: Option<&mut StructureSnapshot>,
    report: &mut VerifyReport,
) -> FacilityResult<()> {
    let until = snapshot.as_ref().map(|snapshot| snapshot.position);
    let oldest_position = check_checkpoints(files, report);
    // A replay reads only the log after the newest checkpoint, but the older one needs more.
    report.log_bytes = files.check_log(oldest_position, until)?.bytes;
    files.replay(until, |mut replayed| {
        report.messages = replayed.image.message_count();
        report.has_torn_tail = replayed.end.is_torn;
        check_bodies(&replayed.image)?;
        for each in replayed.image.live_runs() {
            check_run(&files.store, &each.run)?;
        }
        match snapshot {
            Some(snapshot) => snapshot.compare(&mut replayed.image),
            None => Ok(()),
        }
    })
}

/// Reads both checkpoints. Returns the position of the oldest that is intact, or else the start of
/// the log.
fn check_checkpoints(files: &PinnedFiles, report: &mut VerifyReport) -> LogPosition {
    let mut oldest_position = LogPosition::START;
    for data_set in &files.data_sets {
        match data_set.read() {
            Ok(contents) => {
                oldest_position = contents.position;
                report.checkpoints += 1;
            }
            Err(error) => report.problems.push(format!(
                "{error}\n  help: `sharedq structure checkpoint` replaces it"
            )),
        }
    }
    oldest_position
}

/// Fails if the bytes of a stored message do not match the checksum that its producer computed.
fn check_bodies(image: &QueueImage<'_>) -> FacilityResult<()> {
    let mut scratch = Vec::new();
    for message in image.recoverable_messages() {
        if shm_layout::checksum(message.body(&mut scratch)) != message.metadata.checksum {
            return Err(cf_emulator::Error::Failed(format!(
                "stored message {:x} fails its checksum",
                message.id().get()
            )));
        }
    }
    Ok(())
}
