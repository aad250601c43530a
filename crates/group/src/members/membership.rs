//! How a process joins its group (the processes of one copy of sharedq): it locks a file that is
//! named after its role and its name. The file is in the group's folder, the *home*.

use std::time::{Duration, Instant};

use super::files::{MemberFile, MemberLock};
use super::id::MemberId;
use super::predecessor::succeed_last_holder;
use crate::error::Error;
use crate::home::Home;

/// How long a new process waits for its id to become free. A process that has just been killed
/// keeps its lock until the kernel has finished with it.
const JOIN_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Shows the group that the calling process is running, until this value is dropped.
pub struct Membership {
    member_id: MemberId,
    home: Home,
    _alive_lock: MemberLock,
    ready_lock: Option<MemberLock>,
}

impl MemberId {
    /// Joins the group under this id, as the calling process.
    ///
    /// # Errors
    ///
    /// Fails if another process still has the id after two seconds, or if the lock file cannot be
    /// made.
    pub fn join(self, home: &Home) -> Result<Membership, Error> {
        let start = Instant::now();
        loop {
            let path = MemberFile::Alive.path(home, &self);
            if let Some(lock) = MemberLock::try_acquire(home, path)? {
                lock.with_file(succeed_last_holder);
                return Ok(Membership {
                    member_id: self,
                    home: home.clone(),
                    _alive_lock: lock,
                    ready_lock: None,
                });
            }
            if start.elapsed() > JOIN_TIMEOUT {
                return Err(Error::AlreadyRunning {
                    member: self.to_string(),
                    home: home.path().to_owned(),
                });
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}

impl Membership {
    pub(crate) fn member_id(&self) -> &MemberId {
        &self.member_id
    }

    /// Shows the group that the process has finished starting. A second call does nothing.
    ///
    /// # Errors
    ///
    /// Fails if the lock file cannot be made.
    pub fn announce_ready(&mut self) -> Result<(), Error> {
        if self.ready_lock.is_none() {
            let path = MemberFile::Ready.path(&self.home, &self.member_id);
            self.ready_lock = MemberLock::try_acquire(&self.home, path)?;
        }
        Ok(())
    }
}
