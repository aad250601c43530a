//! The cross-memory path: a segment that only the two ends of a link have.
//!
//! The ends take turns, so one buffer serves both directions. The segment is sealed against
//! shrinking, and nothing read from it is trusted.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, memfd_create};
use shm_layout::{Ecb, Format, Preamble, Segment, SegmentError, Spin, View, shared_struct};

use crate::error::Error;
use crate::link::MAX_MESSAGE_BYTES;
use crate::socket::Lifeline;

const FORMAT: Format = Format { magic: *b"SQIRCXM\0", version: 1 };
const DATA_OFFSET: usize = size_of::<Header>();
const SEGMENT_BYTES: usize = DATA_OFFSET + MAX_MESSAGE_BYTES;
const WATCHER_STACK_BYTES: usize = 64 << 10;

/// A partner could overwrite the post that reports its death, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);

shared_struct! {
    struct Header {
        preamble: Preamble,
        /// For each end, posted when a message has been sent to it or its partner has gone.
        arrived: [Ecb; 2],
        /// How many messages have been sent, in both directions.
        sent: AtomicU32,
        len: AtomicU32,
    }
}

/// Which end of the link a process is.
#[derive(Clone, Copy)]
pub(crate) enum End {
    Caller = 0,
    Listener = 1,
}

/// The segment of one link.
pub(crate) struct Area {
    segment: Segment,
    header: View<Header>,
    partner_gone: AtomicBool,
}

impl Area {
    pub(crate) fn create() -> Result<Self, SegmentError> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("irc-xm link", flags).map_err(std::io::Error::from)?);
        let segment = Segment::create(file, SEGMENT_BYTES, FORMAT)?;
        let seals = SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL;
        fcntl_add_seals(segment.file(), seals).map_err(std::io::Error::from)?;
        Self::over(segment)
    }

    pub(crate) fn adopt(descriptor: OwnedFd) -> Result<Self, SegmentError> {
        let file = File::from(descriptor);
        let is_sealed = fcntl_get_seals(&file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        if !is_sealed || file.metadata()?.len() != SEGMENT_BYTES as u64 {
            return Err(SegmentError::Foreign);
        }
        Self::over(Segment::open(file, FORMAT)?)
    }

    fn over(segment: Segment) -> Result<Self, SegmentError> {
        Ok(Self { header: segment.view(0)?, segment, partner_gone: AtomicBool::new(false) })
    }

    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.segment.file().as_fd()
    }
}

/// One end's use of an [`Area`].
pub(crate) struct Channel {
    area: Arc<Area>,
    end: End,
    /// The value of `Header::sent` after the last message that this end sent or received.
    seen: u32,
    spin: Spin,
    inbox: Vec<u8>,
}

impl Channel {
    /// Starts a thread that turns the partner's going into a post. It ends with the link.
    pub(crate) fn open(area: Area, end: End, lifeline: Arc<Lifeline>) -> Result<Self, Error> {
        let area = Arc::new(area);
        let watched = Arc::clone(&area);
        thread::Builder::new().name("irc-watch".into()).stack_size(WATCHER_STACK_BYTES).spawn(
            move || {
                lifeline.is_cut(None);
                // Pairs with the load in `is_partner_gone`.
                watched.partner_gone.store(true, Ordering::Release);
                watched.header.arrived[end as usize].post_again();
            },
        )?;
        Ok(Self { area, end, seen: 0, spin: Spin::adaptive(), inbox: Vec::new() })
    }

    pub(crate) fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        if self.is_partner_gone() {
            return Err(Error::Disconnected);
        }
        let header = &self.area.header;
        self.area
            .segment
            .write_at(DATA_OFFSET, message)
            .map_err(|_| Error::TooLong(message.len()))?;
        header.len.store(message.len() as u32, Ordering::Relaxed);
        self.seen = self.seen.wrapping_add(1);
        // Pairs with the load in `receive`, which then sees the length and the data.
        header.sent.store(self.seen, Ordering::Release);
        header.arrived[1 - self.end as usize].post();
        Ok(())
    }

    pub(crate) fn receive(&mut self, timeout: Option<Duration>) -> Result<(), Error> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let header = &self.area.header;
        loop {
            // Read first: a message that the partner sent before it went must still be found.
            let is_gone = self.is_partner_gone();
            if header.sent.load(Ordering::Acquire) != self.seen {
                break;
            }
            let left = deadline.map_or(LONGEST_SLEEP, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            if is_gone {
                return Err(Error::Disconnected);
            } else if left.is_zero() {
                return Err(Error::TimedOut);
            }
            header.arrived[self.end as usize].wait(left.min(LONGEST_SLEEP), &mut self.spin);
        }
        self.seen = self.seen.wrapping_add(1);
        self.inbox.clear();
        let len = header.len.load(Ordering::Relaxed) as usize;
        let copied = self.area.segment.append_to(DATA_OFFSET, len, &mut self.inbox);
        copied.map_err(|_| Error::Protocol(format!("it announced a message of {len} bytes")))
    }

    /// The message that the last `receive` completed.
    pub(crate) fn message(&self) -> &[u8] {
        &self.inbox
    }

    fn is_partner_gone(&self) -> bool {
        self.area.partner_gone.load(Ordering::Acquire)
    }
}
