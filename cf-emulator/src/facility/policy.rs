//! New settings for the queue structures, which an operator can put in force while the group runs.
//!
//! Such a set of settings is a *policy* (IBM: a coupling facility resource management, or CFRM,
//! policy). It overrides the configuration file. A structure, which is the shared memory of a set
//! of queues, keeps its old settings until the facility process next rebuilds it. The group is one
//! running copy of sharedq, and the home is its folder.

use std::path::PathBuf;
use std::sync::Arc;

use sharedq_config::Config;
use sharedq_group::Home;

use super::placement::Placement;
use crate::settings::StructureSettings;
use crate::store::Store;
use crate::structure::Structure;

/// The file that holds the policy in force, if there is one. It is a whole configuration, of which
/// only the policy's name and the structures count.
pub fn policy_path(home: &Home) -> PathBuf {
    home.runtime("policy.toml")
}

/// A copy of `config`, with the policy that is in force applied to it.
pub fn policy(home: &Home, config: &Config) -> Config {
    let mut config = config.clone();
    if let Some(policy) = read_policy(home) {
        config.policy = policy.policy;
        config.structures = policy.structures;
    }
    config
}

/// The settings with which the structure that `home` names is allocated next.
pub(super) fn next_definition(home: &Home, config: &Config) -> sharedq_config::StructureConfig {
    let mut definition = match read_policy(home) {
        Some(policy) => policy.structure(home.structure()),
        None => config.structure(home.structure()),
    };
    if let Some(size) = Placement::read(home).size {
        definition.size = Some(size);
    }
    definition
}

/// Whether a rebuild would give the structure that `home` names other settings.
pub fn is_change_pending(home: &Home, config: &Config) -> bool {
    let Some(current) = current_settings(home) else {
        return false;
    };
    let facility = current.facility().parse().unwrap_or(config.generic_name);
    let definition = next_definition(home, config);
    let mut next = StructureSettings::new(&definition, current.durability(), facility);
    // The facility chooses these settings itself, so a difference in them is no change of policy.
    next.epoch = current.epoch;
    next.max_pages = current.max_pages;
    next.salt = current.salt;
    next.incarnation = current.incarnation;
    next != current
}

fn read_policy(home: &Home) -> Option<Config> {
    Config::from_file(&policy_path(home)).ok()
}

/// The settings of the structure that `home` names, if it is allocated.
fn current_settings(home: &Home) -> Option<StructureSettings> {
    let store = Arc::new(Store::open(home).ok()?);
    let structure = Structure::find(&store).ok()?;
    Some(structure.settings)
}
