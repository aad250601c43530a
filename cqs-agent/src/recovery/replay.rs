//! Replaying the store: reading the newest checkpoint that is intact, and applying the log after
//! it, to get an image of the queues.
//!
//! The store is the folder of the log and the checkpoint files, which IBM calls *data sets*.
//!
//! The image borrows from the mapped files, so it is passed to a closure and not returned.

use std::fs::File;
use std::sync::Arc;

use cf_emulator::log::{Log, ScanEnd, Strictness};
use cf_emulator::{Error, Store};

use super::data_set::{CheckpointContents, RecoveryDataSet};
use super::image::QueueImage;
use crate::error::FacilityResult;
use crate::model::{LogPosition, SystemCheckpoint};
use crate::spill_file::pin_files;

/// The result of a replay.
pub(super) struct Replayed<'a> {
    pub(super) image: QueueImage<'a>,
    pub(super) log: &'a Log,
    /// Where the replay stopped reading the log.
    pub(super) end: ScanEnd,
    /// The file name of the checkpoint that the replay started from, if it found one.
    pub(super) base_name: Option<&'static str>,
    /// Where the replay started reading the log.
    pub(super) base_position: LogPosition,
}

/// Replays `store` up to `until`, or to the end of its log, and passes the result to `consume`. The
/// caller must hold [`Store::lock_checkpoints`].
pub(super) fn replay<T>(
    store: &Arc<Store>,
    until: Option<LogPosition>,
    consume: impl FnOnce(Replayed<'_>) -> FacilityResult<T>,
) -> FacilityResult<T> {
    let data_sets = RecoveryDataSet::list(store);
    let open_log = |from: LogPosition| Log::open(store, from.get());
    replay_files(store, &data_sets, open_log, until, consume)
}

/// The checkpoints and the log as they were at one moment, for a reader that may be slow or be
/// paused. The files stay readable without a lock, so checkpoints and recoveries go on meanwhile.
pub(super) struct PinnedFiles {
    pub(super) store: Arc<Store>,
    /// The checkpoints, newest first.
    pub(super) data_sets: Vec<RecoveryDataSet>,
    log: Log,
    /// Keeps the spill files from being deleted.
    _spill_pin: Option<File>,
}

impl PinnedFiles {
    /// The caller must hold [`Store::lock_checkpoints`] during this call.
    pub(super) fn open(store: &Arc<Store>) -> FacilityResult<Self> {
        let data_sets = RecoveryDataSet::list(store);
        let log = Log::open_pinned(store, LogPosition::START.get())?;
        Ok(Self {
            store: Arc::clone(store),
            data_sets,
            log,
            _spill_pin: pin_files(store)?,
        })
    }

    /// The log, to be read from `position` onwards.
    pub(super) fn log_from(&self, position: LogPosition) -> Log {
        self.log.starting_at(position.get())
    }

    /// Whether the log still has the first record that the store ever held.
    pub(super) fn has_first_record(&self) -> bool {
        self.log.starts_at_the_beginning()
    }

    /// Checks each record of the log from `from` up to `until`, or to the end.
    pub(super) fn check_log(
        &self,
        from: LogPosition,
        until: Option<LogPosition>,
    ) -> FacilityResult<ScanEnd> {
        let until = until.map(LogPosition::get);
        self.log_from(from)
            .scan(until, Strictness::Strict, |_| Ok(()))
    }

    /// Does what [`replay`] does, on these files. Without an `until`, the caller must still hold
    /// [`Store::lock_checkpoints`].
    pub(super) fn replay<T>(
        &self,
        until: Option<LogPosition>,
        consume: impl FnOnce(Replayed<'_>) -> FacilityResult<T>,
    ) -> FacilityResult<T> {
        let open_log = |from| Ok(self.log_from(from));
        replay_files(&self.store, &self.data_sets, open_log, until, consume)
    }
}

fn replay_files<T>(
    store: &Arc<Store>,
    data_sets: &[RecoveryDataSet],
    open_log: impl FnOnce(LogPosition) -> FacilityResult<Log>,
    until: Option<LogPosition>,
    consume: impl FnOnce(Replayed<'_>) -> FacilityResult<T>,
) -> FacilityResult<T> {
    let base = ReplayBase::choose(data_sets);
    let base_position = base.contents.position;
    let log = open_log(base_position)?;
    // The image will borrow from `log`, so it moves to a variable that is dropped before `log`.
    let mut image = base.contents.image;
    image.store = Some(Arc::clone(store));
    let scanned = log.scan(until.map(LogPosition::get), Strictness::Strict, |record| {
        image.apply_record(record, Strictness::Strict)
    });
    let end = match scanned {
        Ok(end) => end,
        Err(error) if base.damage.is_empty() => return Err(error),
        Err(error) => {
            let damage = base.damage.join("; ");
            return Err(Error::Failed(format!("{damage}; without that, {error}")));
        }
    };
    for damage in &base.damage {
        tracing::warn!("{damage}: using what is older, with the log since then");
    }
    // If a queue server has seen the log on disk beyond this end, the rest of the log is lost.
    if until.is_none() && SystemCheckpoint::highest_position(store) > LogPosition(end.position) {
        return Err(log.damage_error(end.position));
    }
    consume(Replayed {
        image,
        log: &log,
        end,
        base_name: base.name,
        base_position,
    })
}

/// The checkpoint that a replay starts from.
struct ReplayBase<'a> {
    /// `None` if no checkpoint can be read. The replay then starts from empty queues.
    name: Option<&'static str>,
    contents: CheckpointContents<'a>,
    /// What is wrong with each checkpoint that is, or may be, newer.
    damage: Vec<String>,
}

impl<'a> ReplayBase<'a> {
    /// Chooses the first of `data_sets`, which are listed newest first, that can be read.
    fn choose(data_sets: &'a [RecoveryDataSet]) -> Self {
        // A file without a position cannot be read. It is tried first all the same, so that its
        // damage is reported, because it may have been the newest.
        let undated = data_sets.iter().filter(|set| set.position.is_none());
        let dated = data_sets.iter().filter(|set| set.position.is_some());
        let mut damage = Vec::new();
        for data_set in undated.chain(dated) {
            match data_set.read() {
                Ok(contents) => {
                    return Self {
                        name: Some(data_set.name),
                        contents,
                        damage,
                    };
                }
                Err(error) => damage.push(error.to_string()),
            }
        }
        Self {
            name: None,
            contents: CheckpointContents::empty(),
            damage,
        }
    }
}
