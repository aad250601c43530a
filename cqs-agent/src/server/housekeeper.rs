//! The server's main thread. In one server, the master, it loads the structure, clears up after
//! deaths and runs the timers. In the others it stands by to take over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cf_emulator::members::Membership;
use cf_emulator::{Duty, State, Structure};
use proclib::show_size;

use super::{Server, checkpointer};
use crate::engine::Engine;
use crate::error::Error;
use crate::record::Event;
use crate::recovery::{SystemCheckpoint, load};

/// The longest sleep, which bounds how long a stop takes.
const TICK: Duration = Duration::from_millis(250);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Housekeeper<'a> {
    server: &'a Arc<Server>,
    membership: Membership,
    stop: &'a AtomicBool,
    is_cold: bool,
    has_started: bool,
}

/// The state that lasts as long as one structure.
struct Tenure {
    engine: Engine,
    is_master: bool,
    last_sweep: Instant,
    overflow_rounds: u32,
    last_error: Option<Error>,
}

impl<'a> Housekeeper<'a> {
    pub(super) fn new(
        server: &'a Arc<Server>,
        membership: Membership,
        is_cold: bool,
        stop: &'a AtomicBool,
    ) -> Self {
        Self { server, membership, stop, is_cold, has_started: false }
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Keeps house until the server is told to stop, or the structure is given up.
    pub(super) fn keep(&mut self, structure: Arc<Structure>) -> Result<(), Error> {
        let engine = Engine::for_server(Arc::clone(&structure), self.server.system.cqs.padded())?;
        let mut tenure = Tenure {
            engine,
            is_master: false,
            last_sweep: Instant::now(),
            overflow_rounds: 0,
            last_error: None,
        };
        while structure.state() != State::Ready {
            if self.is_stopping() {
                return Ok(());
            }
            tenure.see_to_load()?;
        }
        if !self.has_started {
            self.announce_start(&mut tenure.engine)?;
        }
        self.server.publish(&structure);
        self.membership.announce_ready()?;
        let server = Arc::clone(self.server);
        std::thread::spawn(move || checkpointer::run(&server, structure));
        while !self.is_stopping() {
            let pause = tenure.round().or_else(|error| tenure.tolerate(error))?;
            tenure.engine.connector.sleep(pause);
        }
        // Whatever stops these makes the next start an emergency one, which needs nothing more.
        let _ = tenure.engine.note(Event::Shutdown, "");
        let _ = checkpointer::take_system_checkpoint(self.server, &mut tenure.engine, true);
        Ok(())
    }

    fn announce_start(&mut self, engine: &mut Engine) -> Result<(), Error> {
        let system = &self.server.system;
        let manner = match SystemCheckpoint::read(engine.structure().store(), system.cqs) {
            Some(SystemCheckpoint { is_final: true, .. }) if !self.is_cold => "warm start",
            Some(_) if !self.is_cold => "warm start after a failure",
            _ => "cold start",
        };
        if self.is_cold {
            let count = engine.resolve_held(system.name.padded(), true)?;
            tracing::info!(
                "{count} messages that were held for {} are on the cold queue",
                system.name
            );
        }
        match engine.note(Event::Connect, manner) {
            // Consumers need this server all the more if the disk is full.
            Ok(_) | Err(Error::Full(_)) => {}
            Err(error) => return Err(error),
        }
        tracing::info!("{manner} is complete");
        self.has_started = true;
        Ok(())
    }
}

impl Tenure {
    fn claim_duty(&mut self) -> Result<bool, Error> {
        self.is_master = self.is_master
            || self.engine.connector.apply(|change| Ok(change.claim(Duty::Housekeeping)))?;
        Ok(self.is_master)
    }

    fn see_to_load(&mut self) -> Result<(), Error> {
        if !self.claim_duty()? {
            self.engine.connector.sleep(TICK);
            return Ok(());
        }
        match self.engine.structure().state() {
            State::Empty => load(&mut self.engine.connector)?,
            State::Loading => {
                self.engine.structure().give_up("the queue server that was loading it has died")
            }
            _ => self.engine.structure().ensure_in_use()?,
        }
        Ok(())
    }

    /// Returns how long to sleep.
    fn round(&mut self) -> Result<Duration, Error> {
        if !self.claim_duty()? {
            return Ok(TICK);
        }
        self.engine.reap(Structure::is_marked_dead)?;
        self.engine.release_held_of_running_systems()?;
        if self.last_sweep.elapsed() >= SWEEP_INTERVAL {
            self.last_sweep = Instant::now();
            // Deaths are proven here too, in case no facility is running.
            self.engine.reap(|structure, token| structure.locks_of(token) != 0)?;
            self.engine.sweep()?;
            self.report_overflow()?;
        }
        self.engine.run_timers(TICK)
    }

    fn report_overflow(&mut self) -> Result<(), Error> {
        let usage = self.engine.structure().usage();
        if std::mem::replace(&mut self.overflow_rounds, usage.overflow_rounds)
            != usage.overflow_rounds
        {
            let (primary, overflow) = (show_size(usage.primary), show_size(usage.overflow));
            let text = format!(
                "the largest queues have overflowed: {primary} in the primary structure, {overflow} in overflow"
            );
            tracing::warn!("{text}");
            self.engine.note(Event::Overflow, &text)?;
            self.engine.structure().request_checkpoint();
        }
        Ok(())
    }

    /// A full or failed disk, or a stalled client, may pass. It is reported once.
    fn tolerate(&mut self, error: Error) -> Result<Duration, Error> {
        if matches!(error, Error::Interrupted | Error::NotRunning(_)) {
            return Err(error);
        }
        if self.last_error.as_ref() != Some(&error) {
            tracing::error!("{error}");
            self.last_error = Some(error);
        }
        Ok(TICK)
    }
}
