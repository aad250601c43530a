//! `sharedq work`

use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;

use crate::cli::exit::{Exit, FAILED};
use crate::cli::filter;
use crate::cli::group::stop_flag;
use crate::cli::output::{remark, show_id};
use crate::cli::settings::{Settings, parse_duration};
use crate::{Builder, Client, Error, Locked, QueueName, RetryPolicy, Shelf, Wait};

/// How long an idle job sleeps before it looks at whether it should stop.
const TICK: Duration = Duration::from_millis(500);

/// How long to wait for room for an output before trying its commit again.
const FULL_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(in crate::cli) struct Work {
    /// The queue. Several take turns
    #[arg(required = true, value_name = "QUEUE")]
    queues: Vec<String>,
    /// Put each command's output on this queue, in the commit that deletes its input
    #[arg(long, value_name = "QUEUE")]
    to: Option<String>,
    /// How many commands to run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Stop when no message is ready or waiting for a retry. The status is 1 if any was suspended
    #[arg(long)]
    until_empty: bool,
    /// Suspend a message after this many failures. With 0, never
    #[arg(long, value_name = "N", default_value_t = RetryPolicy::default().attempts)]
    attempts: u32,
    /// The wait after a second failure. It doubles with each further one
    #[arg(long, value_name = "SECONDS", default_value = "50ms", value_parser = parse_duration)]
    backoff: Duration,
    /// The longest wait between attempts
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_duration)]
    max_backoff: Duration,
    /// Count a command as failed after this long, and let another worker have its message
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration)]
    lock_timeout: Option<Duration>,
    /// The command. It gets the message on standard input, and no shell reads it
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// What the jobs share.
struct Crew<'a> {
    work: &'a Work,
    queues: Vec<QueueName>,
    to: Option<QueueName>,
    stop: &'a AtomicBool,
    suspended: AtomicU64,
}

impl Work {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let queues =
            self.queues.iter().map(|name| QueueName::plain(name)).collect::<Result<_, _>>()?;
        let to = self.to.as_deref().map(QueueName::plain).transpose()?;
        let mut policy = RetryPolicy::default();
        (policy.attempts, policy.backoff, policy.lock_timeout) =
            (self.attempts, self.backoff, self.lock_timeout);
        policy.max_backoff = self.max_backoff.max(self.backoff);
        let (builder, stop) = (settings.builder()?.retry(policy), stop_flag()?);
        let crew = Crew { work: &self, queues, to, stop: &stop, suspended: AtomicU64::new(0) };
        std::thread::scope(|scope| {
            let job =
                || crew.job(builder.clone()).inspect_err(|_| stop.store(true, Ordering::Relaxed));
            let jobs: Vec<_> = (0..self.jobs).map(|_| scope.spawn(job)).collect();
            jobs.into_iter().try_for_each(|job| {
                job.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })?;
        match crew.suspended.into_inner() {
            count @ 1.. if self.until_empty => Err(Exit::with(
                FAILED,
                format!(
                    "{count} messages were suspended\n  help: see them with `sharedq browse --suspended`, and try again with `sharedq requeue`"
                ),
            )),
            _ => Ok(()),
        }
    }
}

impl Crew<'_> {
    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn job(&self, builder: Builder) -> Result<()> {
        let client = builder.connect()?;
        let mut wait = Wait::No;
        while !self.is_stopping() {
            wait = match client.read_any(&self.queues, wait)? {
                Some(message) => self.process(message).map(|()| Wait::No)?,
                None if self.work.until_empty && self.is_all_done(&client)? => break,
                None => Wait::For(TICK),
            };
        }
        Ok(())
    }

    fn is_all_done(&self, client: &Client) -> Result<bool> {
        for queue in &self.queues {
            if client.status_of(queue)?.queues.iter().any(|status| {
                status.name.shelf() == Shelf::Live && status.ready + status.delayed != 0
            }) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn process(&self, message: Locked<'_>) -> Result<()> {
        let (id, attempt) = (show_id(message.id()), message.message().failures + 1);
        let output = match self.run_command(&message)? {
            Ok(output) => output,
            // The signal that stops this process has probably ended the command too.
            Err(_) if self.is_stopping() => return Ok(message.unlock()?),
            Err(reason) => {
                let will_retry = message.retry()?;
                self.suspended.fetch_add((!will_retry).into(), Ordering::Relaxed);
                let fate = if will_retry { "it will be tried again" } else { "it is suspended" };
                remark(format_args!("message {id} failed on attempt {attempt} ({reason}); {fate}"));
                return Ok(());
            }
        };
        let mut batch = message.finish();
        if let Some(to) = self.to {
            batch = batch.put(to, output);
        }
        let mut has_complained = false;
        loop {
            batch = match batch.try_commit() {
                Ok(()) => return Ok(()),
                // Running the command again would not make room, and would repeat its effects.
                Err((batch, Error::Full(cause))) if !self.is_stopping() => {
                    if !std::mem::replace(&mut has_complained, true) {
                        remark(format_args!(
                            "waiting for room for the output of message {id}: {cause}"
                        ));
                    }
                    std::thread::sleep(FULL_PAUSE);
                    *batch
                }
                Err((_, error @ Error::LockLost { .. })) => {
                    remark(error);
                    return Ok(());
                }
                Err((_, error)) => return Err(error.into()),
            };
        }
    }

    fn run_command(&self, message: &Locked<'_>) -> Result<Result<Vec<u8>, String>> {
        let variables = [
            ("SHAREDQ_QUEUE", message.queue().as_str().to_owned()),
            ("SHAREDQ_MESSAGE_ID", show_id(message.id())),
            ("SHAREDQ_UNIT_OF_WORK", show_id(message.message().unit_of_work)),
            ("SHAREDQ_DELIVERY_COUNT", message.deliveries().to_string()),
        ];
        filter::run(&self.work.command, &variables, message.body(), self.to.is_some())
    }
}
