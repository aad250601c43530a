//! Two baselines that show the best that this machine allows a single client of a queue.
//!
//! Neither is a queue. One does only the flushes to disk that a durable queue needs. The other does
//! only the round trips that a queue behind a socket needs.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::Result;

use super::interface::{BodyCheck, ContestantServer, QueueClient, TrialFolders};
use crate::workload::BenchWorkload;

const LOG_BYTES: u64 = 8 << 20;
const PAGE_BYTES: usize = 4096;

/// The bytes that stand for the delete of one message.
const DELETE_RECORD_BYTES: usize = 16;

/// The server of a baseline, which has no process to measure.
pub struct NoServer;

impl ContestantServer for NoServer {}

/// Makes the put of a batch one write to a log and one `fdatasync`, and its delete likewise.
struct FlushingClient {
    log: File,
    offset: u64,
    /// The messages that were put last, one behind the other.
    bodies: Vec<u8>,
    message_bytes: usize,
}

pub fn connect_flushes(
    folders: &TrialFolders,
    workload: BenchWorkload,
) -> Result<Box<dyn QueueClient>> {
    // The log is filled beforehand, so that the timed writes allocate no blocks. It is filled a
    // page at a time. Otherwise the kernel could cache it in larger pages, and flush each of those
    // whole.
    let mut log = File::create(folders.disk.join("log"))?;
    for _ in 0..LOG_BYTES / PAGE_BYTES as u64 {
        log.write_all(&[0; PAGE_BYTES])?;
    }
    log.sync_all()?;
    Ok(Box::new(FlushingClient {
        log,
        offset: 0,
        bodies: Vec::new(),
        message_bytes: workload.message_bytes,
    }))
}

impl FlushingClient {
    fn write_and_flush(&mut self, len: usize) -> Result<()> {
        self.log.write_all_at(&self.bodies[..len], self.offset)?;
        self.offset = (self.offset + len as u64) % (LOG_BYTES / 2);
        Ok(self.log.sync_data()?)
    }
}

impl QueueClient for FlushingClient {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        self.bodies.clear();
        for body in bodies {
            self.bodies.extend_from_slice(body);
        }
        self.write_and_flush(self.bodies.len())
    }

    fn consume(&mut self, _queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        for body in self.bodies.chunks(self.message_bytes) {
            check(body);
        }
        self.write_and_flush(count * DELETE_RECORD_BYTES)
    }
}

/// Starts a thread that sends one client's messages back.
pub fn serve_round_trips(
    folders: &TrialFolders,
    workload: BenchWorkload,
) -> Result<Box<dyn ContestantServer>> {
    let listener = UnixListener::bind(folders.socket())?;
    std::thread::spawn(move || echo(&listener, workload.message_bytes));
    Ok(Box::new(NoServer))
}

fn echo(listener: &UnixListener, message_bytes: usize) -> io::Result<()> {
    let (mut stream, _address) = listener.accept()?;
    let mut message = vec![0; message_bytes];
    while stream.read_exact(&mut message).is_ok() {
        stream.write_all(&message)?;
    }
    Ok(())
}

/// Makes each put, each read and each delete one round trip of the message to another process.
struct RoundTripClient {
    stream: UnixStream,
    /// The message that was put last.
    body: Vec<u8>,
}

pub fn connect_round_trips(folders: &TrialFolders) -> Result<Box<dyn QueueClient>> {
    Ok(Box::new(RoundTripClient {
        stream: UnixStream::connect(folders.socket())?,
        body: Vec::new(),
    }))
}

impl RoundTripClient {
    fn round_trip(&mut self) -> Result<()> {
        self.stream.write_all(&self.body)?;
        Ok(self.stream.read_exact(&mut self.body)?)
    }
}

impl QueueClient for RoundTripClient {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        self.body.clone_from(&bodies[0]);
        self.round_trip()
    }

    fn consume(&mut self, _queue: usize, _count: usize, check: BodyCheck<'_>) -> Result<()> {
        self.round_trip()?;
        check(&self.body);
        self.round_trip()
    }
}
