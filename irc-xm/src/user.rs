//! A logged-on user, and the calls that reach it.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use shm_layout::{Credentials, Presence};

use crate::directory::Directory;
use crate::error::Error;
use crate::handshake;
use crate::link::{Access, Link};
use crate::socket::Socket;

/// How long [`User::serve`] rests when the process is out of descriptors or threads.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);

/// What a user allows its callers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The most links at one time. The default is 4,096.
    pub paths: usize,
    /// Whether callers may use the XM path. The default is that they may.
    pub allows_xm: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { paths: 4096, allows_xm: true }
    }
}

/// A name that others can connect to. Dropping it frees the name.
pub struct User {
    directory: Directory,
    name: String,
    listener: UnixListener,
    limits: Limits,
    /// Each link holds a clone.
    paths: Arc<()>,
    _name_lock: Presence,
}

impl User {
    pub(crate) fn new(
        directory: Directory,
        name: String,
        listener: UnixListener,
        lock: Presence,
        limits: Limits,
    ) -> Self {
        Self { directory, name, listener, limits, paths: Arc::default(), _name_lock: lock }
    }

    /// The name, in upper case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many links this user has, made from either end.
    pub fn link_count(&self) -> usize {
        Arc::strong_count(&self.paths) - 1
    }

    /// Connects to `partner`, which learns this user's name.
    pub fn connect(&self, partner: &str, access: Access) -> Result<Link, Error> {
        if self.link_count() >= self.limits.paths {
            return Err(Error::NoFreePath(self.name.clone()));
        }
        let link = self.directory.connect_as(Some(&self.name), partner, access)?;
        Ok(link.counted_in(Arc::clone(&self.paths)))
    }

    /// Waits for a caller. Those that come while no path is free are refused.
    pub fn accept(&self) -> Result<Incoming, Error> {
        loop {
            let socket = Socket::new(self.listener.accept()?.0)?;
            if self.link_count() < self.limits.paths {
                return Ok(Incoming {
                    socket,
                    allows_xm: self.limits.allows_xm,
                    path: Arc::clone(&self.paths),
                });
            }
            // A caller that has gone needs no refusal.
            let _ = handshake::refuse(&socket);
        }
    }

    /// Runs `session` on a thread of its own for each caller, for ever. A caller that fails its
    /// handshake affects nobody else.
    pub fn serve(self, session: impl Fn(Link) + Send + Sync + 'static) -> ! {
        let session = Arc::new(session);
        loop {
            let session = Arc::clone(&session);
            let started = self.accept().and_then(|incoming| {
                let run = move || incoming.establish().map(&*session);
                Ok(thread::Builder::new().name("irc-session".into()).spawn(run)?)
            });
            if started.is_err() {
                thread::sleep(SHORTAGE_PAUSE);
            }
        }
    }

    /// Gives up the name. While links remain, it gives the user back with the error.
    pub fn logoff(self) -> Result<(), (Box<Self>, Error)> {
        match self.link_count() {
            0 => Ok(()),
            links => Err((Box::new(self), Error::LinksActive(links))),
        }
    }
}

/// A caller that has not been answered yet.
pub struct Incoming {
    socket: Socket,
    allows_xm: bool,
    path: Arc<()>,
}

impl Incoming {
    /// Who is calling, according to the kernel.
    pub fn caller(&self) -> Credentials {
        self.socket.partner()
    }

    /// Answers the call. It waits up to 5 s for a silent caller.
    pub fn establish(self) -> Result<Link, Error> {
        Ok(handshake::answer(self.socket, self.allows_xm)?.counted_in(self.path))
    }
}
