//! One end of a connection between two processes, on which the ends take turns to send.
//!
//! The calls are the same whether the data moves through shared memory (the XM path, for
//! cross-memory) or through a Unix socket (the SVC path, for supervisor call). The *partner* is the
//! process at the other end.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};
use nix::errno::Errno;
use shm_layout::{Credentials, ForkGuard, Spin};

use super::turn::TurnState;
use crate::access::{Direction, Path};
use crate::error::Error;
use crate::limits::MAX_MESSAGE_BYTES;
use crate::transport::{FramedSocket, Lifeline, XmChannel, XmSegment};
use crate::wire::{decode, encode_into};

/// The path that a handshake has chosen for a new connection.
pub(crate) enum PathChoice {
    Xm(XmSegment),
    Svc { why_not_xm: String },
}

/// What carries the messages of an open connection.
enum DataPath {
    Xm(XmChannel),
    Svc { why_not_xm: String },
}

/// One end of a connection. Either end may send first, and from then on the ends alternate.
/// Dropping a `Link` disconnects it.
pub struct Link {
    data_path: DataPath,
    socket: FramedSocket,
    direction: Direction,
    partner_name: Option<String>,
    turn: TurnState,
    /// The length of the message that was last received.
    received_len: usize,
    /// How many bytes of that message the caller has been given.
    pulled_len: usize,
    /// Holds a message on its way in or out, when the data path has no place for the message.
    buffer: Vec<u8>,
    fork_guard: ForkGuard,
    /// Counts the connection against this process's limit on connections, until this value is
    /// dropped.
    reservation: Option<Box<dyn Send + Sync>>,
}

impl Link {
    pub(crate) fn new(
        socket: FramedSocket,
        path_choice: PathChoice,
        direction: Direction,
        partner_name: Option<String>,
    ) -> Result<Self, Error> {
        let data_path = match path_choice {
            PathChoice::Xm(segment) => {
                DataPath::Xm(XmChannel::open(segment, direction, socket.lifeline())?)
            }
            PathChoice::Svc { why_not_xm } => DataPath::Svc { why_not_xm },
        };
        Ok(Self {
            data_path,
            socket,
            direction,
            partner_name,
            turn: TurnState::Undecided,
            received_len: 0,
            pulled_len: 0,
            buffer: Vec::new(),
            fork_guard: ForkGuard::new(),
            reservation: None,
        })
    }

    /// Keeps `reservation` alive until just before this end disconnects.
    pub(crate) fn keep_reservation(&mut self, reservation: impl Send + Sync + 'static) {
        assert!(
            self.reservation.is_none(),
            "a connection is counted only once"
        );
        self.reservation = Some(Box::new(reservation));
    }

    pub(crate) fn direction(&self) -> Direction {
        self.direction
    }

    pub(crate) fn socket(&self) -> &FramedSocket {
        &self.socket
    }

    pub(crate) fn lifeline(&self) -> &Arc<Lifeline> {
        self.socket.lifeline()
    }

    /// The path that this connection uses.
    pub fn path(&self) -> Path {
        match self.data_path {
            DataPath::Xm(_) => Path::Xm,
            DataPath::Svc { .. } => Path::Svc,
        }
    }

    /// Why the connection does not use shared memory, or `None` if it does.
    pub fn why_not_xm(&self) -> Option<&str> {
        match &self.data_path {
            DataPath::Xm(_) => None,
            DataPath::Svc { why_not_xm } => Some(why_not_xm),
        }
    }

    /// The partner's name, or `None` if the partner connected without logging on (taking a name).
    pub fn partner_name(&self) -> Option<&str> {
        self.partner_name.as_deref()
    }

    /// Who the partner is, according to the kernel.
    pub fn partner(&self) -> Credentials {
        self.socket.partner()
    }

    /// The Unix groups that the partner was in when it connected.
    pub fn partner_groups(&self) -> Vec<u32> {
        self.socket.partner_groups()
    }

    /// Whether the partner has disconnected or died. This makes a system call.
    pub fn is_broken(&self) -> bool {
        self.lifeline().is_cut()
    }

    /// Sleeps until the partner has disconnected or died.
    pub fn await_break(&self) {
        self.lifeline().wait_until_cut();
    }

    /// Makes every receive sleep at once. By default a receive first spins for about 64 µs, or
    /// longer after a long message, as long as recent messages have arrived within that time.
    pub fn never_spin(&mut self) {
        self.socket.spin = Spin::never();
        if let DataPath::Xm(channel) = &mut self.data_path {
            channel.spin = Spin::never();
        }
    }

    /// Sends a message, and so gives the turn to the partner (IBM: SWITCH).
    ///
    /// # Errors
    ///
    /// [`Error::OutOfTurn`] in the partner's turn, [`Error::TooLong`] for a message over the limit,
    /// [`Error::Disconnected`] if the partner has gone, and [`Error::Forked`] in a forked child.
    #[inline]
    pub fn switch(&mut self, message: &[u8]) -> Result<(), Error> {
        self.switch_with(message, &[])
    }

    #[inline]
    fn switch_with(&mut self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.begin_send(message.len())?;
        match &self.data_path {
            DataPath::Xm(_) if !descriptors.is_empty() => {
                return Err(io::Error::from(Errno::EOPNOTSUPP).into());
            }
            DataPath::Xm(channel) => channel.segment().write_at(0, message),
            DataPath::Svc { .. } => {
                let kind = self.turn.frame_kind();
                self.socket.send(message, descriptors, kind)?;
            }
        }
        self.finish_send(message.len())
    }

    /// Starts a message of `len` bytes, to be written in place. The message that was last received
    /// can no longer be read.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfTurn`] in the partner's turn, [`Error::TooLong`] if `len` is over the limit,
    /// and [`Error::Forked`] in a forked child.
    #[inline]
    pub fn build(&mut self, len: usize) -> Result<Draft<'_>, Error> {
        self.begin_send(len)?;
        self.received_len = 0;
        if self.path() == Path::Svc {
            self.buffer.resize(len, 0);
        }
        Ok(Draft { link: self, len })
    }

    /// Checks that this end may send `len` bytes now, and takes the first turn if that is free.
    #[inline]
    fn begin_send(&mut self, len: usize) -> Result<(), Error> {
        self.ensure_not_forked()?;
        if len > MAX_MESSAGE_BYTES {
            return Err(Error::TooLong(len));
        }
        if self.turn == TurnState::Undecided {
            self.turn = self.decide_first_turn();
        }
        if !self.turn.may_send() {
            return Err(Error::OutOfTurn);
        }
        Ok(())
    }

    fn decide_first_turn(&self) -> TurnState {
        let is_first = match &self.data_path {
            DataPath::Xm(channel) => channel.try_take_first_turn(),
            DataPath::Svc { .. } => !self.socket.has_input(),
        };
        if is_first {
            TurnState::Opening
        } else {
            TurnState::Theirs
        }
    }

    /// Gives the turn to the partner, once the message is in shared memory or in the socket.
    #[inline]
    fn finish_send(&mut self, len: usize) -> Result<(), Error> {
        if let DataPath::Xm(channel) = &mut self.data_path {
            channel.send(len)?;
        }
        self.turn = self.turn.after_send();
        Ok(())
    }

    /// Waits for the partner's message, for ever if `timeout` is `None`, and returns its length.
    /// The message is not copied. Read it with [`read_at`](Self::read_at) or [`pull`](Self::pull).
    ///
    /// # Errors
    ///
    /// - [`Error::TimedOut`] if no message arrives in time.
    /// - [`Error::Disconnected`] if the partner has gone.
    /// - [`Error::OutOfTurn`] in this end's turn, and [`Error::Forked`] in a forked child.
    /// - [`Error::Collision`] if both ends sent first, and this end's message was dropped.
    /// - [`Error::Protocol`] if the partner announces a message that is over the limit.
    #[inline]
    pub fn receive_in_place(&mut self, timeout: Option<Duration>) -> Result<usize, Error> {
        self.ensure_not_forked()?;
        if self.turn.may_send() {
            return Err(Error::OutOfTurn);
        }
        self.received_len = match &mut self.data_path {
            DataPath::Xm(channel) => channel.receive(timeout)?,
            DataPath::Svc { .. } => self.receive_from_socket(timeout)?,
        };
        self.pulled_len = 0;
        self.turn = TurnState::Mine;
        Ok(self.received_len)
    }

    fn receive_from_socket(&mut self, timeout: Option<Duration>) -> Result<usize, Error> {
        if self.turn != TurnState::Collided {
            self.socket.receive(timeout)?;
        }
        let have_both_sent_first =
            self.turn == TurnState::TheirsAfterOpening && self.socket.is_opening_message();
        if have_both_sent_first {
            // The message of the end that connected wins.
            match self.direction {
                Direction::From => {
                    self.turn = TurnState::Collided;
                    return Err(Error::Collision);
                }
                Direction::To => {
                    // Drop the partner's message, and wait for the answer to this end's message.
                    self.turn = TurnState::Theirs;
                    self.socket.receive(timeout)?;
                }
            }
        }
        Ok(self.socket.message().len())
    }

    /// Waits for the partner's message, and returns all of it.
    ///
    /// # Errors
    ///
    /// The same as for [`receive_in_place`](Self::receive_in_place): usually a timeout, or the
    /// partner has gone.
    #[inline]
    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<&[u8], Error> {
        self.pulled_len = self.receive_in_place(timeout)?;
        let DataPath::Xm(channel) = &self.data_path else {
            return Ok(self.socket.message());
        };
        // The message is copied, because the partner could change shared memory during the borrow.
        self.buffer.resize(self.received_len, 0);
        channel.segment().read_at(0, &mut self.buffer);
        Ok(&self.buffer)
    }

    /// Waits for the partner's message, copies what fits into `buffer`, and returns the message's
    /// full length. If the buffer was too small, [`pull`](Self::pull) gets the rest.
    ///
    /// # Errors
    ///
    /// The same as for [`receive_in_place`](Self::receive_in_place): usually a timeout, or the
    /// partner has gone.
    #[inline]
    pub fn receive_into(
        &mut self,
        buffer: &mut [u8],
        timeout: Option<Duration>,
    ) -> Result<usize, Error> {
        let len = self.receive_in_place(timeout)?;
        self.pull(buffer)?;
        Ok(len)
    }

    /// Copies the next part of the received message into `buffer`. Returns the number of bytes
    /// copied, which is 0 at the end of the message.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfTurn`] unless this end has received a message and has not sent since, and
    /// [`Error::Forked`] in a forked child.
    #[inline]
    pub fn pull(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let len = self.read_at(self.pulled_len, buffer)?;
        self.pulled_len += len;
        Ok(len)
    }

    /// Copies the received message from `offset` onwards into `buffer`, as far as it fits. Returns
    /// the number of bytes copied.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfTurn`] unless this end has received a message and has not sent since, and
    /// [`Error::Forked`] in a forked child.
    #[inline]
    pub fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<usize, Error> {
        self.ensure_not_forked()?;
        if self.turn != TurnState::Mine {
            return Err(Error::OutOfTurn);
        }
        let offset = offset.min(self.received_len);
        let len = buffer.len().min(self.received_len - offset);
        let target = &mut buffer[..len];
        match &self.data_path {
            DataPath::Xm(channel) => channel.segment().read_at(offset, target),
            DataPath::Svc { .. } => {
                target.copy_from_slice(&self.socket.message()[offset..offset + len]);
            }
        }
        Ok(len)
    }

    /// Encodes `value`, and sends it as one message.
    ///
    /// # Errors
    ///
    /// The same as for [`switch`](Self::switch), or [`Error::Protocol`] if encoding fails.
    pub fn send_value(&mut self, value: &impl Encode) -> Result<(), Error> {
        self.send_value_with(value, &[])
    }

    /// Sends a value together with up to four descriptors.
    ///
    /// # Errors
    ///
    /// The same as for [`send_value`](Self::send_value), or [`Error::Io`] if there are too many
    /// descriptors or the connection uses shared memory, which cannot carry any.
    pub fn send_value_with(
        &mut self,
        value: &impl Encode,
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<(), Error> {
        // The buffer is put back even after a failure, so that its allocation is used again.
        let mut message = std::mem::take(&mut self.buffer);
        let outcome = match encode_into(value, &mut message) {
            Ok(()) => self.switch_with(&message, descriptors),
            Err(error) => Err(error),
        };
        self.buffer = message;
        outcome
    }

    /// Waits for a value that the partner sent with [`send_value`](Self::send_value).
    ///
    /// # Errors
    ///
    /// The same as for [`receive_in_place`](Self::receive_in_place), or [`Error::Protocol`] if the
    /// message is not a valid `T`.
    pub fn receive_value<T: Decode<()>>(&mut self, timeout: Option<Duration>) -> Result<T, Error> {
        decode(self.receive(timeout)?)
    }

    /// Sends a value, and waits for the value with which the partner answers.
    ///
    /// # Errors
    ///
    /// Those of [`send_value`](Self::send_value) and [`receive_value`](Self::receive_value):
    /// usually a timeout, or the partner has gone.
    pub fn call<T: Decode<()>>(
        &mut self,
        value: &impl Encode,
        timeout: Option<Duration>,
    ) -> Result<T, Error> {
        self.send_value(value)?;
        self.receive_value(timeout)
    }

    /// Returns the descriptors that came with the last message.
    pub fn take_descriptors(&mut self) -> Vec<OwnedFd> {
        self.socket.take_descriptors()
    }

    /// Ends the connection. The partner can still receive a message that was sent before.
    pub fn disconnect(self) {}

    #[inline]
    fn ensure_not_forked(&self) -> Result<(), Error> {
        if self.fork_guard.has_forked() {
            return Err(Error::Forked);
        }
        Ok(())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // The reservation goes first, so that the partner can connect again as soon as it learns
        // of the disconnection.
        self.reservation = None;
        // A forked child shares the socket, and would break its parent's connection as well.
        if !self.fork_guard.has_forked() {
            self.lifeline().cut();
        }
    }
}

/// A message that is being built in place. On the XM path, it is written straight into the memory
/// that the partner reads.
///
/// Bytes that are not written are left over from earlier messages of the same connection.
#[must_use = "nothing is sent until `switch`"]
pub struct Draft<'l> {
    link: &'l mut Link,
    len: usize,
}

impl Draft<'_> {
    /// Writes `bytes` at `offset` in the message.
    ///
    /// # Errors
    ///
    /// [`Error::PastTheEnd`] if the bytes do not fit the length that was given to [`Link::build`].
    #[inline]
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let end = offset.saturating_add(bytes.len());
        if end > self.len {
            return Err(Error::PastTheEnd(self.len));
        }
        match &self.link.data_path {
            DataPath::Xm(channel) => channel.segment().write_at(offset, bytes),
            DataPath::Svc { .. } => self.link.buffer[offset..end].copy_from_slice(bytes),
        }
        Ok(())
    }

    /// Sends the message, and so gives the turn to the partner.
    ///
    /// # Errors
    ///
    /// [`Error::Disconnected`] if the partner has gone, and [`Error::Forked`] in a forked child.
    #[inline]
    pub fn switch(self) -> Result<(), Error> {
        let link = self.link;
        link.ensure_not_forked()?;
        if link.path() == Path::Svc {
            link.socket
                .send(&link.buffer, &[], link.turn.frame_kind())?;
        }
        link.finish_send(self.len)
    }
}
