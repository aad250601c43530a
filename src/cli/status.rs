//! `sharedq status` and `sharedq list`

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use cf_emulator::members;
use proclib::{StructureId, System, show_size};
use serde::Serialize;
use serde_json::json;

use super::output::{emit, emit_json, printable, table};
use super::settings::Settings;
use crate::{Client, Overflow, QueueKind, Report, Shelf, StructureStatus};

/// How long `status` waits for a queue server before it shows the processes alone.
const PATIENCE: Duration = Duration::from_secs(10);

/// A queue together with its suspend, cold and staging queues.
#[derive(Default, Serialize)]
struct Queue {
    name: String,
    structure: String,
    r#type: &'static str,
    ready: u32,
    locked: u32,
    delayed: u32,
    suspended: u32,
    cold: u32,
    /// How many of its messages have a part on the staging queue.
    staged: u32,
    oldest_age_ms: Option<u64>,
    overflow: Option<&'static str>,
}

pub(super) fn status(settings: &Settings) -> Result<()> {
    let home = settings.home()?;
    let config = ims_region::definitions::in_force(&home)
        .ok()
        .filter(|_| home.structure() == StructureId::Messages);
    let mut structures = vec![home.structure()];
    if let Some(config) = &config {
        let shared = config
            .shared_structures()
            .into_iter()
            .filter(|_| config.systems.iter().any(|system| !system.private_queues));
        structures = shared
            .chain(
                config.systems.iter().filter(|system| system.private_queues).map(System::structure),
            )
            .collect();
    }
    let ask = |structure, patience| {
        let client = Client::builder()
            .home(home.path())
            .access(settings.access)
            .structure(structure)
            .patience(patience)
            .connect()?;
        Ok::<_, crate::Error>((client.status()?, client))
    };
    let asked = ask(structures[0], PATIENCE);
    // A structure that is out of reach, as that of a private system which is down, is left out.
    let others =
        structures[1..].iter().filter_map(|&structure| ask(structure, Duration::ZERO).ok());
    let reports: Vec<Report> = asked
        .iter()
        .map(|(report, _)| report.clone())
        .chain(others.map(|(report, _)| report))
        .collect();
    let members = members::list(&home);
    if members.is_empty() {
        return Ok(asked.map(drop)?);
    }
    let queues: Vec<_> = reports.iter().flat_map(queues_of).collect();
    let answer = asked.as_ref().ok();
    if settings.json {
        let process = |each: &members::Member| json!({"role": each.seat.role.as_str(), "name": each.seat.name, "pid": each.pid, "ready": each.is_ready});
        emit_json(&json!({
            "processes": members.iter().map(process).collect::<Vec<_>>(),
            "queues": queues,
            "structures": reports.iter().map(|report| structure_json(&report.structure)).collect::<Vec<_>>(),
            "access": answer.map(|(_, client)| json!({"path": client.path().to_string(), "why_not_xm": client.why_not_xm()})),
        }))?;
    } else {
        let mut rows = vec![["ROLE", "NAME", "PID", "STATE"].map(String::from).to_vec()];
        rows.extend(members.iter().map(|each| {
            let state = if each.is_ready { "ready" } else { "starting" };
            vec![
                each.seat.role.as_str().into(),
                each.seat.name.clone(),
                each.pid.to_string(),
                state.into(),
            ]
        }));
        emit(table(&rows, |column| column == 2))?;
        if let Some((_, client)) = answer {
            let reason =
                client.why_not_xm().map(|reason| format!(", because {reason}")).unwrap_or_default();
            emit(format!(
                "\n{}this client is on the {} path{reason}\n\n{}",
                reports.iter().map(|report| describe(&report.structure)).collect::<String>(),
                client.path(),
                queue_table(&queues)
            ))?;
        }
    }
    Ok(asked.map(drop)?)
}

pub(super) fn list(settings: &Settings) -> Result<()> {
    let queues = queues_of(&settings.connect()?.status()?);
    if settings.json { emit_json(&json!({ "queues": queues })) } else { emit(queue_table(&queues)) }
}

fn queues_of(report: &Report) -> Vec<Queue> {
    let mut queues = BTreeMap::new();
    for status in &report.queues {
        let (name, kind) = (status.name.as_str(), status.name.kind());
        let whole = kind.as_str().trim_end_matches("-staging");
        let key = (whole != QueueKind::Plain.as_str(), whole, name);
        let queue = queues.entry(key).or_insert_with(|| Queue {
            name: name.into(),
            structure: report.structure.name.clone(),
            r#type: whole,
            ..Queue::default()
        });
        let all = status.total();
        match status.name.shelf() {
            Shelf::Suspended => queue.suspended = all,
            Shelf::Cold => queue.cold = all,
            Shelf::Live if whole != kind.as_str() => queue.staged = all,
            Shelf::Live => {
                (queue.ready, queue.locked, queue.delayed) =
                    (status.ready, status.locked, status.delayed);
                queue.oldest_age_ms =
                    status.oldest_put_ms.map(|put_ms| cf_emulator::now_ms().saturating_sub(put_ms));
                queue.overflow = status.overflow.map(|overflow| {
                    if overflow == Overflow::Moved { "moved" } else { "restricted" }
                });
            }
        }
    }
    queues.into_values().collect()
}

fn queue_table(queues: &[Queue]) -> String {
    if queues.is_empty() {
        return "no queue has messages\n".into();
    }
    let mut rows = vec![
        [
            "QUEUE",
            "STRUCTURE",
            "TYPE",
            "READY",
            "LOCKED",
            "DELAYED",
            "SUSPENDED",
            "COLD",
            "OLDEST",
            "OVERFLOW",
        ]
        .map(String::from)
        .to_vec(),
    ];
    for queue in queues {
        let mut row = vec![
            printable(queue.name.as_bytes(), usize::MAX),
            queue.structure.clone(),
            queue.r#type.into(),
        ];
        row.extend(
            [queue.ready, queue.locked, queue.delayed, queue.suspended, queue.cold]
                .map(|count| count.to_string()),
        );
        row.extend([
            queue.oldest_age_ms.map_or("-".into(), |age| format!("{}s", age / 1000)),
            queue.overflow.unwrap_or("-").into(),
        ]);
        rows.push(row);
    }
    table(&rows, |column| (3..=8).contains(&column))
}

fn durability(structure: &StructureStatus) -> &'static str {
    if structure.is_durable { "disk" } else { "memory" }
}

fn describe(structure: &StructureStatus) -> String {
    let overflow = match structure.overflow_size {
        0 => String::new(),
        size => format!(", overflow {} of {}", show_size(structure.overflow_used), show_size(size)),
    };
    let (used, size) = (show_size(structure.used), show_size(structure.size));
    format!(
        "structure {} in {}: {used} of {size}{overflow}, {} durability\n",
        structure.name,
        structure.facility,
        durability(structure)
    )
}

fn structure_json(structure: &StructureStatus) -> serde_json::Value {
    json!({
        "name": structure.name,
        "facility": structure.facility,
        "durability": durability(structure),
        "epoch": structure.epoch,
        "used_bytes": structure.used,
        "size_bytes": structure.size,
        "reserved_bytes": structure.reserved,
        "overflow_used_bytes": structure.overflow_used,
        "overflow_size_bytes": structure.overflow_size,
        "log_unflushed_bytes": structure.log_unflushed,
        "log_since_checkpoint_bytes": structure.log_since_checkpoint,
        "connections": structure.connections,
    })
}
