//! Turns a mainframe's settings for one structure (the queues' shared memory) into sharedq's.
//!
//! ```text
//! STRUCTURE NAME(SHOPMSGQ) SIZE(256M) PREFLIST(CF01)                sizes, in the CFRM policy
//! STRUCTURE(STRNAME=SHOPMSGQ,OVFLWSTR=SPARE,LOGNAME=SHOP.LOG)       all servers' settings
//! STRUCTURE(STRNAME=SHOPMSGQ,SYSCHKPT=500000)                       one server's settings
//! DEFINE LOGSTREAM NAME(SHOP.LOG) HIGHOFFLOAD(40)                   the log, in the LOGR policy
//! ```
//!
//! The *servers* are the queue servers, which give access to the queues. CFRM and LOGR are the
//! mainframe's managers of shared memory and of logs. A log's *durability* says whether a change
//! must be on disk before it is acknowledged.
//!
//! A value that is valid on a mainframe, and beyond sharedq's range, is moved into that range.

use sharedq_config::{Durability, MIB, StructureConfig};

use crate::diagnostics::Diagnostics;
use crate::policy::{CfrmPolicy, LogStreamPolicy, Policies};
use crate::syntax::{ParameterSet, SourceWord};

/// STRMIN, the structure's minimum size, counts blocks of this size.
const BLOCK_BYTES: u64 = 4096;
const MAX_STRMIN_BLOCKS: u32 = 524_288;

/// Reads one server's settings, and returns the number of log records between its checkpoints.
pub(super) fn read_checkpoint_interval(
    mut settings: ParameterSet,
    diagnostics: &mut Diagnostics,
) -> Option<u64> {
    let records = settings.take_number("SYSCHKPT", 0..=u32::MAX, diagnostics);
    settings.finish("CHKPTDSN", diagnostics);
    let records = match records? {
        // With 0, the amount of log never causes a checkpoint. Other events still do.
        0 => u32::MAX,
        records => records.max(100),
    };
    Some(records.into())
}

/// Sets the sizes of the structure called `name`, and the facilities (the processes that provide
/// shared memory) that may hold it.
pub(super) fn apply_sizes(
    structure: &mut StructureConfig,
    name: &SourceWord,
    policies: &Policies,
    diagnostics: &mut Diagnostics,
) {
    let Some(policy) = &policies.cfrm else {
        diagnostics.note(
            name.span,
            "there is no CFRM policy, so the structures have the default sizes and no overflow",
        );
        return;
    };
    let Some(entry) = policy.require_structure(name, diagnostics) else {
        return;
    };
    if let Some(bytes) = entry.max_bytes {
        structure.size = Some(clamp_size(bytes));
    }
    structure.initial_size = match entry.initial_bytes {
        Some(bytes) => clamp_size(bytes),
        None => structure.initial_size.min(structure.size_or_default()),
    };
    structure.preference = entry.preference.clone();

    // A policy that defines no facilities may prefer any.
    if policy.facilities.is_empty() {
        return;
    }
    for facility in &entry.preference {
        if !policy.facilities.contains(facility) {
            diagnostics.error(
                entry.span,
                format!("its PREFLIST has {facility}, which the policy does not define"),
                format!("add CF NAME({facility})"),
            );
        }
    }
}

/// Applies the settings that all servers share. Returns the durability of the log that they name.
pub(super) fn apply_global_settings(
    structure: &mut StructureConfig,
    mut settings: ParameterSet,
    policies: &Policies,
    diagnostics: &mut Diagnostics,
) -> Durability {
    if let Some(overflow_name) = settings.take_word("OVFLWSTR") {
        apply_overflow(structure, &overflow_name, policies, diagnostics);
    }
    if let Some(percent) = settings.take_number("OVFLWMAX", 50..=100, diagnostics) {
        structure.overflow_threshold = percent;
    }
    if let Some(blocks) = settings.take_number("STRMIN", 0..=MAX_STRMIN_BLOCKS, diagnostics) {
        let min_bytes = (u64::from(blocks) * BLOCK_BYTES).min(structure.size_or_default());
        structure.initial_size = structure.initial_size.max(min_bytes);
    }
    let log_name = settings.take_word("LOGNAME");
    settings.finish("SRDSDSN1 SRDSDSN2 OBJAVGSZ", diagnostics);
    match log_name {
        Some(log_name) => apply_log(structure, &log_name, policies, diagnostics),
        None => Durability::default(),
    }
}

/// On a mainframe, the largest queues of a full structure move to a second structure, the
/// *overflow* structure, called `overflow_name`. sharedq takes only that structure's size.
fn apply_overflow(
    structure: &mut StructureConfig,
    overflow_name: &SourceWord,
    policies: &Policies,
    diagnostics: &mut Diagnostics,
) {
    if let Some(policy) = &policies.cfrm
        && let Some(entry) = policy.require_structure(overflow_name, diagnostics)
        && let Some(bytes) = entry.max_bytes
    {
        structure.overflow_size = clamp_size(bytes);
    }
    if overflow_name.text == structure.name {
        diagnostics.error(
            overflow_name.span,
            "a structure cannot overflow into itself",
            "name another structure of the policy",
        );
    }
}

/// Applies the settings of the log called `log_name`, and returns its durability.
fn apply_log(
    structure: &mut StructureConfig,
    log_name: &SourceWord,
    policies: &Policies,
    diagnostics: &mut Diagnostics,
) -> Durability {
    let Some(stream) = policies.log_streams.get(&log_name.text) else {
        diagnostics.note(
            log_name.span,
            format!(
                "no LOGR policy has the log stream {}, so it has the default settings",
                log_name.text
            ),
        );
        return Durability::default();
    };
    apply_offload_thresholds(structure, stream, diagnostics);
    if let Some(buffer_name) = &stream.buffer_structure
        && let Some(policy) = &policies.cfrm
    {
        apply_log_buffer(structure, buffer_name, policy, diagnostics);
    }
    if stream.is_copied_to_disk == Some(false) {
        diagnostics.note(
            stream.span,
            "with STG_DUPLEX(NO) for the MSGQ the durability is `memory`, \
             and power loss can cost the last messages",
        );
        return Durability::Memory;
    }
    Durability::Disk
}

/// Sets how full the log's buffer is when a write to disk starts, and when that write stops.
fn apply_offload_thresholds(
    structure: &mut StructureConfig,
    stream: &LogStreamPolicy,
    diagnostics: &mut Diagnostics,
) {
    // HIGHOFFLOAD(0) asks for the default.
    if let Some(percent) = stream.high_offload_percent
        && percent != 0
    {
        structure.high_offload = percent.min(99);
    }
    structure.low_offload = stream.low_offload_percent.unwrap_or(0);
    if structure.low_offload >= structure.high_offload {
        diagnostics.error(
            stream.span,
            "LOWOFFLOAD is not below HIGHOFFLOAD",
            "lower it",
        );
        // A valid value keeps the final check from reporting the same mistake again.
        structure.low_offload = 0;
    }
}

/// On a mainframe, a log's buffer is a structure of its own, called `buffer_name`.
fn apply_log_buffer(
    structure: &mut StructureConfig,
    buffer_name: &SourceWord,
    policy: &CfrmPolicy,
    diagnostics: &mut Diagnostics,
) {
    let Some(entry) = policy.structures.get(&buffer_name.text) else {
        diagnostics.note(
            buffer_name.span,
            format!(
                "the policy has no structure {}, so that log has the default buffer",
                buffer_name.text
            ),
        );
        return;
    };
    if let Some(bytes) = entry.max_bytes {
        structure.log_buffer = bytes.clamp(MIB, 1024 * MIB);
    }
}

fn clamp_size(bytes: u64) -> u64 {
    bytes.clamp(
        *StructureConfig::SIZES.start(),
        *StructureConfig::SIZES.end(),
    )
}
