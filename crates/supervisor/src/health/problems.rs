//! Deciding what is wrong with a group (a running copy of sharedq), with its processes (*members*)
//! or with its queues, and putting each problem into words.

use sharedq_config::StructureId;
use sharedq_group::members::Member;

use super::snapshot::{AbsentMember, GroupSnapshot, StructureUsage};

/// A structure (store of queues) that is fuller than this is a problem.
const NEARLY_FULL_PERCENT: u64 = 90;

/// Lists the problems of a snapshot. `unreachable` names the structures that did not answer.
pub(super) fn find_problems(snapshot: &GroupSnapshot, unreachable: &[StructureId]) -> Vec<String> {
    let mut problems = Vec::new();
    if snapshot.members.is_empty() && snapshot.client_path.is_err() {
        problems.push("the group is not running".to_owned());
    } else {
        for structure in unreachable {
            problems.push(format!("structure {structure} cannot be reached"));
        }
        problems.extend(member_problems(&snapshot.members, &snapshot.absent_members));
    }
    problems.extend(structure_problems(&snapshot.structures));
    problems.extend(full_queue_problems(&snapshot.structures));
    problems
}

fn member_problems(members: &[Member], absent_members: &[AbsentMember]) -> Vec<String> {
    let mut problems = Vec::new();
    for absent in absent_members {
        problems.push(format!("{} is {}", absent.id, absent.state()));
    }
    for starting in members.iter().filter(|member| !member.is_ready) {
        problems.push(format!("{} is starting", starting.id));
    }
    for paused in members.iter().filter(|member| member.is_paused()) {
        problems.push(format!(
            "{} is paused, until `kill -CONT {}`",
            paused.id, paused.pid
        ));
    }
    problems
}

fn structure_problems(structures: &[StructureUsage]) -> Vec<String> {
    let mut problems = Vec::new();
    for structure in structures {
        let name = &structure.status.name;
        let percent = structure.percent_full();
        if percent > NEARLY_FULL_PERCENT {
            problems.push(format!("structure {name} is {percent}% full"));
        }
        if structure.status.is_log_blocked {
            problems.push(format!(
                "the log of {name} cannot be written, or cannot grow"
            ));
        }
        if structure.spill.has_unreadable_file {
            problems.push(format!(
                "a spill file of {name} cannot be read; `sharedq verify` says which"
            ));
        }
    }
    problems
}

/// Reports the queues that refuse messages, and those that refuse new deduplication keys.
fn full_queue_problems(structures: &[StructureUsage]) -> Vec<String> {
    let rooms = structures.iter().map(|structure| &structure.room);
    let full_of_messages: Vec<_> = rooms.clone().flat_map(|room| &room.full_queues).collect();
    let full_of_keys: Vec<_> = rooms.flat_map(|room| &room.queues_full_of_keys).collect();
    let mut problems = Vec::new();
    if let Some(first) = full_of_messages.first() {
        let count = full_of_messages.len();
        problems.push(format!(
            "puts are refused on {count} of the queues, such as {first}"
        ));
    }
    if let Some(first) = full_of_keys.first() {
        let count = full_of_keys.len();
        problems.push(format!(
            "new keys are refused on {count} of the queues, such as {first:?}"
        ));
    }
    problems
}
