//! Runs the benchmark on Redis Streams, with a consumer group and the append-only file.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use redis::{Connection, Pipeline, Value, cmd, from_owned_redis_value, pipe};

use super::interface::{BodyCheck, ContestantServer, QueueClient, RequestClient, TrialFolders};
use crate::process::{OwnedChild, retry_until_ready};
use crate::workload::{BenchWorkload, RecoverySource};

const QUEUE_STREAM: &str = "queue";
const REPLY_STREAM: &str = "replies";
const GROUP: &str = "all";
const CONSUMER: &str = "me";

/// The name of the only field of each entry, which holds the message's body.
const BODY_FIELD: &str = "b";

/// The most requests or replies that are read in one step.
const TRANSACTION_BATCH: usize = 64;

/// One message of a stream.
struct StreamEntry {
    id: String,
    body: Vec<u8>,
}

struct RedisServer {
    process: OwnedChild,
    folders: TrialFolders,
}

fn open(folders: &TrialFolders) -> Result<Connection> {
    let url = format!("redis+unix://{}", folders.socket().display());
    Ok(redis::Client::open(url)?.get_connection()?)
}

/// Runs `command` on a connection of its own.
fn run_once(folders: &TrialFolders, command: &redis::Cmd) -> Result<()> {
    Ok(command.exec(&mut open(folders)?)?)
}

pub fn serve(folders: &TrialFolders, workload: BenchWorkload) -> Result<Box<dyn ContestantServer>> {
    let flush_policy = if workload.is_flushed {
        "always"
    } else {
        "everysec"
    };
    let mut command = Command::new("redis-server");
    command.args(["--port", "0", "--save", ""]);
    command.args(["--appendonly", "yes", "--appendfsync", flush_policy]);
    command.arg("--unixsocket").arg(folders.socket());
    command.current_dir(&folders.disk).stdout(Stdio::null());
    let process = OwnedChild::spawn(&mut command)
        .context("cannot start Redis: install Debian's redis-server")?;

    // Redis refuses this command until it has loaded its data.
    retry_until_ready(|| run_once(folders, cmd("XLEN").arg(QUEUE_STREAM)))?;
    for stream in [QUEUE_STREAM, REPLY_STREAM] {
        // This command fails after a restart, when the group exists already.
        let _ = cmd("XGROUP")
            .arg(&["CREATE", stream, GROUP, "0", "MKSTREAM"])
            .exec(&mut open(folders)?);
    }
    Ok(Box::new(RedisServer {
        process,
        folders: folders.clone(),
    }))
}

impl ContestantServer for RedisServer {
    fn pids(&self) -> Result<Vec<u32>> {
        self.process.pids()
    }

    /// Waits until Redis has finished compacting (rewriting) its append-only file.
    fn await_background_work(&self) -> Result<()> {
        let mut connection = open(&self.folders)?;
        retry_until_ready(|| {
            let state: String = cmd("INFO").arg("persistence").query(&mut connection)?;
            ensure!(
                state.contains("aof_rewrite_in_progress:0")
                    && state.contains("aof_rewrite_scheduled:0"),
                "it goes on rewriting"
            );
            Ok(())
        })
    }

    fn crash(&mut self, source: RecoverySource) -> Result<()> {
        if source == RecoverySource::Checkpoint {
            retry_until_ready(|| run_once(&self.folders, &cmd("BGREWRITEAOF")))?;
            self.await_background_work()?;
        }
        self.process.child.kill()?;
        self.process.child.wait()?;
        Ok(())
    }
}

/// Adds to `commands` the command that puts one message.
fn add_put(commands: &mut Pipeline, stream: &str, body: &[u8]) {
    commands
        .cmd("XADD")
        .arg(&[stream, "*", BODY_FIELD])
        .arg(body)
        .ignore();
}

/// Adds to `commands` the commands that acknowledge and delete `entries`.
fn add_deletes(commands: &mut Pipeline, stream: &str, entries: &[StreamEntry]) {
    if entries.is_empty() {
        return;
    }
    let ids: Vec<_> = entries.iter().map(|entry| &entry.id).collect();
    commands
        .cmd("XACK")
        .arg(&[stream, GROUP])
        .arg(&ids)
        .ignore();
    commands.cmd("XDEL").arg(stream).arg(&ids).ignore();
}

/// Sends `commands`, and reads up to `count` messages of `stream`, in one round trip.
fn send_and_read(
    connection: &mut Connection,
    commands: &mut Pipeline,
    stream: &str,
    count: usize,
) -> Result<Vec<StreamEntry>> {
    commands
        .cmd("XREADGROUP")
        .arg(&["GROUP", GROUP, CONSUMER, "BLOCK", "30000", "COUNT"])
        .arg(count)
        .arg(&["STREAMS", stream, ">"]);
    let answers: Vec<Value> = commands.query(connection)?;
    commands.clear();
    let entries = entries_in(answers).context("a message is missing")?;
    entries.into_iter().map(parse_entry).collect()
}

/// The last answer is a list of streams. Each stream is a name, and then a list of entries.
fn entries_in(answers: Vec<Value>) -> Option<Vec<Value>> {
    let streams = last_list(answers)?;
    let name_and_entries = last_list(streams)?;
    last_list(name_and_entries)
}

fn last_list(mut values: Vec<Value>) -> Option<Vec<Value>> {
    values.pop()?.into_sequence().ok()
}

/// An entry is an id, and then a list of the one field's name and value.
fn parse_entry(value: Value) -> Result<StreamEntry> {
    let (id, field): (String, (String, Vec<u8>)) = from_owned_redis_value(value)?;
    let (_name, body) = field;
    Ok(StreamEntry { id, body })
}

pub fn connect(folders: &TrialFolders) -> Result<Box<dyn QueueClient>> {
    Ok(Box::new(open(folders)?))
}

impl QueueClient for Connection {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        let mut commands = pipe();
        for body in bodies {
            add_put(&mut commands, QUEUE_STREAM, body);
        }
        Ok(commands.exec(self)?)
    }

    fn consume(&mut self, _queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        let mut commands = pipe();
        let entries = send_and_read(self, &mut commands, QUEUE_STREAM, count)?;
        for entry in &entries {
            check(&entry.body);
        }
        add_deletes(&mut commands, QUEUE_STREAM, &entries);
        Ok(commands.exec(self)?)
    }
}

/// Runs the worker that sends each request back, until the process is killed. The replies and the
/// deletes for all the requests of one read are committed together.
pub fn reply_to_requests(folders: &TrialFolders) -> Result<()> {
    let mut connection = open(folders)?;
    let mut commands = pipe();
    loop {
        let requests = send_and_read(
            &mut connection,
            &mut commands,
            QUEUE_STREAM,
            TRANSACTION_BATCH,
        )?;
        commands.cmd("MULTI").ignore();
        for request in &requests {
            add_put(&mut commands, REPLY_STREAM, &request.body);
        }
        add_deletes(&mut commands, QUEUE_STREAM, &requests);
        commands.cmd("EXEC").ignore();
    }
}

struct RedisRequestClient {
    connection: Connection,
    /// The commands that go with the next read.
    commands: Pipeline,
}

pub fn connect_for_requests(folders: &TrialFolders) -> Result<Box<dyn RequestClient>> {
    Ok(Box::new(RedisRequestClient {
        connection: open(folders)?,
        commands: pipe(),
    }))
}

impl RequestClient for RedisRequestClient {
    fn enter(&mut self, bodies: &[Vec<u8>]) -> Result<()> {
        for body in bodies {
            add_put(&mut self.commands, QUEUE_STREAM, body);
        }
        Ok(())
    }

    fn exchange(&mut self, check: BodyCheck<'_>) -> Result<()> {
        let replies = send_and_read(
            &mut self.connection,
            &mut self.commands,
            REPLY_STREAM,
            TRANSACTION_BATCH,
        )?;
        for reply in &replies {
            check(&reply.body);
        }
        add_deletes(&mut self.commands, REPLY_STREAM, &replies);
        Ok(())
    }
}
