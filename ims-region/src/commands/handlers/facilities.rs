//! The operator commands that show where the queues' memory is. They come from the console of z/OS,
//! the mainframe's operating system, where D stands for display.
//!
//! The queues live in areas of shared memory called *structures*. A *facility* (IBM: coupling
//! facility) is a process that owns structures. The *policy* says how large each structure is, and
//! which facilities should own it. A *queue server* is a process that gives access to the
//! structures. The *group* is the whole installation, and `home` is its folder.

use cf_emulator::facility;
use cqs_agent::{QueueName, Session, SessionOptions, StructureStatus};
use sharedq_config::{Config, StructureId};
use sharedq_group::Home;
use sharedq_group::members::{self, MemberId, Role};

use crate::commands::process_control;
use crate::commands::queue_access::{QUEUE_SERVER_TIMEOUT, structure_type};
use crate::commands::request::{CommandResult, ConsoleRequest};
use crate::commands::responses::{comma_list, row};
use crate::commands::syntax::Operands;
use crate::model::rejection::CommandRefusal;
use crate::model::response::{Cell, Response};
use crate::system::definitions;

/// The console shows and takes sizes in kilobytes, as a policy does.
pub(super) const KILOBYTE: u64 = 1024;

/// `D CF`: shows the facilities, and the structures that each owns.
pub(crate) fn display_facilities(request: &mut ConsoleRequest<'_>) -> CommandResult {
    request.operands.end()?;
    let home = request.home;
    let config = definitions::in_force(home)?;
    let mut structures = Vec::new();
    for id in config.shared_structures() {
        structures.extend(query_structure(&home.with_structure(id)));
    }

    let mut rows = Vec::new();
    for facility in &config.facilities {
        let process = MemberId::new(Role::Facility, facility.name);
        let status = if process_control::is_running(home, &process) {
            "ACTIVE"
        } else {
            "INACTIVE"
        };
        let mut allocated_kilobytes = 0;
        let mut names = Vec::new();
        for structure in &structures {
            if structure.facility == facility.name.as_str() {
                allocated_kilobytes += structure.reserved / KILOBYTE;
                names.push(&structure.name);
            }
        }
        rows.push(row![
            facility.name,
            status,
            allocated_kilobytes,
            comma_list(names)
        ]);
    }
    let headings = "CFNAME STATUS ALLOCATED-K STRUCTURES";
    Ok(Response::table(headings, rows))
}

/// `D XCF`: shows the members of the group (its queue servers, and the processes that clients log
/// on to), the structures, or the policy. XCF is the part of z/OS that joins machines into a group.
pub(crate) fn display_group(request: &mut ConsoleRequest<'_>) -> CommandResult {
    let home = request.home;
    let config = definitions::in_force(home)?;
    let operands = &mut request.operands;
    let named_structure = read_structure_name(operands, &config)?;
    let subject = operands.optional_choice(&["STRUCTURE", "POLICY", "GROUP"])?;
    // There is only one type of policy, so TYPE is ignored.
    operands.value_of("TYPE");
    operands.end()?;

    let policy = facility::policy(home, &config);
    let response = match subject {
        Some("POLICY") => policy_table(home, policy),
        Some("STRUCTURE") => {
            let mut ids = config.shared_structures();
            ids.retain(|&id| named_structure.is_none_or(|named| named == id));
            structure_table(home, &policy, &ids)
        }
        _ => member_table(home),
    };
    Ok(response)
}

/// Reads `STRNAME=name`, wherever it stands. Returns `None` if it is missing, or says ALL.
pub(super) fn read_structure_name(
    operands: &mut Operands,
    config: &Config,
) -> Result<Option<StructureId>, CommandRefusal> {
    let word = match operands.value_of("STRNAME") {
        Some(word) if word != "ALL" => word,
        _ => return Ok(None),
    };
    let mut known = Vec::new();
    for id in config.shared_structures() {
        let name = config.structure(id).name;
        if name.eq_ignore_ascii_case(&word) {
            return Ok(Some(id));
        }
        known.push(name);
    }
    Err(CommandRefusal::UnknownStructure { word, known })
}

/// `policy` is the group's configuration with the policy that is in force.
fn policy_table(home: &Home, policy: Config) -> Response {
    let status = if facility::policy_path(home).exists() {
        "STARTED BY COMMAND"
    } else {
        "STARTED WITH THE GROUP"
    };
    // CFRM is z/OS's name for the type of policy that describes structures.
    let rows = [row!["CFRM", policy.policy, status]];
    Response::table("TYPE POLNAME STATUS", rows)
}

fn member_table(home: &Home) -> Response {
    let mut rows = Vec::new();
    for member in members::list(home) {
        if matches!(member.id.role, Role::QueueServer | Role::Control) {
            let role = member.id.role.as_str().to_ascii_uppercase();
            rows.push(row![role, member.id.name, member.pid]);
        }
    }
    Response::table("GROUP MEMBER PID", rows)
}

fn structure_table(home: &Home, policy: &Config, ids: &[StructureId]) -> Response {
    let headings = "STRNAME TYPE CFNAME POLICY-K ACTUAL-K USED-K CONNECTIONS PREFLIST STATUS";
    let rows = ids.iter().map(|&id| structure_row(home, policy, id));
    Response::table(headings, rows)
}

fn structure_row(home: &Home, policy: &Config, id: StructureId) -> Vec<Cell> {
    let home = home.with_structure(id);
    let definition = policy.structure(id);
    let preferred_facilities = comma_list(policy.preference(&definition));
    let actual = query_structure(&home);
    let actual = actual.as_ref();
    let status = match actual {
        None => "NO CONNECTIONS",
        Some(_) if facility::is_change_pending(&home, policy) => "POLICY CHANGE PENDING",
        Some(_) => "ALLOCATED",
    };
    let defined_kilobytes = definition.size_or_default() / KILOBYTE;
    row![
        definition.name,
        structure_type(id),
        actual.map_or("", |actual| &actual.facility),
        defined_kilobytes,
        actual.map_or(0, |actual| actual.size.div_ceil(KILOBYTE)),
        actual.map_or(0, |actual| actual.used / KILOBYTE),
        actual.map_or(0, |actual| actual.connections),
        preferred_facilities,
        status
    ]
}

/// The state of the structure that `home` names, or `None` if no queue server can report it.
fn query_structure(home: &Home) -> Option<StructureStatus> {
    if !process_control::is_any_running(home, Role::QueueServer) {
        return None;
    }
    let mut options = SessionOptions::default();
    options.reconnect_timeout = QUEUE_SERVER_TIMEOUT;
    let mut session = Session::connect(home, options).ok()?;
    // Only the totals for the structure are wanted, and every query returns them. A query that
    // names no queue would also list every queue, so this query names an arbitrary one.
    let any_queue = QueueName::plain("-").ok()?;
    let report = session.query(Some(&any_queue)).ok()?;
    Some(report.structure)
}
