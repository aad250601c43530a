//! Deciding whether this server takes a caller, refuses the caller, or sends it to another server.
//!
//! The server is the control region of a system, which is one instance of the transaction manager.
//! `ims` describes that system, and the group is all the systems of the installation. A caller is a
//! terminal (a client that enters requests), an operator, or a region (a process that runs
//! programs).

use cqs_agent::guests;
use irc_xm::Link;
use sharedq_config::{Logons, Name, Rights, System};

use super::terminal::definition_of;
use crate::error::Error;
use crate::model::protocol::{ControlClient, ControlRefusal, Greeting, PROTOCOL_VERSION};
use crate::model::rejection::LogonRefusal;
use crate::system::{DefinitionsSnapshot, SystemContext};

/// Which system should serve a caller.
enum ServingSystem {
    This,
    Another,
}

/// Checks a caller's greeting (its first message), and returns the rights of the caller's Unix
/// user.
pub(super) fn admit(
    ims: &SystemContext,
    connection: &Link,
    greeting: &Greeting,
) -> Result<Rights, ControlRefusal> {
    let snapshot = ims.snapshot()?;
    let rights = guests::rights_of_peer(connection, &snapshot.catalog.config.access);
    let uid = connection.partner().uid;
    check_rights(&greeting.client, rights, uid).map_err(Error::from)?;
    check_version(&ims.system, greeting).map_err(Error::from)?;
    match choose_system(&ims.system, &snapshot, greeting).map_err(Error::from)? {
        ServingSystem::This => Ok(rights),
        ServingSystem::Another => Err(ControlRefusal::Elsewhere),
    }
}

/// Checks that the caller's Unix user may be what the caller claims to be.
fn check_rights(caller: &ControlClient, rights: Rights, uid: u32) -> Result<(), LogonRefusal> {
    match caller {
        ControlClient::Terminal(_) => {
            if !rights.svc {
                return Err(LogonRefusal::MayNotBeTerminal { uid });
            }
        }
        ControlClient::Operator {
            requester: None, ..
        } => {
            if !rights.commands {
                return Err(LogonRefusal::MayNotEnterCommands { uid });
            }
        }
        // Only the group's own processes may run programs, enter commands in another's name, or
        // write to the statistics.
        ControlClient::Operator { .. }
        | ControlClient::Region(_)
        | ControlClient::FastPath { .. }
        | ControlClient::Statistics => {
            if !rights.is_owner {
                return Err(LogonRefusal::NotOwner { uid });
            }
        }
    }
    Ok(())
}

fn check_version(this_system: &System, greeting: &Greeting) -> Result<(), LogonRefusal> {
    if greeting.version != PROTOCOL_VERSION {
        return Err(LogonRefusal::WrongVersion {
            caller_version: greeting.version,
            system: this_system.name,
            system_version: PROTOCOL_VERSION,
        });
    }
    Ok(())
}

/// Follows the caller's wish for a system. The group's generic name stands for any system.
fn choose_system(
    this_system: &System,
    snapshot: &DefinitionsSnapshot,
    greeting: &Greeting,
) -> Result<ServingSystem, LogonRefusal> {
    let config = &snapshot.catalog.config;
    let caller = &greeting.client;
    let Some(wanted) = greeting.wanted else {
        return choose_any_system(this_system, snapshot, caller);
    };
    if wanted == this_system.name {
        check_logon_setting(this_system, snapshot, caller)?;
        Ok(ServingSystem::This)
    } else if config.system(wanted).is_some() {
        Ok(ServingSystem::Another)
    } else if wanted == config.generic_name {
        choose_any_system(this_system, snapshot, caller)
    } else {
        let systems: Vec<Name> = config.systems.iter().map(|system| system.name).collect();
        Err(LogonRefusal::UnknownSystem {
            wanted,
            systems,
            generic_name: config.generic_name,
        })
    }
}

/// Decides for a caller that would accept any system.
///
/// A terminal that moves to another system must find its queues again. So all such callers go to
/// the systems that share the group's queues. If none of those systems takes the caller, the caller
/// goes to the first system that has queues of its own and does take it.
fn choose_any_system(
    this_system: &System,
    snapshot: &DefinitionsSnapshot,
    caller: &ControlClient,
) -> Result<ServingSystem, LogonRefusal> {
    let takes_caller = |system: &System| check_logon_setting(system, snapshot, caller).is_ok();
    let systems = &snapshot.catalog.config.systems;
    let candidates: Vec<_> = systems
        .iter()
        .filter(|system| takes_caller(system))
        .collect();
    let first_sharing = candidates.iter().find(|system| !system.private_queues);
    let Some(preferred) = first_sharing.or(candidates.first()) else {
        return Err(LogonRefusal::NoSystemTakesTerminal);
    };
    if takes_caller(this_system) && this_system.structure() == preferred.structure() {
        Ok(ServingSystem::This)
    } else {
        Ok(ServingSystem::Another)
    }
}

/// Checks a terminal against the `logons` setting of `system`. Other callers are not limited by it.
fn check_logon_setting(
    system: &System,
    snapshot: &DefinitionsSnapshot,
    caller: &ControlClient,
) -> Result<(), LogonRefusal> {
    let ControlClient::Terminal(identity) = caller else {
        return Ok(());
    };
    match system.logons {
        Logons::None => Err(LogonRefusal::BackEnd(system.name)),
        Logons::Defined if definition_of(snapshot, identity).is_none() => {
            Err(LogonRefusal::OnlyDefinedTerminals(system.name))
        }
        _ => Ok(()),
    }
}
