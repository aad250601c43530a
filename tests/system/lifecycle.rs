//! Starting, stopping and supervising a group.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use sharedq_group::members::Role;

use crate::support::*;

#[test]
fn with_no_configuration_up_starts_two_systems_and_down_leaves_no_process_or_segment() {
    let group = Group::new("");
    fs::remove_dir_all(group.home.path()).unwrap();
    group.up();
    let status = group.run("status --json").json();
    let member_ids: Vec<_> = status["processes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|each| format!("{} {}", each["role"], each["name"]).replace('"', ""))
        .collect();
    assert_eq!(
        member_ids.join(", "),
        "supervisor SHAREDQ, cf CF01, cqs CQSA, cqs CQSB, ims IMSA, ims IMSB, region IMSA.1, region IMSA.2, region IMSA.3, region IMSB.1, region IMSB.2, region IMSB.3"
    );
    assert_eq!(status["structures"][0]["durability"], "disk");
    group.run("put kept text").ok();
    let mut waiters = PATHS.map(|access| {
        group.spawn(&[
            "get",
            "idle",
            "--wait",
            "200",
            "--access",
            &access.to_string(),
        ])
    });
    group.down();
    assert!(
        group.members().is_empty()
            && fs::read_dir(group.segments.path())
                .unwrap()
                .next()
                .is_none()
    );
    waiters
        .iter_mut()
        .for_each(|waiter| drop(waiter.finish(b"").fails(1, &["sharedq up"])));
    group.down();
    group.up();
    assert_eq!(group.run("get kept").ok(), "text\n");
    assert!(
        group.messages().contains("warm start is complete")
            && !group.messages().contains("after a failure")
    );
}

#[test]
fn a_group_that_is_not_running_is_a_clear_error() {
    let group = Group::new(LEAN);
    for _ in 0..2 {
        for line in [
            "put q text",
            "get q",
            "work q -- true",
            "send ECHO text",
            "status",
            "list",
        ] {
            assert_eq!(
                group
                    .run(line)
                    .fails(1, &["is not running", "help: start it with `sharedq up"])
                    .text(),
                ""
            );
        }
        group.up();
        group.kill_all();
    }
}

#[test]
fn a_wrong_configuration_starts_nothing() {
    let group = Group::new("[structure.msgq]\nsize = \"plenty\"\n");
    group
        .run("up --detach")
        .fails(2, &["sharedq.toml:2:8", "expected a size"]);
    group
        .run("up --detach --config missing.toml")
        .fails(2, &["cannot read \"missing.toml\""]);
    group.configure(LEAN);
    group
        .run("cqs --name CQSX")
        .fails(2, &["no system has the queue server CQSX"]);
    assert!(group.members().is_empty() && !group.home.data().exists());
}

#[test]
fn the_supervisor_restarts_what_dies_and_a_new_one_adopts_what_runs() {
    let group = Group::new("").started();
    for member in group.members().iter().skip(1) {
        group.signal(member, Signal::KILL);
        assert_ne!(
            group.member(member.id.role, &member.id.name).pid,
            member.pid
        );
    }
    group.kill(Role::Supervisor);
    assert_eq!(group.run("send ECHO unsupervised").ok(), "unsupervised\n");
    let before = group.members();
    group.up();
    assert_eq!(group.members()[1..], before);
    group.kill(Role::Facility);
    group.member(Role::Facility, "CF01");
    group.up();
    group
        .run("up --detach --durability memory")
        .fails(1, &["already running, with another configuration"]);
    group.kill(Role::Supervisor);
    group.down();
    assert!(group.members().is_empty());
}

#[test]
fn in_the_foreground_up_runs_until_it_is_interrupted() {
    let group = Group::new(LEAN);
    let mut up = group.spawn(&["up", "--durability", "memory"]);
    group.member(Role::Supervisor, "SHAREDQ");
    group.run("put q text").ok();
    up.signal(Signal::INT);
    up.finish(b"").ok();
    assert!(group.members().is_empty());
    group.up();
    assert_eq!(group.run("get q").ok(), "text\n");
}

#[test]
fn the_per_process_commands_make_a_group_in_any_order() {
    let group = Group::new("");
    let start =
        |program: &str, arguments: &[&str]| Process::spawn(group.command(program).args(arguments));
    let mut processes = [
        start(
            env!("CARGO_BIN_EXE_ims-region"),
            &["dependent", "--ims", "IMSB"],
        ),
        start(
            env!("CARGO_BIN_EXE_ims-region"),
            &["control", "--name", "IMSB"],
        ),
        start(env!("CARGO_BIN_EXE_cqs-agent"), &["--name", "CQSB"]),
        start(env!("CARGO_BIN_EXE_cf-emulator"), &[]),
    ];
    group.member(Role::Region, "IMSB.1");
    assert_eq!(group.run("send ECHO by hand").ok(), "by hand\n");
    group
        .run("cqs --name CQSB")
        .fails(1, &["cqs CQSB is already running"]);
    group.down();
    processes
        .iter_mut()
        .for_each(|process| drop(process.finish(b"").ok()));
}

#[test]
fn a_server_can_keep_its_clients_off_the_xm_path_and_auto_says_why() {
    let group = Group::new(&format!("{LEAN}xm = false\n")).started();
    assert_eq!(
        group.run("status --json").json()["access"],
        serde_json::json!({"path": "svc", "why_not_xm": "CQSA has `xm = false`"})
    );
    group
        .run("put q text --access xm")
        .fails(1, &["XM path is not available", "xm = false"]);
}

#[test]
fn a_copy_of_a_home_is_a_group_of_its_own() {
    let (first, second) = (Group::new(LEAN).started(), Group::new(LEAN));
    first.run("put q shared").ok();
    first.kill_all();
    Process::spawn(
        first
            .command("cp")
            .arg("-a")
            .arg(first.home.data())
            .arg(second.home.path()),
    )
    .finish(b"")
    .ok();
    first.up();
    second.up();
    assert_eq!(
        [
            first.run("get q --all").ok(),
            second.run("get q --all").ok()
        ],
        ["shared\n"; 2]
    );
}

#[test]
fn nothing_is_open_to_other_users() {
    let group = Group::new("");
    fs::remove_dir_all(group.home.path()).unwrap();
    Process::spawn(group.command("sh").args([
        "-c",
        "umask 0; exec \"$0\" up --detach",
        env!("CARGO_BIN_EXE_sharedq"),
    ]))
    .finish(b"")
    .ok();
    group.run("send ECHO text").ok();
    group.run("structure checkpoint").ok();
    let mut paths = vec![
        group.home.path().to_owned(),
        group.segment().parent().unwrap().to_owned(),
    ];
    while let Some(path) = paths.pop() {
        if let Some(item) = path
            .symlink_metadata()
            .ok()
            .filter(|item| !item.is_symlink())
        {
            assert_eq!(item.permissions().mode() & 0o077, 0, "{path:?}");
            paths.extend(
                fs::read_dir(&path)
                    .into_iter()
                    .flatten()
                    .map(|entry| entry.unwrap().path()),
            );
        }
    }
}

#[test]
fn up_waits_for_killed_processes_that_the_kernel_is_still_removing() {
    let group = Group::new(&format!("durability = 'memory'\n{LEAN}")).started();
    let long = vec![0; 16 << 20];
    for _ in 0..8 {
        group.feed("put long --file /dev/stdin", &long).ok();
        let handles: Vec<_> = group
            .members()
            .iter()
            .filter_map(|member| member.open(&group.home))
            .collect();
        // The last process to close a deleted segment frees its memory, which takes time.
        for handle in &handles {
            let _ = rustix::process::pidfd_send_signal(handle, Signal::KILL);
        }
        group.delete_segments();
        group.up();
        group.run("purge long").ok();
    }
}
