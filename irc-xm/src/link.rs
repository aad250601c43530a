//! One connection, and whose turn it is.

use std::fmt;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};
use shm_layout::{Credentials, ForkGuard};

use crate::error::Error;
use crate::frame::{decode, encode};
use crate::socket::Socket;
use crate::xm::{Area, Channel, End};

/// The longest message that a link carries.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// The path that a caller asks for (IBM: ACCESSMETHOD).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// XM if it can be had, else SVC.
    #[default]
    Auto,
    /// XM, or an error.
    Xm,
    /// SVC.
    Svc,
}

/// The way that data takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// Through shared memory, with no system call while both ends are awake (IBM: cross-memory).
    Xm,
    /// Through the kernel, by a Unix socket (IBM: supervisor call).
    Svc,
}

enum Carrier {
    Xm(Channel),
    Svc { why_not_xm: String },
}

/// One end of a connection. The end that connected sends first, and then the ends alternate.
/// Dropping a link disconnects it.
pub struct Link {
    socket: Socket,
    carrier: Carrier,
    partner_name: Option<String>,
    is_my_turn: bool,
    /// How much of the received message has been handed out.
    pulled: usize,
    outbox: Vec<u8>,
    owner: ForkGuard,
    /// Counts this link among those of a logged-on user.
    path_in_use: Option<Arc<()>>,
}

impl Link {
    pub(crate) fn new(
        socket: Socket,
        area: Result<Area, String>,
        end: End,
        partner_name: Option<String>,
    ) -> Result<Self, Error> {
        let carrier = match area {
            Ok(area) => Carrier::Xm(Channel::open(area, end, Arc::clone(socket.lifeline()))?),
            Err(why_not_xm) => Carrier::Svc { why_not_xm },
        };
        Ok(Self {
            socket,
            carrier,
            partner_name,
            is_my_turn: matches!(end, End::Caller),
            pulled: usize::MAX,
            outbox: Vec::new(),
            owner: ForkGuard::new(),
            path_in_use: None,
        })
    }

    pub(crate) fn counted_in(mut self, path: Arc<()>) -> Self {
        self.path_in_use = Some(path);
        self
    }

    /// The path that this link uses.
    pub fn path(&self) -> Path {
        match self.carrier {
            Carrier::Xm(_) => Path::Xm,
            Carrier::Svc { .. } => Path::Svc,
        }
    }

    /// Why the link is on the SVC path, if it is.
    pub fn why_not_xm(&self) -> Option<&str> {
        match &self.carrier {
            Carrier::Xm(_) => None,
            Carrier::Svc { why_not_xm } => Some(why_not_xm),
        }
    }

    /// The name that the partner gave, unless it connected without logging on.
    pub fn partner_name(&self) -> Option<&str> {
        self.partner_name.as_deref()
    }

    /// Who the partner is, according to the kernel.
    pub fn partner(&self) -> Credentials {
        self.socket.partner()
    }

    /// Whether the partner has disconnected or died. This makes a system call.
    pub fn is_broken(&self) -> bool {
        self.socket.lifeline().is_cut(Some(Duration::ZERO))
    }

    /// Sleeps until the partner has disconnected or died.
    pub fn await_break(&self) {
        self.socket.lifeline().is_cut(None);
    }

    /// Sends a message and gives the turn to the partner.
    pub fn switch(&mut self, message: &[u8]) -> Result<(), Error> {
        self.switch_with(message, &[])
    }

    fn switch_with(&mut self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.expect_turn(true)?;
        if message.len() > MAX_MESSAGE_BYTES {
            return Err(Error::TooLong(message.len()));
        }
        match &mut self.carrier {
            Carrier::Xm(channel) if descriptors.is_empty() => channel.send(message)?,
            Carrier::Xm(_) => return Err(rustix::io::Errno::OPNOTSUPP.into()),
            Carrier::Svc { .. } => self.socket.send(message, descriptors)?,
        }
        self.is_my_turn = false;
        self.pulled = usize::MAX;
        Ok(())
    }

    /// Waits for the partner's message, for ever if `timeout` is `None`, and lends all of it.
    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<&[u8], Error> {
        self.expect_turn(false)?;
        match &mut self.carrier {
            Carrier::Xm(channel) => channel.receive(timeout)?,
            Carrier::Svc { .. } => self.socket.receive(timeout)?,
        }
        self.is_my_turn = true;
        Ok(self.message())
    }

    /// Waits for the partner's message, copies what fits into `buffer`, and returns its true
    /// length. If that is more than the buffer holds, [`pull`](Self::pull) gets the rest.
    pub fn receive_into(
        &mut self,
        buffer: &mut [u8],
        timeout: Option<Duration>,
    ) -> Result<usize, Error> {
        let len = self.receive(timeout)?.len();
        self.pulled = 0;
        self.pull(buffer)?;
        Ok(len)
    }

    /// Copies the next part of the received message into `buffer`, and returns the part's
    /// length: 0 once there is no more.
    pub fn pull(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        self.expect_turn(true)?;
        let rest = self.message().get(self.pulled..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        self.pulled += len;
        Ok(len)
    }

    /// Sends a value as [`switch`](Self::switch) sends bytes.
    pub fn send_value(&mut self, value: &impl Encode) -> Result<(), Error> {
        self.send_value_with(value, &[])
    }

    /// Sends a value together with up to four descriptors. Only the SVC path can carry those.
    pub fn send_value_with(
        &mut self,
        value: &impl Encode,
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<(), Error> {
        let mut outbox = std::mem::take(&mut self.outbox);
        let sent = encode(value, &mut outbox).and_then(|()| self.switch_with(&outbox, descriptors));
        self.outbox = outbox;
        sent
    }

    /// Waits for a value that the partner sent with [`send_value`](Self::send_value).
    pub fn receive_value<T: Decode<()>>(&mut self, timeout: Option<Duration>) -> Result<T, Error> {
        decode(self.receive(timeout)?)
    }

    /// Sends a value, and waits for the partner's.
    pub fn call<T: Decode<()>>(
        &mut self,
        value: &impl Encode,
        timeout: Option<Duration>,
    ) -> Result<T, Error> {
        self.send_value(value)?;
        self.receive_value(timeout)
    }

    /// The descriptors that came with the last message.
    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        self.socket.take_descriptors()
    }

    /// Ends the link. The partner still gets a message that was sent before.
    pub fn disconnect(self) {}

    fn message(&self) -> &[u8] {
        match &self.carrier {
            Carrier::Xm(channel) => channel.message(),
            Carrier::Svc { .. } => self.socket.message(),
        }
    }

    fn expect_turn(&self, mine: bool) -> Result<(), Error> {
        if self.owner.has_forked() {
            Err(Error::Forked)
        } else if self.is_my_turn != mine {
            Err(Error::OutOfTurn)
        } else {
            Ok(())
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // Shutting down from a forked child would cut the parent's link as well.
        if !self.owner.has_forked() {
            self.socket.shut_down();
        }
    }
}

impl FromStr for Access {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "auto" | "" => Ok(Self::Auto),
            "xm" => Ok(Self::Xm),
            "svc" => Ok(Self::Svc),
            _ => Err("expected `auto`, `xm` or `svc`"),
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Auto => "auto",
            Self::Xm => "xm",
            Self::Svc => "svc",
        })
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Xm => Access::Xm.fmt(formatter),
            Self::Svc => Access::Svc.fmt(formatter),
        }
    }
}
