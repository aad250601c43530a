//! A process that is paused, wherever that is, holds up the others no longer than the stall limit.

use std::fs;

use cf_emulator::Duty;
use rustix::process::Signal;
use sharedq::{Access, Wait};
use sharedq_group::members::Role;

use crate::crash_points::{arm, point, points_in};
use crate::support::*;

fn config(durability: &str, systems: &str) -> String {
    format!("durability = '{durability}'\n{SMALL}stall_limit = '500ms'\n{systems}")
}

/// Starts a put that stops itself at `point`.
fn paused_put(group: &Group, point: &str, text: &str) -> Process {
    arm(group, point, "stop");
    let mut command = group.sharedq();
    command
        .args(["put", "jobs", text])
        .env("SHAREDQ_CRASH_POINTS", group.folder.path());
    let mut put = Process::spawn(&mut command);
    let state = |put: &Process| fs::read_to_string(format!("/proc/{}/stat", put.pid())).unwrap();
    eventually("it stops or ends", || {
        !put.is_running() || state(&put).contains(") T ")
    });
    let _ = fs::remove_file(group.file("armed"));
    put
}

/// Writes so much that every log file which exists now is needless, and then recycled if it may be.
fn turn_the_log_over(group: &Group) {
    let client = group.client();
    for _ in 0..8 {
        client.put("churn", vec![7; 700_000]).unwrap();
        client
            .read("churn", Wait::No)
            .unwrap()
            .unwrap()
            .finish()
            .commit()
            .unwrap();
        client.checkpoint().unwrap();
    }
}

#[test]
fn a_client_that_is_paused_in_its_flush_is_replaced_and_its_late_write_harms_nothing() {
    let steps = points_in("cf-emulator/src/log/writer.rs", |line| {
        line.ends_with("crash_point();")
    });
    for step in steps {
        let group = Group::new(&config("disk", LEAN))
            .with_access(Access::Xm)
            .started();
        // Now and then the facility flushes first, and the put ends without reaching the step.
        let mut puts = 0;
        let mut paused = loop {
            puts += 1;
            let mut put = paused_put(&group, &step, "paused");
            if put.is_running() {
                break put;
            }
        };
        group.run("put jobs other").ok();
        turn_the_log_over(&group);
        group
            .feed("put kept", format!("{:999}\n", "kept").repeat(4000))
            .ok();
        paused.signal(Signal::CONT);
        paused.finish(b"").ok();
        group.verify();
        group.crash();
        group.up();
        assert_eq!(
            group.run("get jobs --all").ok(),
            "paused\n".repeat(puts) + "other\n"
        );
        assert_eq!(counts(&group.client(), "kept"), [4000, 0, 0]);
    }
}

/// A group in a PID namespace of its own cannot see the test's processes, and so cannot kill them.
#[test]
fn a_paused_holder_that_cannot_be_killed_costs_a_rebuild_and_its_put_counts_once() {
    let Some(options) = namespaces("--pid --fork --kill-child --mount-proc") else {
        return;
    };
    let steps = [
        point("cf-emulator/src/lists/entry.rs", "crash_point();"),
        point(
            "cf-emulator/src/log/append.rs",
            "hold.set(&guarded.log_tail",
        ),
    ];
    for durability in ["disk", "memory"] {
        let group = Group::new(&config(durability, LEAN)).with_access(Access::Xm);
        let mut command = group.command("unshare");
        let _up = Process::spawn(
            command
                .args(&options)
                .args([env!("CARGO_BIN_EXE_sharedq"), "up"]),
        );
        eventually("the group is ready", || {
            group.run("status --check").status.success()
        });
        for step in &steps {
            let mut paused = paused_put(&group, step, "paused");
            group.run("put jobs other").ok();
            paused.signal(Signal::CONT);
            paused.finish(b"").ok();
            assert_eq!(group.run("get jobs --all").ok(), "other\npaused\n");
        }
        group.verify();
    }
}

#[test]
fn a_paused_server_is_replaced_and_timers_checkpoints_and_growth_go_on() {
    for role in [Role::QueueServer, Role::Facility] {
        on_both_paths(&config("disk", LEAN), |group| {
            let client = group.client();
            let name = if role == Role::Facility {
                "CF01"
            } else {
                "CQSA"
            };
            group.signal(&group.member(role, name), Signal::STOP);
            let delayed = sharedq::PutOptions::default().delay(std::time::Duration::from_millis(1));
            client.put_with("jobs", vec![7; 5 << 20], delayed).unwrap();
            assert!(client.read("jobs", Wait::For(PATIENCE)).unwrap().is_some());
            client.checkpoint().unwrap();
            assert!(group.messages().contains("has been paused"));
        });
    }
}

#[test]
fn another_queue_server_takes_the_timers_over_from_a_paused_master_before_it_is_killed() {
    let second = LEAN.replace("IMSA", "IMSB").replace("CQSA", "CQSB");
    let config = format!("{SMALL}stall_limit = '12s'\n{LEAN}{second}");
    let group = Group::new(&config).with_access(Access::Xm).started();
    let client = group.client();
    let structure = group.structure();
    eventually("the timers have run", || structure.next_alarm_ms() != 0);
    let master = structure
        .profile(structure.holder_of(Duty::Housekeeping).unwrap())
        .process();
    let master = group
        .members()
        .into_iter()
        .find(|member| member.pid == master.pid)
        .unwrap();
    group.signal(&master, Signal::STOP);
    let delayed = sharedq::PutOptions::default().delay(std::time::Duration::from_millis(1));
    client.put_with("jobs", "timed", delayed).unwrap();
    assert!(client.read("jobs", Wait::For(PATIENCE)).unwrap().is_some());
    group.signal(&master, Signal::CONT);
    // If it was stopped under the latch, it had to be killed after all.
    assert!(!group.messages().contains("has been paused"));
    group.verify();
}

#[test]
fn a_group_that_is_paused_as_a_whole_kills_nobody_when_it_goes_on() {
    let group = Group::new(&config("disk", LEAN)).started();
    let members = group.members();
    members
        .iter()
        .for_each(|member| group.signal(member, Signal::STOP));
    let has_killed = || group.messages().contains("killing it");
    assert!(!holds_within(std::time::Duration::from_secs(3), has_killed));
    members
        .iter()
        .for_each(|member| group.signal(member, Signal::CONT));
    group.run("put jobs job").ok();
    assert!(!holds_within(std::time::Duration::from_secs(1), || group
        .messages()
        .contains("paused")));
}

#[test]
fn a_reader_of_the_log_that_waits_for_its_pager_holds_up_no_checkpoint_and_no_rebuild() {
    let group = Group::new(&format!("{SMALL}{LEAN}")).started();
    group.feed("put jobs", numbered(0..10_000)).ok();
    let mut reader = group.spawn(&["log", "--type", "put", "--queue", "jobs"]);
    reader.line();
    turn_the_log_over(&group);
    group.run("structure rebuild").ok();
    assert!(reader.finish(b"").ok().lines().count() >= 9_999);
}

#[test]
fn a_paused_supervisor_shows_in_the_health_check_and_up_resumes_it() {
    let group = Group::new(LEAN).started();
    let supervisor = group.member(Role::Supervisor, "SHAREDQ");
    group.signal(&supervisor, Signal::STOP);
    eventually("it stops", || supervisor.is_paused());
    let problems = group.run("status --json").json()["problems"].to_string();
    assert!(
        problems.contains("supervisor SHAREDQ is paused"),
        "{problems}"
    );
    group.kill(Role::QueueServer);
    group.up();
    group.run("put jobs job").ok();
}

#[test]
fn an_input_that_is_handed_to_a_paused_idle_region_runs_in_another() {
    let two_regions = "[[system]]\nname = 'IMSA'\ncqs = 'CQSA'\nregions = 2\n";
    let group = Group::new(two_regions).with_access(Access::Xm).started();
    for name in ["IMSA.1", "IMSA.2"] {
        let region = group.member(Role::Region, name);
        group.signal(&region, Signal::STOP);
        // The regions take turns, so one of these two inputs is handed to the paused region.
        for text in ["first", "second"] {
            let reply = group.run(&format!("send --wait 30 ECHO {text}")).ok();
            assert_eq!(reply, format!("{text}\n"));
        }
        group.signal(&region, Signal::CONT);
    }
}
