//! Waiting until the process that last had a member's id has wholly gone.
//!
//! The kernel drops a killed process's lock on its id first. The process's other locks and its
//! sockets can last much longer, while the kernel frees its memory. A successor that started in
//! between would find its name or its port taken.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::member::await_exit;

const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

/// The kernel's flag `PF_EXITING`, and the place of the flags in `/proc/PID/stat`, counted from the
/// field after the command's name.
const EXITING_FLAG: u32 = 4;
const FLAGS_FIELD: usize = 6;

/// Waits for the process that `alive_file` names, and then writes the caller's process id there.
pub(super) fn succeed_last_holder(alive_file: &File) {
    let mut bytes = [0; 4];
    if alive_file.read_exact_at(&mut bytes, 0).is_ok() {
        await_if_exiting(i32::from_le_bytes(bytes));
    }
    // On a full disk this fails, and the next process then does not wait.
    let _ = alive_file.write_all_at(&std::process::id().to_le_bytes(), 0);
}

/// A process that is not exiting has only been given the same process id, and is not waited for.
fn await_if_exiting(pid: i32) {
    if pid > 0
        && let Some(process) = Pid::from_raw(pid)
        && let Ok(pidfd) = pidfd_open(process, PidfdFlags::empty())
        && kernel_flags(pid).is_some_and(|flags| flags & EXITING_FLAG != 0)
    {
        await_exit(&pidfd, EXIT_TIMEOUT);
    }
}

fn kernel_flags(pid: i32) -> Option<u32> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (_, fields) = stat.rsplit_once(") ")?;
    fields.split(' ').nth(FLAGS_FIELD)?.parse().ok()
}
