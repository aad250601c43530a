//! The ballast: a file that only takes up room, and is deleted when a checkpoint finds the disk
//! full.
//!
//! A small ballast is enough for messages in memory, because the log has room to consume them all,
//! and checkpoints shrink meanwhile. Messages that are spilled to disk are different. The log has
//! room for only some of them, so draining them takes checkpoints all the way. Before anything is
//! spilled, the ballast therefore grows until it makes room for two checkpoints.

use std::io;
use std::path::Path;

use cf_emulator::disk::{self, DiskFile};
use cf_emulator::{Error, Structure};
use nix::errno::Errno;

use super::data_set::DATA_SET_NAMES;
use crate::error::FacilityResult;

pub(super) const BALLAST: &str = "ballast";

const SMALL_BALLAST_BYTES: u64 = 1 << 20;

/// Gives the ballast its small size, if the disk has room. While anything is spilled, or may be
/// soon, a larger ballast is kept.
pub(super) fn reset_ballast(structure: &Structure) {
    let path = structure.store().path(BALLAST);
    let budget_use = structure.budget_use();
    let may_spill = structure.spill_usage().messages != 0
        || budget_use.used_bytes > budget_use.budget_bytes / 2;
    if len_of(&path) > SMALL_BALLAST_BYTES && !may_spill {
        let _ = disk::remove(&path);
    }
    // A checkpoint that does not fit fails with its own error.
    let _ = grow(structure, &path, SMALL_BALLAST_BYTES);
}

/// Makes sure that the disk has room for two checkpoints of what is in memory, or of the budget.
pub(crate) fn reserve_room_for_draining(structure: &Structure) -> FacilityResult<()> {
    let store = structure.store();
    let path = store.path(BALLAST);
    let missing_bytes = || {
        let budget_use = structure.budget_use();
        let checkpoint_bytes = budget_use.budget_bytes.max(budget_use.used_bytes);
        let existing_bytes = DATA_SET_NAMES.map(|name| len_of(&store.path(name)));
        (2 * checkpoint_bytes).saturating_sub(existing_bytes.iter().sum())
    };
    // The slack saves growing the file for every small change in those sizes.
    if len_of(&path) >= missing_bytes() / 8 * 7 {
        return Ok(());
    }
    // A checkpoint that has just deleted the ballast must get the room.
    let _checkpoint_lock = store.lock_checkpoints()?;
    grow(structure, &path, missing_bytes()).map_err(Error::io("reserve room in", &path))
}

/// Lengthens the ballast to `len`, unless it is that long already.
fn grow(structure: &Structure, path: &Path, len: u64) -> io::Result<()> {
    let old_len = len_of(path);
    if old_len >= len {
        return Ok(());
    }
    if !structure.can_afford_file(len - old_len) {
        return Err(Errno::ENOSPC.into());
    }
    let file = if old_len == 0 {
        DiskFile::create(path)?
    } else {
        DiskFile::open(path)?
    };
    let allocated = file.allocate(len);
    if allocated.is_err() {
        // A part of the new room would only be taken from the log.
        let _ = file.truncate(old_len);
    }
    allocated
}

fn len_of(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len())
}
