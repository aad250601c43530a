//! The top level of the facility process, which owns the shared memory that holds the queues.
//!
//! The process has one thread for each structure, which is one segment of that memory. That thread
//! waits for its turn to own the structure, and then serves it. Whenever the structure is given up,
//! as it is after damage, the thread retires it (saves what is not on disk yet, and frees the
//! memory). The thread then allocates an empty structure, which a queue server process loads from
//! the log.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sharedq_config::{Config, Name};
use sharedq_group::Home;
use sharedq_group::members::{MemberId, Role};
use sharedq_group::structure_threads::{OnReady, for_each_structure};
use shm_layout::crash_point;

use super::context::FacilityContext;
use super::placement::Placement;
use super::retirement::{self, Retirement};
use super::{allocation, service, standby};
use crate::error::Error;
use crate::settings::StructureSettings;
use crate::store::Store;
use crate::structure::Structure;
use crate::units::MAX_PAGES;

/// Runs the facility called `name` until `stop` is set. Its structures then stay in memory.
///
/// # Errors
///
/// If a facility of that name is running already, or if `run_for_structure` fails for any
/// structure.
pub fn run(home: &Home, config: &Config, name: Name, stop: &AtomicBool) -> Result<(), Error> {
    let membership = MemberId::new(Role::Facility, name).join(home)?;
    for_each_structure(home, config, membership, stop, |home, on_ready| {
        run_for_structure(home, config, name, stop, on_ready)
    })
}

/// Does a facility's work for the one structure that `home` names, until `stop` is set.
///
/// It calls `on_ready` when the structure can take messages, or when it is standing by for another
/// facility.
///
/// # Errors
///
/// If the store (the folder of the log) cannot be opened, if there is no memory for the structure,
/// or if there is no room to save a structure that must be rebuilt.
pub fn run_for_structure(
    home: &Home,
    config: &Config,
    name: Name,
    stop: &AtomicBool,
    on_ready: OnReady<'_>,
) -> Result<(), Error> {
    let context = FacilityContext {
        home,
        config,
        name,
        stop,
        store: Arc::new(Store::create(home)?),
    };
    let mut owner = StructureOwner {
        context: &context,
        required_pages: None,
    };
    while let Some(_ownership) = standby::await_ownership(&context, on_ready)? {
        owner.serve_and_rebuild(on_ready)?;
    }
    Ok(())
}

/// Replaces a structure each time that it is given up.
struct StructureOwner<'a> {
    context: &'a FacilityContext<'a>,
    /// The pages that the stored messages need, if that is more than the size setting gives.
    required_pages: Option<u32>,
}

impl StructureOwner<'_> {
    /// Serves one structure after another, until the facility is told to stop or the next structure
    /// is placed in another facility.
    fn serve_and_rebuild(&mut self, on_ready: OnReady<'_>) -> Result<(), Error> {
        let context = self.context;
        let mut adopted = self.adopt();
        while !context.is_stopping() {
            let structure = match adopted.take() {
                Some(structure) => Arc::new(structure),
                None => Arc::new(self.allocate()?),
            };
            service::serve(context, &structure, on_ready)?;
            if context.is_stopping() && structure.ensure_in_use().is_ok() {
                break;
            }
            self.retire_for_rebuild(&structure)?;
            if self.is_placed_elsewhere() {
                break;
            }
        }
        Ok(())
    }

    /// Takes over the structure that an earlier facility left, if it is sound and others are using
    /// it. A structure that nobody uses is rebuilt from the log instead, in case anything has
    /// happened to its memory meanwhile.
    fn adopt(&self) -> Option<Structure> {
        let store = &self.context.store;
        let structure = Structure::find(store).ok()?;
        let mut wanted = self.next_settings();
        wanted.epoch = structure.settings.epoch;
        wanted.max_pages = structure.settings.max_pages;
        let is_sound = structure.ensure_in_use().is_ok()
            && structure.ensure_log_works().is_ok()
            && structure.settings == wanted;
        let has_live_connector = structure.connectors().any(|id| store.is_alive(id));
        (is_sound && has_live_connector).then_some(structure)
    }

    /// Makes an empty structure, in place of any that the store still has.
    fn allocate(&self) -> Result<Structure, Error> {
        let context = self.context;
        retirement::retire_any(&context.store, Retirement::Rebuild)?;
        crash_point();
        let root = self.segment_root();

        allocation::allocate(&context.store, &root, self.next_settings())
    }

    /// The folder of shared memory in which this facility makes its segments.
    fn segment_root(&self) -> PathBuf {
        let facilities = &self.context.config.facilities;
        let own_definition = facilities
            .iter()
            .find(|facility| facility.name == self.context.name);
        own_definition
            .and_then(|facility| facility.folder.clone())
            .unwrap_or_else(Home::segment_root)
    }

    /// The settings of the next structure, apart from its epoch, the number that rises with each
    /// rebuild.
    fn next_settings(&self) -> StructureSettings {
        let context = self.context;
        let durability = context.config.durability;
        let mut settings = StructureSettings::new(&context.definition(), durability, context.name);
        if let Some(required_pages) = self.required_pages {
            settings.max_pages = settings.max_pages.max(required_pages);
        }
        settings.salt = context.store.salt();
        settings.incarnation = context.store.incarnation();
        settings
    }

    fn retire_for_rebuild(&mut self, structure: &Arc<Structure>) -> Result<(), Error> {
        let reason = structure.reason_for_loss();
        tracing::warn!(
            "structure {} is being rebuilt: {reason}",
            structure.settings.name()
        );
        // A load that finds the structure too small gives it up before it starts the log.
        if !structure.has_started_log() {
            let request = &structure.header.requests.required_pages;
            self.required_pages = match request.load(Ordering::Relaxed) {
                0 => None,
                pages => Some(pages.min(MAX_PAGES)),
            };
        }
        retirement::retire(structure, Retirement::Rebuild)
    }

    /// Whether an operator has moved the structure to another facility.
    fn is_placed_elsewhere(&self) -> bool {
        let placed = Placement::read(self.context.home).facility;
        placed.is_some_and(|facility| facility != self.context.name)
    }
}
