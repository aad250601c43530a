//! `sharedq structure`

use std::sync::Arc;

use anyhow::{Result, bail};
use cf_emulator::Store;
use cf_emulator::facility::{Placement, Retirement, dismantle};
use cf_emulator::members::{Role, Seat};
use proclib::{Home, Name, show_size};

use super::exit::{Exit, WRONG_USAGE};
use super::output::remark;
use super::settings::Settings;

#[derive(clap::Subcommand)]
pub(super) enum Structure {
    /// Take a structure checkpoint now. They are also taken automatically
    Checkpoint {
        /// Have each queue server take a system checkpoint instead
        #[arg(long)]
        system: bool,
    },
    /// Replace the structure while it is in use. Clients pause, and keep their locks
    Rebuild(Rebuild),
    /// Free the shared memory of a group that has no process left
    Delete {
        /// Also erase the log and the checkpoints. Every message is gone for good
        #[arg(long)]
        erase_messages: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct Rebuild {
    /// Move it to the best other running facility of the preference list
    #[arg(long)]
    other: bool,
    /// Give it this size until the group is stopped
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    proclib::parse_size(text)
        .filter(|size| proclib::Structure::SIZES.contains(size))
        .ok_or("expected a size from 256KiB to 1TiB")
}

impl Structure {
    pub(super) fn run(self, settings: &Settings) -> Result<()> {
        match self {
            Self::Checkpoint { system: false } => Ok(settings.connect()?.checkpoint()?),
            Self::Checkpoint { system: true } => {
                Ok(settings.connect()?.session.get_mut().system_checkpoint()?)
            }
            Self::Rebuild(rebuild) => rebuild.run(settings),
            Self::Delete { erase_messages } => delete(&settings.home()?, erase_messages),
        }
    }
}

impl Rebuild {
    fn run(self, settings: &Settings) -> Result<()> {
        let (home, client) = (settings.home()?, settings.connect()?);
        let before = client.status()?.structure;
        let mut placement = Placement::read(&home);
        placement.size = self.size.or(placement.size);
        placement.facility = Some(self.choose_facility(&home, &before.facility)?);
        placement.write(&home)?;
        // If it cannot be found, it is being replaced already.
        if let Ok(structure) = cf_emulator::Structure::find(&Arc::new(Store::open(&home)?)) {
            structure.give_up("an operator asked for that");
        }
        let after = client.status()?.structure;
        remark(format_args!(
            "structure {} is rebuilt in {}, with a size of {}",
            after.name,
            after.facility,
            show_size(after.size)
        ));
        Ok(())
    }

    fn choose_facility(&self, home: &Home, current: &str) -> Result<Name> {
        let config = super::group::active_config(home).map_or_else(|| home.config(None), Ok)?;
        let is_fit = |name: &Name| {
            Seat::new(Role::Facility, name).occupant(home).is_some()
                && !(self.other && name.as_str() == current)
        };
        match config.preference(&config.structures.msgq).into_iter().find(is_fit) {
            Some(name) => Ok(name),
            None if self.other => Err(Exit::with(
                WRONG_USAGE,
                format!(
                    "no facility of the preference list is running besides {current}\n  help: add a [[facility]] to sharedq.toml"
                ),
            )),
            None => Ok(current.parse()?),
        }
    }
}

fn delete(home: &Home, erase_messages: bool) -> Result<()> {
    if cqs_agent::is_running(home) {
        bail!("the structure is in use\n  help: stop the group first, with `sharedq down`");
    }
    dismantle(home, Retirement::Delete)?;
    let folder = Store::folder_in(home);
    if erase_messages && folder.exists() {
        // Renamed first, so that a death in the middle leaves no half of a store.
        let doomed = folder.with_extension("erased");
        let _ = std::fs::remove_dir_all(&doomed);
        cf_emulator::disk::rename(&folder, &doomed)
            .and_then(|()| std::fs::remove_dir_all(&doomed))
            .map_err(cf_emulator::Error::io("erase", &folder))?;
        remark("the structure and all its messages are erased");
    } else {
        remark("the structure is deleted; the next start recovers it from the log");
    }
    Ok(())
}
