//! The folder in which users find each other. Each has a socket there, and a lock on its name.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use shm_layout::{Presence, is_present};

use crate::access::Access;
use crate::error::Error;
use crate::handshake;
use crate::link::Link;
use crate::logon::Logon;
use crate::paths::{Listing, Paths};
use crate::socket::Socket;
use crate::user::User;

const MAX_NAME_LEN: usize = 8;
const LOCK_SUFFIX: &str = ".lock";

/// The names of a set of users who can reach each other.
#[derive(Clone, Debug)]
pub struct Directory(PathBuf);

impl Directory {
    /// The directory in `folder`. The first logon makes the folder, private to its Unix user.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self(folder.into())
    }

    /// Takes `name`: 1 to 8 letters, digits, `@`, `#` or `$`, in either case. A user's name is
    /// free again as soon as its process dies.
    pub fn logon(&self, name: &str, logon: Logon) -> Result<User, Error> {
        let name = checked_name(name)?;
        logon.partners().try_for_each(|partner| checked_name(partner).map(drop))?;
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let lock = File::options()
            .create(true)
            .write(true)
            .truncate(false)
            .mode(0o600)
            .open(self.lock_path(&name))?;
        let Some(presence) = Presence::claim(&lock, &[0])? else {
            return Err(Error::DuplicateName(name));
        };
        let listener = self.with_socket_path(&name, |path| {
            // An earlier owner of the name may have left its socket.
            let _ = fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            Ok(listener)
        })?;
        User::new(self.clone(), name, listener, presence, Paths::new(logon, lock))
    }

    /// Connects to `partner` without logging on.
    pub fn connect(&self, partner: &str, access: Access) -> Result<Link, Error> {
        self.connect_as(None, partner, access)
    }

    /// The names that are logged on, in order.
    pub fn users(&self) -> Result<Vec<String>, Error> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(LOCK_SUFFIX));
            if let Some(name) = name
                && is_present(&File::open(&path)?, 0)?
            {
                names.push(name.to_owned());
            }
        }
        names.sort();
        Ok(names)
    }

    /// The users that are logged on, with their links.
    pub fn listing(&self) -> Result<Vec<Listing>, Error> {
        let describe = |name: String| {
            let text = fs::read(self.lock_path(&name))?;
            Ok(Listing::parse(name, &String::from_utf8_lossy(&text)))
        };
        self.users()?.into_iter().map(describe).collect()
    }

    pub(crate) fn is_logged_on(&self, name: &str) -> bool {
        File::open(self.lock_path(name)).and_then(|lock| is_present(&lock, 0)).unwrap_or(false)
    }

    pub(crate) fn connect_as(
        &self,
        own: Option<&str>,
        partner: &str,
        access: Access,
    ) -> Result<Link, Error> {
        let partner = checked_name(partner)?;
        match self.with_socket_path(&partner, |path| UnixStream::connect(path)) {
            Ok(stream) => handshake::call(Socket::new(stream)?, own, &partner, access),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                Err(Error::UnknownName(partner))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn lock_path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}{LOCK_SUFFIX}"))
    }

    /// A socket's address has room for 107 bytes. Going through a descriptor of the folder keeps
    /// it short, however deep the folder lies.
    fn with_socket_path<T>(
        &self,
        name: &str,
        action: impl FnOnce(&str) -> io::Result<T>,
    ) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        action(&format!("/proc/self/fd/{}/{name}.sock", folder.as_raw_fd()))
    }
}

pub(crate) fn checked_name(name: &str) -> Result<String, Error> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"@#$".contains(&byte);
    if (1..=MAX_NAME_LEN).contains(&name.len()) && name.bytes().all(is_allowed) {
        Ok(name.to_ascii_uppercase())
    } else {
        Err(Error::BadName(name.chars().take(4 * MAX_NAME_LEN).collect()))
    }
}
