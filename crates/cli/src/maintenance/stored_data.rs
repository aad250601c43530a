//! `sharedq verify`, which checks a group's stored data, and `sharedq salvage`, which keeps what is
//! intact of a damaged log.
//!
//! A *group* is one copy of sharedq. It keeps its queues in *structures* in shared memory. On disk,
//! each structure has *checkpoints*, which are copies of its contents, and a *log* of the changes
//! since. A `Home` value names the group's folder and one structure.

use anyhow::{Context, Result, bail};
use cqs_agent::recovery::{self, SalvageReport, VerifyReport};
use serde_json::{Value, json};
use sharedq_config::show_size;
use sharedq_group::Home;

use crate::exit::{FAILED, silent_exit};
use crate::global_options::GlobalOptions;
use crate::output::{print, print_json, print_note};

pub(crate) fn verify(global: &GlobalOptions) -> Result<()> {
    let verified = verify_all(&global.owned_structure_homes()?)?;
    let is_intact = verified.problems.is_empty();
    if global.json {
        print_json(&verified_as_json(&verified))?;
    } else if is_intact {
        print(verified_as_text(&verified))?;
    }
    for problem in &verified.problems {
        print_note(format_args!("error: {problem}"));
    }
    if is_intact {
        Ok(())
    } else {
        Err(silent_exit(FAILED))
    }
}

/// Verifies each structure, and adds up the results.
fn verify_all(structure_homes: &[Home]) -> Result<VerifyReport> {
    let (first, others) = structure_homes
        .split_first()
        .context("there is no structure")?;
    let mut total = recovery::verify(first)?;
    for home in others {
        let verified = recovery::verify(home)?;
        total.problems.extend(verified.problems);
        total.messages += verified.messages;
        total.checkpoints += verified.checkpoints;
        total.log_bytes += verified.log_bytes;
        total.has_torn_tail |= verified.has_torn_tail;
    }
    Ok(total)
}

fn verified_as_json(verified: &VerifyReport) -> Value {
    json!({
        "ok": verified.problems.is_empty(),
        "problems": verified.problems,
        "messages": verified.messages,
        "checkpoints": verified.checkpoints,
        "log_bytes": verified.log_bytes,
        "structure_checked": verified.has_structure,
        "torn_tail": verified.has_torn_tail,
    })
}

fn verified_as_text(verified: &VerifyReport) -> String {
    let mut text = format!(
        "ok: {} messages in {} checkpoints and {} of log",
        verified.messages,
        verified.checkpoints,
        show_size(verified.log_bytes)
    );
    if verified.has_structure {
        text += "; the structure agrees with them";
    } else {
        text += "; there is no structure in memory";
    }
    if verified.has_torn_tail {
        text += "; the log ends in a cut-short write, which the next start trims";
    }
    text + "\n"
}

pub(crate) fn salvage(global: &GlobalOptions) -> Result<()> {
    let home = global.owned_structure_home()?;
    if cqs_agent::is_running(&home) {
        bail!("the group is running\n  help: stop it first, with `sharedq down`");
    }
    match recovery::salvage(&home)? {
        None if global.json => print_json(&json!({ "salvaged": false })),
        None => print("nothing needs salvaging: the group can start as it is\n"),
        Some(salvaged) if global.json => print_json(&salvaged_as_json(&salvaged)),
        Some(salvaged) => print(salvaged_as_text(&salvaged)),
    }
}

fn salvaged_as_json(salvaged: &SalvageReport) -> Value {
    json!({
        "salvaged": true,
        "messages": salvaged.messages,
        "gaps": salvaged.gaps,
        "skipped": salvaged.skipped,
        "originals": salvaged.originals.to_string_lossy(),
    })
}

fn salvaged_as_text(salvaged: &SalvageReport) -> String {
    format!(
        "kept {} messages; passed over {} damaged stretches of log or spill files, \
         and {} operations that depended on lost ones\n\
         a message put in such a stretch is lost, and one deleted there will be delivered again\n\
         the old files are in {:?}\n",
        salvaged.messages, salvaged.gaps, salvaged.skipped, salvaged.originals
    )
}
