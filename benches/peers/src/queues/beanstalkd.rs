//! Runs the benchmark on beanstalkd, with its write-ahead log turned on.
//!
//! The client is written here, because the crates for beanstalkd speak only TCP and do not
//! pipeline.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::interface::{BodyCheck, ContestantServer, QueueClient, TrialFolders};
use crate::process::{OwnedChild, retry_until_ready};
use crate::workload::BenchWorkload;

/// The most commands that are sent before their answers are read. beanstalkd stops reading while
/// its answers go unread, so a longer pipeline could stall.
const MAX_PIPELINE: usize = 128;

const MAX_MESSAGE_BYTES: &str = "2000000";
const LINE_END: &[u8] = b"\r\n";

pub fn serve(folders: &TrialFolders, workload: BenchWorkload) -> Result<Box<dyn ContestantServer>> {
    let flush_interval_ms = if workload.is_flushed { "0" } else { "1000" };
    let mut command = Command::new("beanstalkd");
    command
        .arg("-l")
        .arg(format!("unix:{}", folders.socket().display()));
    command.arg("-b").arg(&folders.disk);
    command.args(["-z", MAX_MESSAGE_BYTES]);
    command.args(["-f", flush_interval_ms]);
    let process = OwnedChild::spawn(&mut command)
        .context("cannot start beanstalkd: install Debian's beanstalkd")?;
    retry_until_ready(|| connect(folders))?;
    Ok(Box::new(process))
}

struct BeanstalkdClient {
    stream: BufReader<UnixStream>,
    /// The commands that have not been sent yet.
    commands: Vec<u8>,
    /// Buffers for one answer and one message, which are kept to save allocations.
    line: String,
    body: Vec<u8>,
}

pub fn connect(folders: &TrialFolders) -> Result<Box<dyn QueueClient>> {
    let stream = UnixStream::connect(folders.socket())?;
    Ok(Box::new(BeanstalkdClient {
        stream: BufReader::with_capacity(1 << 16, stream),
        commands: Vec::new(),
        line: String::new(),
        body: Vec::new(),
    }))
}

impl BeanstalkdClient {
    fn send_commands(&mut self) -> Result<()> {
        self.stream.get_mut().write_all(&self.commands)?;
        self.commands.clear();
        Ok(())
    }

    fn read_answer(&mut self) -> Result<&str> {
        self.line.clear();
        self.stream.read_line(&mut self.line)?;
        Ok(self.line.trim_end())
    }

    /// Reads `count` answers, each of which must start with `word`.
    fn expect_answers(&mut self, word: &str, count: usize) -> Result<()> {
        for _ in 0..count {
            let answer = self.read_answer()?;
            ensure!(answer.starts_with(word), "beanstalkd said {answer}");
        }
        Ok(())
    }

    /// Reads the answer to one `reserve`, shows the message to `check`, and returns the message's
    /// id.
    fn read_reserved(&mut self, check: BodyCheck<'_>) -> Result<u64> {
        let fields = self.read_answer()?.strip_prefix("RESERVED ");
        let (id, len) = fields
            .and_then(|fields| fields.split_once(' '))
            .context("a message is missing")?;
        let id: u64 = id.parse()?;
        let len: usize = len.parse()?;
        self.body.resize(len + LINE_END.len(), 0);
        self.stream.read_exact(&mut self.body)?;
        check(&self.body[..len]);
        Ok(id)
    }
}

impl QueueClient for BeanstalkdClient {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        for chunk in bodies.chunks(MAX_PIPELINE) {
            for body in chunk {
                // The numbers are the priority, the delay, and how many seconds a lock lasts.
                write!(self.commands, "put 0 0 600 {}\r\n", body.len())?;
                self.commands.extend_from_slice(body);
                self.commands.extend_from_slice(LINE_END);
            }
            self.send_commands()?;
            self.expect_answers("INSERTED", chunk.len())?;
        }
        Ok(())
    }

    fn consume(&mut self, _queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        // This waits for all `count` messages. That is safe, because no job asks for more messages
        // than it knows to be there.
        let count = count.min(MAX_PIPELINE);
        self.commands = b"reserve-with-timeout 30\r\n".repeat(count);
        self.send_commands()?;
        for _ in 0..count {
            let id = self.read_reserved(check)?;
            write!(self.commands, "delete {id}\r\n")?;
        }
        self.send_commands()?;
        self.expect_answers("DELETED", count)
    }
}
