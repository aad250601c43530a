//! `sharedq status`, which reports on a whole group (a running copy of sharedq) and its processes,
//! or *members*, and `sharedq list`, which shows the group's queues.
//!
//! A *structure* is a store of queues in shared memory, which a *facility* process provides. Its
//! *overflow* is extra room for the largest queues. A client's *path* to a structure is either XM,
//! which works directly in that memory, or SVC, which goes through a queue server's socket.
//!
//! *Suspended* messages have failed too often. *Cold* messages were set aside when their reader, a
//! transaction manager, started afresh.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use sharedq_client::StructureStatus;
use sharedq_config::show_size;
use sharedq_group::members::{Member, MemberId};
use sharedq_supervisor::health::{
    ClientPath, GroupObserver, GroupSnapshot, QueueSummary, StructureUsage, summarize_queues,
};

use super::age::show_age;
use crate::exit::{FAILED, silent_exit};
use crate::global_options::GlobalOptions;
use crate::output::{format_table, heading_row, print, print_json, printable};

/// How long `status` waits for a queue server before it shows the processes alone.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const PROCESS_HEADINGS: [&str; 4] = ["ROLE", "NAME", "PID", "STATE"];
const PROCESS_NUMBER_COLUMNS: [usize; 1] = [2];

const QUEUE_HEADINGS: [&str; 9] = [
    "QUEUE",
    "TYPE",
    "READY",
    "LOCKED",
    "DELAYED",
    "SUSPENDED",
    "COLD",
    "OLDEST",
    "NOTE",
];
const QUEUE_NUMBER_COLUMNS: [usize; 6] = [2, 3, 4, 5, 6, 7];

/// The arguments of `sharedq status`.
#[derive(clap::Args)]
pub(crate) struct StatusArgs {
    /// Be a health check: print the verdict alone, and exit with 1 if anything is wrong
    #[arg(long)]
    check: bool,
}

impl StatusArgs {
    pub(crate) fn run(self, global: &GlobalOptions) -> Result<()> {
        let mut observer = GroupObserver::new(global.structure_home()?, global.access);
        if self.check {
            return check_health(&observer.snapshot(Duration::ZERO), global);
        }
        let snapshot = observer.snapshot(CONNECT_TIMEOUT);
        let has_anything_to_show = !snapshot.members.is_empty() || snapshot.client_path.is_ok();
        if has_anything_to_show {
            if global.json {
                print_json(&status_as_json(&snapshot))?;
            } else {
                print(status_as_text(&snapshot))?;
            }
        }
        // The command fails if the queues cannot be reached, even after it has shown the processes.
        snapshot.client_path?;
        Ok(())
    }
}

pub(crate) fn list(global: &GlobalOptions) -> Result<()> {
    let queues = summarize_queues(&global.connect()?.status()?);
    if global.json {
        print_json(&json!({ "queues": queues }))
    } else {
        print(queue_table(&queues))
    }
}

fn check_health(snapshot: &GroupSnapshot, global: &GlobalOptions) -> Result<()> {
    let is_healthy = snapshot.problems.is_empty();
    if global.json {
        print_json(&json!({ "healthy": is_healthy, "problems": snapshot.problems }))?;
    } else {
        print(health_line(snapshot))?;
    }
    if is_healthy {
        Ok(())
    } else {
        Err(silent_exit(FAILED))
    }
}

fn health_line(snapshot: &GroupSnapshot) -> String {
    if !snapshot.problems.is_empty() {
        return format!("unhealthy: {}\n", snapshot.problems.join("; "));
    }
    let queues = &snapshot.queues;
    format!(
        "healthy: {} ready, {} locked, {} delayed, {} suspended\n",
        sum_over(queues, |queue| queue.ready),
        sum_over(queues, |queue| queue.locked),
        sum_over(queues, |queue| queue.delayed),
        sum_over(queues, |queue| queue.suspended)
    )
}

fn sum_over(queues: &[QueueSummary], count: fn(&QueueSummary) -> u32) -> u64 {
    queues.iter().map(count).map(u64::from).sum()
}

fn status_as_text(snapshot: &GroupSnapshot) -> String {
    let mut paragraphs = vec![health_line(snapshot)];
    if !snapshot.members.is_empty() || !snapshot.absent_members.is_empty() {
        paragraphs.push(process_table(snapshot));
    }
    if let Ok(client_path) = &snapshot.client_path {
        let structure_lines: String = snapshot.structures.iter().map(structure_line).collect();
        paragraphs.push(structure_lines + &path_line(client_path));
        paragraphs.push(queue_table(&snapshot.queues));
    }
    paragraphs.join("\n")
}

fn process_table(snapshot: &GroupSnapshot) -> String {
    let mut rows = vec![heading_row(&PROCESS_HEADINGS)];
    for member in &snapshot.members {
        let state = if member.is_ready { "ready" } else { "starting" };
        rows.push(process_row(&member.id, &member.pid.to_string(), state));
    }
    for absent in &snapshot.absent_members {
        rows.push(process_row(&absent.id, "-", absent.state()));
    }
    format_table(&rows, &PROCESS_NUMBER_COLUMNS)
}

fn process_row(member_id: &MemberId, pid: &str, state: &str) -> Vec<String> {
    vec![
        member_id.role.as_str().to_owned(),
        member_id.name.clone(),
        pid.to_owned(),
        state.to_owned(),
    ]
}

fn structure_line(structure: &StructureUsage) -> String {
    let StructureUsage {
        status,
        room,
        spill,
    } = structure;
    let mut line = format!(
        "structure {} in {}: {} of {}",
        status.name,
        status.facility,
        show_size(status.used),
        show_size(status.size)
    );
    // Each connection has a deduplication key or two, so keys are shown only from 1% of the size.
    let key_percent = room.key_bytes * 100 / status.size.max(1);
    if key_percent != 0 {
        line += &format!(
            ", {} of it for {} keys",
            show_size(room.key_bytes),
            room.keys
        );
    }
    if status.overflow_size != 0 {
        let used = show_size(status.overflow_used);
        line += &format!(", overflow {used} of {}", show_size(status.overflow_size));
    }
    if spill.messages != 0 {
        let size = show_size(spill.bytes);
        line += &format!(", {} messages ({size}) on disk alone", spill.messages);
    }
    line + &format!(", {} durability\n", durability_name(status))
}

fn durability_name(status: &StructureStatus) -> &'static str {
    if status.is_durable { "disk" } else { "memory" }
}

fn path_line(client_path: &ClientPath) -> String {
    let path = &client_path.path;
    match &client_path.why_not_xm {
        Some(reason) => format!("this client is on the {path} path, because {reason}\n"),
        None => format!("this client is on the {path} path\n"),
    }
}

fn queue_table(queues: &[QueueSummary]) -> String {
    let Some(first) = queues.first() else {
        return "no queue has messages\n".to_owned();
    };
    let mut rows = vec![heading_row(&QUEUE_HEADINGS)];
    for queue in queues {
        let mut notes = Vec::new();
        if queue.structure != first.structure {
            notes.push(format!("in {}", queue.structure));
        }
        if let Some(overflow) = queue.overflow {
            notes.push(overflow.to_owned());
        }
        rows.push(vec![
            printable(queue.name.as_bytes()),
            queue.kind.to_owned(),
            queue.ready.to_string(),
            queue.locked.to_string(),
            queue.delayed.to_string(),
            queue.suspended.to_string(),
            queue.cold.to_string(),
            show_age(queue.oldest_age_ms),
            notes.join(", "),
        ]);
    }
    format_table(&rows, &QUEUE_NUMBER_COLUMNS)
}

fn status_as_json(snapshot: &GroupSnapshot) -> Value {
    let processes: Vec<Value> = snapshot.members.iter().map(process_as_json).collect();
    let structures: Vec<Value> = snapshot.structures.iter().map(structure_as_json).collect();
    let access = match &snapshot.client_path {
        Ok(client_path) => json!({
            "path": client_path.path.to_string(),
            "why_not_xm": client_path.why_not_xm,
        }),
        Err(_) => Value::Null,
    };
    json!({
        "healthy": snapshot.problems.is_empty(),
        "problems": snapshot.problems,
        "processes": processes,
        "queues": snapshot.queues,
        "structures": structures,
        "access": access,
    })
}

fn process_as_json(member: &Member) -> Value {
    json!({
        "role": member.id.role.as_str(),
        "name": member.id.name,
        "pid": member.pid,
        "ready": member.is_ready,
    })
}

fn structure_as_json(structure: &StructureUsage) -> Value {
    let StructureUsage {
        status,
        room,
        spill,
    } = structure;
    json!({
        "name": status.name,
        "facility": status.facility,
        "durability": durability_name(status),
        "epoch": status.epoch,
        "used_bytes": status.used,
        "size_bytes": status.size,
        "keys": room.keys,
        "key_bytes": room.key_bytes,
        "reserved_bytes": status.reserved,
        "budget_bytes": spill.budget,
        "budget_used_bytes": spill.budget_used,
        "spilled_messages": spill.messages,
        "spilled_bytes": spill.bytes,
        "overflow_used_bytes": status.overflow_used,
        "overflow_size_bytes": status.overflow_size,
        "log_unflushed_bytes": status.log_unflushed,
        "log_since_checkpoint_bytes": status.log_since_checkpoint,
        "connections": status.connections,
        "puts": status.puts,
    })
}
