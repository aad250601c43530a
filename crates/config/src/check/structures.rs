//! The rules for structures, which are the areas of shared memory that hold the queues, and for
//! facilities, which are the processes that provide that memory.
//!
//! There are two structures: `msgq` is the main one, and `emhq` holds the messages of Fast Path
//! programs, which are kept waiting for work. To *offload* is to write the log buffer to disk, and
//! *overflow* is extra room for the largest queues.

use std::ops::RangeInclusive;

use super::problems::{DefinedNames, Problems};
use crate::model::{Config, StructureConfig};
use crate::units::MIB;

const FACILITY_COUNTS: RangeInclusive<usize> = 1..=8;
const LOG_BUFFER_BYTES: RangeInclusive<u64> = MIB..=1024 * MIB;
const CHECKPOINT_AFTER_BYTES: RangeInclusive<u64> = MIB..=64 * 1024 * MIB;
const SYSTEM_CHECKPOINT_RECORDS: RangeInclusive<u64> = 100..=u32::MAX as u64;

pub(super) fn check_structures(config: &Config, problems: &mut Problems) {
    let facilities = check_facilities(config, problems);
    let msgq = &config.structures.msgq;
    let emhq = &config.structures.emhq;
    check_structure("structure.msgq", msgq, &facilities, problems);
    check_structure("structure.emhq", emhq, &facilities, problems);
    if emhq.name.eq_ignore_ascii_case(&msgq.name) {
        problems.add(
            "structure.emhq.name",
            format!("the MSGQ and the EMHQ are both called {:?}", emhq.name),
            "give each structure its own name",
        );
    }
}

/// Returns the facilities' names.
fn check_facilities(config: &Config, problems: &mut Problems) -> DefinedNames {
    if !FACILITY_COUNTS.contains(&config.facilities.len()) {
        problems.add(
            "facility",
            format!("a group cannot have {} facilities", config.facilities.len()),
            format!("define from 1 to {}", FACILITY_COUNTS.end()),
        );
    }
    let names = config.facilities.iter().map(|facility| facility.name);
    problems.check_unique("facility", "name", names)
}

fn check_structure(
    table: &str,
    structure: &StructureConfig,
    facilities: &DefinedNames,
    problems: &mut Problems,
) {
    problems.check_references(table, "preference", &structure.preference, facilities);
    if !is_structure_name(&structure.name) {
        problems.add(
            format!("{table}.name"),
            "that is not a valid name for a structure",
            "use 1 to 16 letters, digits, @, #, $ or _",
        );
    }
    check_thresholds(table, structure, problems);
    check_sizes(table, structure, problems);
    problems.check_timeout(table, "stall_limit", structure.stall_limit);
}

fn is_structure_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"@#$_".contains(&byte);
    (1..=StructureConfig::NAME_LEN).contains(&name.len()) && name.bytes().all(is_allowed)
}

fn check_thresholds(table: &str, structure: &StructureConfig, problems: &mut Problems) {
    let overflow_percent = structure.overflow_threshold;
    problems.check_range(table, "overflow_threshold", overflow_percent, 50..=100);
    problems.check_range(table, "high_offload", structure.high_offload, 1..=99);
    let below_high = 0..=structure.high_offload.saturating_sub(1);
    problems.check_range(table, "low_offload", structure.low_offload, below_high);
    problems.check_range(
        table,
        "system_checkpoint_after",
        structure.system_checkpoint_after,
        SYSTEM_CHECKPOINT_RECORDS,
    );
}

fn check_sizes(table: &str, structure: &StructureConfig, problems: &mut Problems) {
    let mut check = |key, bytes, range| problems.check_size(table, key, bytes, range);
    let overflow_sizes = 0..=*StructureConfig::SIZES.end();
    check(
        "initial_size",
        structure.initial_size,
        StructureConfig::SIZES,
    );
    if let Some(size) = structure.size {
        check("size", size, StructureConfig::SIZES);
    }
    if let Some(budget) = structure.memory_budget {
        check("memory_budget", budget, StructureConfig::BUDGETS);
    }
    check("overflow_size", structure.overflow_size, overflow_sizes);
    check("log_buffer", structure.log_buffer, LOG_BUFFER_BYTES);
    check(
        "checkpoint_after",
        structure.checkpoint_after,
        CHECKPOINT_AFTER_BYTES,
    );
}
