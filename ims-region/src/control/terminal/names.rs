//! Which names a terminal (a client) gets when it logs on, or when a user signs on at it by giving
//! a user id.
//!
//! A terminal has a name for the device (IBM: node), and one or more names to which output is
//! addressed (IBM: logical terminals, or LTERMs). A terminal that the configuration defines has the
//! names of its definition. Any other terminal chooses a name, or takes the name of its user.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use sharedq_config::{ExitPoint, Name, TerminalConfig};
use shm_layout::Presence;

use super::state::TerminalNames;
use crate::error::Error;
use crate::model::protocol::TerminalIdentity;
use crate::model::rejection::LogonRefusal;
use crate::system::{DefinitionsSnapshot, NameLocks, ResourceKind, SystemContext};

/// How long a logon waits for a name that is in use. A terminal that has just died keeps its name
/// until its server process has noticed.
const NAME_TIMEOUT: Duration = Duration::from_secs(2);

/// The answer of the sign-on exit, a hook command that can refuse a user or choose the name.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct SignOnAnswer {
    /// The logical terminal that the user should get.
    lterm: Option<Name>,
}

/// The definition of the terminal that logs on as `identity`, if the configuration has one.
pub(crate) fn definition_of<'a>(
    snapshot: &'a DefinitionsSnapshot,
    identity: &TerminalIdentity,
) -> Option<&'a TerminalConfig> {
    match identity.node {
        Some(node) => snapshot.catalog.node(node),
        None => snapshot.catalog.terminal_of(identity.lterm),
    }
}

/// Works out what a terminal is called while `user` is signed on. The names are not yet locked.
pub(super) fn choose(
    ims: &SystemContext,
    snapshot: &DefinitionsSnapshot,
    identity: &TerminalIdentity,
    user: Option<Name>,
) -> Result<TerminalNames, LogonRefusal> {
    let definition = definition_of(snapshot, identity);
    let node = definition.map(|terminal| terminal.node).or(identity.node);
    let requested_lterm = (!identity.is_temporary).then_some(identity.lterm);

    let mut lterm_from_exit = None;
    if let Some(user) = user {
        let answer = ims.exits.consult::<SignOnAnswer>(ExitPoint::SignOn, || {
            json!({
                "user": user,
                "node": node,
                "lterm": requested_lterm,
                "defined": definition.is_some(),
            })
        });
        if !snapshot.status.is_served(ResourceKind::User, user) {
            return Err(LogonRefusal::UserStopped(user));
        }
        lterm_from_exit = answer.map_err(LogonRefusal::RefusedBySignOnExit)?.lterm;
    }

    let names = match definition {
        Some(terminal) => defined_names(terminal, requested_lterm)?,
        None => {
            let lasting_name = lterm_from_exit.or(requested_lterm).or(user).or(node);
            undefined_names(snapshot, identity, lasting_name)?
        }
    };
    if let Some(node) = node
        && !snapshot.status.takes_messages(ResourceKind::Node, node)
    {
        return Err(LogonRefusal::NodeStopped(node));
    }
    Ok(names)
}

/// The names in a terminal's definition. The requested logical terminal comes first, because the
/// first name is given as the sender of the terminal's input.
fn defined_names(
    terminal: &TerminalConfig,
    requested_lterm: Option<Name>,
) -> Result<TerminalNames, LogonRefusal> {
    let is_printer = !terminal.print.is_empty();
    if is_printer {
        return Err(LogonRefusal::IsPrinter(terminal.node));
    }
    let mut lterms = terminal.lterms.clone();
    let requested_index = lterms
        .iter()
        .position(|&lterm| Some(lterm) == requested_lterm);
    if let Some(index) = requested_index {
        lterms.swap(0, index);
    }
    Ok(TerminalNames {
        node: Some(terminal.node),
        lterms,
        is_temporary: false,
        needs_sign_on: terminal.sign_on,
    })
}

/// The names of a terminal that has no definition. Without a `lasting_name`, the terminal keeps the
/// temporary name that it has made up.
fn undefined_names(
    snapshot: &DefinitionsSnapshot,
    identity: &TerminalIdentity,
    lasting_name: Option<Name>,
) -> Result<TerminalNames, LogonRefusal> {
    let lterm = lasting_name.unwrap_or(identity.lterm);
    if snapshot.transaction(lterm).is_some() || snapshot.catalog.terminal_of(lterm).is_some() {
        return Err(LogonRefusal::NameIsReserved(lterm));
    }
    Ok(TerminalNames {
        node: identity.node,
        lterms: vec![lterm],
        is_temporary: lasting_name.is_none(),
        needs_sign_on: false,
    })
}

/// Keeps every other terminal of the installation from using `names`, until the result is dropped.
pub(super) fn lock(ims: &SystemContext, names: &TerminalNames) -> Result<Presence, Error> {
    let in_use = || LogonRefusal::AlreadyLoggedOn(names.lterms[0]).into();
    let Some(lock) = NameLocks::lterms(&ims.home).claim(&names.lterms, NAME_TIMEOUT)? else {
        return Err(in_use());
    };
    // A terminal that uses the queues directly keeps its outputs locked after its system has died.
    // A second terminal of that name would get the later outputs first.
    if !NameLocks::direct_lterms(&ims.home).await_free(&names.lterms, NAME_TIMEOUT) {
        return Err(in_use());
    }
    Ok(lock)
}
