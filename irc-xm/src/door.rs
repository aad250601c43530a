//! A way in for Unix users who cannot enter a directory's folder.
//!
//! It is a row of abstract sockets, which have no permissions: anyone can connect to one, or take
//! a free one. So each end asks the kernel who the other is before it says or reads anything.

use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use shm_layout::peer_credentials;

const SOCKETS: u32 = 64;

#[derive(Clone, Debug)]
pub(crate) struct Door {
    /// A folder that everyone concerned can find. Its identity names the sockets.
    landmark: PathBuf,
    service: String,
}

impl Door {
    pub(crate) fn new(landmark: &Path, service: &str) -> Self {
        Self { landmark: landmark.into(), service: service.into() }
    }

    fn names() -> impl Iterator<Item = String> {
        (0..SOCKETS).map(|number| number.to_string())
    }

    /// The names of the sockets on which the owner listens.
    pub(crate) fn open_names(&self) -> Vec<String> {
        Self::names().filter(|name| self.connect(name).is_ok()).collect()
    }

    /// The socket's address, and who must be listening there.
    fn locate(&self, name: &str) -> io::Result<(String, u32)> {
        let folder = self.landmark.metadata()?;
        Ok((
            format!("sharedq/{:x}-{:x}/{}/{name}", folder.dev(), folder.ino(), self.service),
            folder.uid(),
        ))
    }

    /// Takes the first socket that is free.
    pub(crate) fn listen(&self) -> io::Result<UnixListener> {
        let bind = |name: String| {
            UnixListener::bind_addr(&SocketAddr::from_abstract_name(self.locate(&name)?.0)?)
        };
        let is_taken = |bound: &io::Result<_>| matches!(bound, Err(error) if error.kind() == ErrorKind::AddrInUse);
        Self::names()
            .map(bind)
            .find(|bound| !is_taken(bound))
            .unwrap_or(Err(ErrorKind::AddrInUse.into()))
    }

    /// A socket that a stranger has taken counts as one on which nobody listens.
    pub(crate) fn connect(&self, name: &str) -> io::Result<UnixStream> {
        let (address, owner) = self.locate(name)?;
        // A stranger could keep a blocking call waiting for ever.
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let stream = UnixStream::from(rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            flags,
            None,
        )?);
        let connected =
            rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(address.as_bytes())?);
        if connected.is_err() || ![0, owner].contains(&peer_credentials(&stream)?.uid) {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        stream.set_nonblocking(false).map(|()| stream)
    }
}
