//! Runs the benchmark on NATS JetStream, with a work-queue stream in files and a pull consumer.
//!
//! The server writes each message to its file before it acknowledges the put, so the message
//! survives the death of processes. Version 2.9, which Debian 12 has, cannot be told to flush that
//! file first, so NATS takes no part in the jobs with `disk` durability. NATS has no Unix sockets,
//! so the server listens on loopback, at a port that the kernel chooses.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::{self, RetentionPolicy, StorageType};
use async_nats::{Client, Subject, Subscriber, jetstream};
use futures_util::StreamExt;
use tokio::runtime::{self, Runtime};

use super::interface::{BodyCheck, ContestantServer, QueueClient, TrialFolders};
use crate::process::{OwnedChild, find_program, retry_until_ready};
use crate::workload::BenchWorkload;

/// The name of the stream, and its only subject.
const STREAM: &str = "queue";
const CONSUMER: &str = "all";

const READ_TIMEOUT: Duration = Duration::from_secs(30);
const LOCK_TIME: Duration = Duration::from_secs(600);

/// Debian installs the server here, which is not on an ordinary user's `PATH`.
const DEBIAN_FOLDER: &str = "/usr/sbin";

pub fn serve(folders: &TrialFolders, workload: BenchWorkload) -> Result<Box<dyn ContestantServer>> {
    ensure!(!workload.is_flushed, "NATS is not set up to flush a put");
    let program = find_program("nats-server", vec![DEBIAN_FOLDER.into()])
        .context("cannot start NATS: install Debian's nats-server")?;
    let mut command = Command::new(program);
    command.args(["--addr", "127.0.0.1", "--port", "-1", "--jetstream"]);
    command.arg("--store_dir").arg(&folders.disk);
    command.arg("--ports_file_dir").arg(&folders.disk);
    command.stderr(Stdio::null());
    let process = OwnedChild::spawn(&mut command).context("cannot start NATS")?;

    let url = retry_until_ready(|| server_url(folders))?;
    new_runtime()?.block_on(create_queue(&url))?;
    Ok(Box::new(process))
}

/// Reads the server's address from the file that the server writes once it listens.
fn server_url(folders: &TrialFolders) -> Result<String> {
    let ports_file = fs::read_dir(&folders.disk)?
        .flatten()
        .map(|entry| entry.path())
        .find(|path| path.extension() == Some("ports".as_ref()))
        .context("NATS has not started to listen")?;
    let ports: serde_json::Value = serde_json::from_slice(&fs::read(ports_file)?)?;
    let url = ports["nats"][0].as_str().context("NATS lists no address")?;
    Ok(url.to_owned())
}

/// A runtime with no threads of its own, so that a request crosses no thread on its way out.
fn new_runtime() -> Result<Runtime> {
    Ok(runtime::Builder::new_current_thread()
        .enable_all()
        .build()?)
}

async fn create_queue(url: &str) -> Result<()> {
    let context = jetstream::new(async_nats::connect(url).await?);
    let stream_settings = stream::Config {
        name: STREAM.to_owned(),
        retention: RetentionPolicy::WorkQueue,
        storage: StorageType::File,
        ..Default::default()
    };
    let consumer_settings = pull::Config {
        durable_name: Some(CONSUMER.to_owned()),
        ack_policy: AckPolicy::Explicit,
        ack_wait: LOCK_TIME,
        ..Default::default()
    };
    let stream = context.create_stream(stream_settings).await?;
    stream.create_consumer(consumer_settings).await?;
    Ok(())
}

struct NatsClient {
    connection: NatsConnection,
    runtime: Runtime,
}

struct NatsConnection {
    client: Client,
    context: jetstream::Context,
    consumer: PullConsumer,
    /// The subject to which the server sends this client's messages. One subscription serves every
    /// read, whereas the crate's `fetch` would subscribe again for each.
    inbox: Subject,
    deliveries: Subscriber,
}

pub fn connect(folders: &TrialFolders) -> Result<Box<dyn QueueClient>> {
    let runtime = new_runtime()?;
    let connection = runtime.block_on(NatsConnection::open(&server_url(folders)?))?;
    Ok(Box::new(NatsClient {
        connection,
        runtime,
    }))
}

impl NatsConnection {
    async fn open(url: &str) -> Result<Self> {
        let client = async_nats::connect(url).await?;
        let context = jetstream::new(client.clone());
        let consumer = context.get_consumer_from_stream(CONSUMER, STREAM).await?;
        let inbox = Subject::from(client.new_inbox());
        let deliveries = client.subscribe(inbox.clone()).await?;
        Ok(Self {
            client,
            context,
            consumer,
            inbox,
            deliveries,
        })
    }

    /// Sends all the messages, and then waits for all their acknowledgements.
    async fn put(&self, bodies: &[Vec<u8>]) -> Result<()> {
        let mut acknowledgements = Vec::with_capacity(bodies.len());
        for body in bodies {
            acknowledgements.push(self.context.publish(STREAM, body.clone().into()).await?);
        }
        for acknowledgement in acknowledgements {
            acknowledgement.await?;
        }
        Ok(())
    }

    /// Waits for all `count` messages. That is safe, because no job asks for more messages than it
    /// knows to be there. Returns the subjects through which the messages are deleted.
    async fn read(&mut self, count: usize, check: BodyCheck<'_>) -> Result<Vec<Subject>> {
        let request = pull::BatchConfig {
            batch: count,
            expires: Some(READ_TIMEOUT),
            ..Default::default()
        };
        let inbox = self.inbox.clone();
        self.consumer.request_batch(request, inbox).await?;
        let mut delete_subjects = Vec::with_capacity(count);
        for _ in 0..count {
            let delivery = tokio::time::timeout(READ_TIMEOUT, self.deliveries.next()).await?;
            let message = delivery.context("NATS has closed the connection")?;
            // The notice that a read has expired has no subject to reply to.
            delete_subjects.push(message.reply.context("a message is missing")?);
            check(&message.payload);
        }
        Ok(delete_subjects)
    }

    /// The server handles deletes in order, so only the last one asks for a confirmation.
    async fn delete(&self, mut subjects: Vec<Subject>) -> Result<()> {
        let last_subject = subjects.pop().context("a message is missing")?;
        for subject in subjects {
            self.client.publish(subject, "".into()).await?;
        }
        self.client.request(last_subject, "".into()).await?;
        Ok(())
    }
}

impl QueueClient for NatsClient {
    fn put(&mut self, _queue: usize, bodies: &[Vec<u8>]) -> Result<()> {
        self.runtime.block_on(self.connection.put(bodies))
    }

    fn consume(&mut self, _queue: usize, count: usize, check: BodyCheck<'_>) -> Result<()> {
        self.runtime.block_on(async {
            let delete_subjects = self.connection.read(count, check).await?;
            self.connection.delete(delete_subjects).await
        })
    }
}
