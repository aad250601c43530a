//! What root does in another user's home.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid, User, geteuid, initgroups, setgid, setgroups, setuid};
use proclib::Home;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};

/// Makes root the user who owns the group, for the rest of this process.
///
/// A file that root had made in the home would be closed to the group's own processes, and a program
/// that the owner has configured would run with root's powers.
pub(super) fn become_owner(home: &Home) -> Result<()> {
    // Until there is data, a folder that is open to others is just a place that root has chosen.
    let private = || home.path().metadata().ok().filter(|folder| folder.mode() & 0o077 == 0);
    let folder = home.data().metadata().ok().or_else(private);
    let Some(folder) = folder.filter(|folder| geteuid().is_root() && folder.uid() != 0) else {
        return Ok(());
    };
    let user = Uid::from_raw(folder.uid());
    let change = || {
        let account = User::from_uid(user).ok().flatten();
        let group = account.as_ref().map_or(Gid::from_raw(folder.gid()), |account| account.gid);
        match account {
            Some(account) => initgroups(&CString::new(account.name)?, group)?,
            None => setgroups(&[])?,
        }
        setgid(group).and_then(|()| setuid(user))?;
        // The change has hidden this process's entries in /proc from the others of the group.
        anyhow::Ok(set_dumpable_behavior(DumpableBehavior::Dumpable)?)
    };
    change().with_context(|| format!("cannot become user {user}, who owns {:?}", home.path()))
}
