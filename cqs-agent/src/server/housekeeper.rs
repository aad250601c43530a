//! A queue server's main thread for one structure, which is one segment of shared memory with
//! queues in it. The thread waits for the structure to be loaded, starts the server, does the
//! periodic work until the server is told to stop, and then shuts the server down in order.
//!
//! In a *cold* start, the messages that were left locked for the server's system (its transaction
//! manager) go to the cold queue, where they wait for an operator.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cf_emulator::{Structure, StructureState};
use sharedq_group::structure_threads::OnReady;

use super::checkpointer::{run_checkpointer, take_system_checkpoint};
use super::context::QueueServerContext;
use super::master_duties::MasterDuties;
use super::spiller::run_spiller;
use super::start_kind::{ServerStartKind, choose_start_kind};
use super::stop_checkpoint::{is_checkpoint_wanted_at_stop, withdraw_request};
use crate::engine::{Engine, HeldDestination};
use crate::error::Error;
use crate::model::ServerState;
use crate::model::record::LogEvent;

/// The state of the main thread that outlasts a rebuild of the structure.
pub(super) struct Housekeeper<'a> {
    server: &'a Arc<QueueServerContext>,
    /// Called each time that a structure becomes ready for clients.
    on_ready: OnReady<'a>,
    stop: &'a AtomicBool,
    /// The kind of start that the operator demands, if any.
    forced_start: Option<ServerStartKind>,
    /// Whether the server's start is complete. A rebuild does not repeat the start.
    has_started: bool,
}

impl<'a> Housekeeper<'a> {
    pub(super) fn new(
        server: &'a Arc<QueueServerContext>,
        on_ready: OnReady<'a>,
        forced_start: Option<ServerStartKind>,
        stop: &'a AtomicBool,
    ) -> Self {
        Self {
            server,
            on_ready,
            stop,
            forced_start,
            has_started: false,
        }
    }

    /// Looks after `structure`. Returns `Ok` when the server has been told to stop, and fails with
    /// [`Error::Interrupted`] or [`Error::NotRunning`] when the structure has been given up.
    pub(super) fn look_after(&mut self, structure: Arc<Structure>) -> Result<(), Error> {
        let mut duties = MasterDuties::new(self.server.connect(&structure)?);
        while structure.state() != StructureState::Ready {
            if self.is_stopping() {
                return Ok(());
            }
            duties.load_or_wait()?;
        }
        if self.has_started {
            self.server.exits.structure_event("rebuild");
        } else {
            self.server.exits.structure_event("connect");
            let Some(start_kind) = self.start_kind(&structure)? else {
                return Ok(());
            };
            self.complete_start(&mut duties.engine, start_kind)?;
        }
        self.open_to_clients(structure)?;
        while !self.is_stopping() {
            duties.work_and_sleep(self.server)?;
        }
        self.shut_down(&mut duties.engine);
        Ok(())
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Returns `None` if the server is to stop instead of starting.
    fn start_kind(&self, structure: &Structure) -> Result<Option<ServerStartKind>, Error> {
        match self.forced_start {
            Some(start_kind) => Ok(Some(start_kind)),
            None => choose_start_kind(self.server, structure, self.stop),
        }
    }

    fn complete_start(
        &mut self,
        engine: &mut Engine,
        start_kind: ServerStartKind,
    ) -> Result<(), Error> {
        assert!(!self.has_started, "a server starts only once");
        if start_kind == ServerStartKind::Cold {
            let system = self.server.system.name;
            let count = engine.resolve_held(system.padded(), HeldDestination::ColdQueue)?;
            tracing::info!("{count} messages that were held for {system} are on the cold queue");
        }
        let description = start_kind.description();
        engine.log_event(LogEvent::Connect, description)?;
        tracing::info!("{description} is complete");
        self.has_started = true;
        Ok(())
    }

    /// Lets clients into `structure`, and starts the threads that take its checkpoints and spill
    /// its long queues.
    fn open_to_clients(&mut self, structure: Arc<Structure>) -> Result<(), Error> {
        if !self.server.access.xm.is_empty()
            && let Err(error) = structure.store().share_spill_files()
        {
            tracing::warn!("other users may be unable to read a backlog on disk: {error}");
        }
        self.server.publish(&structure);
        (self.on_ready)()?;
        for work in [run_checkpointer, run_spiller] {
            let server = Arc::clone(self.server);
            let structure = Arc::clone(&structure);
            std::thread::spawn(move || work(&server, &structure));
        }
        Ok(())
    }

    fn shut_down(&self, engine: &mut Engine) {
        if let Err(error) = self.take_requested_checkpoint(engine) {
            tracing::error!("no checkpoint is taken at this shutdown: {error}");
        }
        // If these steps fail, the next start counts as a start after a failure, which is harmless.
        let _ = engine.log_event(LogEvent::Shutdown, "");
        let _ = take_system_checkpoint(self.server, engine, ServerState::Stopped);
    }

    /// Has a structure checkpoint taken, if an operator has asked for one at this stop.
    fn take_requested_checkpoint(&self, engine: &mut Engine) -> Result<(), Error> {
        let home = &self.server.home;
        let name = self.server.name();
        if !is_checkpoint_wanted_at_stop(home, name) {
            return Ok(());
        }
        withdraw_request(home, name)?;
        engine.await_checkpoint()
    }
}
