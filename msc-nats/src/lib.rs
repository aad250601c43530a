//! Carries the frames of a link between two hosts, on NATS JetStream.
//!
//! Each end has a stream as its inbox. Nothing here promises delivery: the link repeats what is not
//! answered, and drops what it has seen. So an outage of any length costs only time.

#![forbid(unsafe_code)]

mod pieces;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::{self, Context, stream};
use async_nats::{Client, ConnectOptions, ServerAddr};
use futures_util::StreamExt;
use proclib::{Name, PhysicalLink};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use pieces::{Assembly, Label};

/// How long a server, or the partner, may take to answer. A long frame gets more.
const PATIENCE: Duration = Duration::from_secs(3);
const SLOWEST_BYTES_PER_SECOND: f64 = 500e3;
const PULL_TIME: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
/// What has waited this long in an inbox has long been repeated.
const LONGEST_STAY: Duration = Duration::from_secs(300);
const LARGEST_PIECE: usize = 512 << 10;

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Answers a frame from the other end.
pub type Handler = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;

/// One end of a link. Dropping it disconnects.
pub struct Line {
    runtime: Runtime,
    ends: Arc<Ends>,
    answers: mpsc::Receiver<(u64, Vec<u8>)>,
    last_number: u64,
}

struct Ends {
    client: Client,
    streams: Context,
    /// The names of the link and of the two ends, with the receiver last. Each is a subject too.
    inbox: String,
    outbox: String,
    replicas: usize,
}

impl Line {
    /// Connects the end `own` of `link`. From then on `handler` is called for each frame that comes.
    pub fn open(
        settings: &PhysicalLink,
        [link, own]: [Name; 2],
        handler: Handler,
    ) -> Result<Self, String> {
        let open = || -> Result<Self, Failure> {
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()?;
            let (client, partner) = (
                runtime.block_on(connect(settings))?,
                settings.partner.ok_or("it has no `partner`")?,
            );
            let mut streams = runtime.block_on(async { jetstream::new(client.clone()) });
            streams.set_timeout(PATIENCE);
            let (inbox, outbox) = (
                format!("sharedq.{link}.{partner}.{own}"),
                format!("sharedq.{link}.{own}.{partner}"),
            );
            let ends = Arc::new(Ends {
                client,
                streams,
                inbox,
                outbox,
                replicas: settings.replicas as usize,
            });
            let (answered, answers) = mpsc::channel();
            runtime.spawn(Arc::clone(&ends).receive(handler, answered));
            // An answer to an earlier process must not pass for one to this.
            let last_number =
                SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
            Ok(Self { runtime, ends, answers, last_number })
        };
        open().map_err(|error| format!("NATS cannot be reached: {error}\n  help: check the servers and the settings of physical link {}", settings.name))
    }

    /// Sends a frame, and waits for the other end's answer.
    pub fn call(&mut self, frame: &[u8]) -> Result<Vec<u8>, String> {
        self.last_number += 1;
        let (number, ends) = (self.last_number, &self.ends);
        let sent = self.runtime.block_on(async {
            let sent = ends.send(Label { number, is_answer: false }, frame).await;
            // The stream may never have been made, or have gone with its servers.
            if sent.is_err() { ends.stream(&ends.outbox).await.and(sent) } else { sent }
        });
        sent.map_err(|error| format!("NATS does not take its frames: {error}"))?;
        let deadline = Instant::now()
            + PATIENCE
            + Duration::from_secs_f64(frame.len() as f64 / SLOWEST_BYTES_PER_SECOND);
        let mut answers = std::iter::from_fn(|| {
            self.answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()
        });
        answers
            .find(|(answered, _)| *answered == number)
            .map(|(_, answer)| answer)
            .ok_or_else(|| "its partner does not answer".into())
    }
}

async fn connect(settings: &PhysicalLink) -> Result<Client, Failure> {
    let mut options =
        ConnectOptions::new().name("sharedq").connection_timeout(PATIENCE).ping_interval(PATIENCE);
    if let Some(path) = &settings.credentials {
        let text = std::fs::read_to_string(path)
            .map_err(|error| format!("cannot read {path:?}: {error}"))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        options = match text.split_once(':') {
            _ if text.contains("BEGIN NATS") => options.credentials(text)?,
            Some((user, password)) => options.user_and_password(user.into(), password.into()),
            None => options.token(text.into()),
        };
    }
    if let Some(authority) = &settings.authority {
        options = options.add_root_certificates(authority.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = settings.certificate.clone().zip(settings.key.clone()) {
        options = options.add_client_certificate(certificate, key).require_tls(true);
    }
    let servers =
        settings.nats.iter().map(|url| url.parse()).collect::<Result<Vec<ServerAddr>, _>>()?;
    Ok(options.connect(servers).await?)
}

impl Ends {
    async fn stream(&self, subject: &str) -> Result<stream::Stream, Failure> {
        let config = stream::Config {
            name: subject.replace('.', "_").to_ascii_uppercase(),
            subjects: vec![subject.into()],
            retention: stream::RetentionPolicy::WorkQueue,
            max_age: LONGEST_STAY,
            num_replicas: self.replicas,
            ..Default::default()
        };
        Ok(self.streams.get_or_create_stream(config).await?)
    }

    async fn send(&self, label: Label, frame: &[u8]) -> Result<(), Failure> {
        for piece in
            pieces::cut(label, frame, self.client.server_info().max_payload.min(LARGEST_PIECE))
        {
            timeout(PATIENCE, async {
                self.streams.publish(self.outbox.clone(), piece.into()).await?.await
            })
            .await??;
        }
        Ok(())
    }

    async fn receive(self: Arc<Self>, handler: Handler, answered: mpsc::Sender<(u64, Vec<u8>)>) {
        let mut assembly = Assembly::default();
        loop {
            // The link notices that its frames go unanswered, and says so.
            let _ = self.pull(&mut assembly, &handler, &answered).await;
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
        }
    }

    async fn pull(
        &self,
        assembly: &mut Assembly,
        handler: &Handler,
        answered: &mpsc::Sender<(u64, Vec<u8>)>,
    ) -> Result<(), Failure> {
        let config = pull::Config {
            durable_name: Some("LINK".into()),
            ack_wait: PATIENCE,
            ..Default::default()
        };
        let consumer: PullConsumer =
            self.stream(&self.inbox).await?.get_or_create_consumer("LINK", config).await?;
        loop {
            let next = async {
                consumer
                    .batch()
                    .max_messages(1)
                    .expires(PULL_TIME)
                    .messages()
                    .await?
                    .next()
                    .await
                    .transpose()
            };
            let Some(piece) = timeout(PULL_TIME + PATIENCE, next).await?? else {
                // A consumer that has been deleted is as silent as an idle one.
                consumer.clone().info().await?;
                continue;
            };
            piece.ack().await?;
            match assembly.add(&piece.payload) {
                Some((Label { number, is_answer: true }, answer)) => {
                    answered.send((number, answer))?
                }
                Some((label, frame)) => {
                    let handler = Arc::clone(handler);
                    let answer = tokio::task::spawn_blocking(move || handler(&frame)).await?;
                    self.send(Label { is_answer: true, ..label }, &answer).await?;
                }
                None => {}
            }
        }
    }
}
