//! Homes that earlier releases wrote. Every later release must open each of them, whole.
//!
//! Nothing under `tests/stored` is ever changed. A new format gets a new folder and a new test.

use sharedq::{Name, QueueName, Shelf};

use crate::support::*;

fn group_from(stored: &str) -> Group {
    let group = Group::new("");
    copy(&group, &format!("{stored}/data"), group.home.path());
    group
}

fn copy(group: &Group, stored: &str, target: &std::path::Path) {
    let mut command = group.command("cp");
    command
        .arg("-r")
        .arg(source("tests/stored").join(stored))
        .arg(target);
    Process::spawn(&mut command).finish(b"").ok();
}

#[test]
fn a_home_in_format_1_opens_from_either_of_its_checkpoints() {
    for lost in [None, Some("checkpoint-1"), Some("checkpoint-2")] {
        let group = group_from("format-1");
        assert_eq!(group.run("verify --json").json()["messages"], 11);
        lost.inspect(|name| std::fs::remove_file(group.stored(name)).unwrap());
        group.up();
        let client = group.client();
        assert_eq!(
            contents(&client, "jobs"),
            ["two", "", "größe", "keyed", "after the checkpoints"]
        );
        assert!(contents(&client, "large") == [numbered(0..9000)]);
        assert_eq!(contents(&client, "later"), ["delayed for ten years"]);
        assert_eq!(contents(&client, "volatile"), [""; 0]);
        let failed = client
            .browse(queue("failing").on_shelf(Shelf::Suspended))
            .next()
            .unwrap()
            .unwrap()
            .message;
        assert_eq!(
            (&failed.body[..], failed.deliveries, failed.failures),
            (&b"poison"[..], 3, 3)
        );

        let keyed = client.browse("jobs").nth(3).unwrap().unwrap().message;
        let is_remembered = sharedq_group::now_ms() < keyed.put_ms + 3_000 * 86_400_000;
        let is_put = client
            .put_once("jobs", "order-1", PATIENCE, "again", Default::default())
            .unwrap();
        assert!(!is_remembered || (!is_put && counts(&client, "later") == [0, 0, 1]));

        let output = QueueName::terminal(Name::literal("CLERK"));
        eventually("the stored input is processed", || {
            counts(&client, output) == [1, 0, 0]
        });
        assert_eq!(group.run("send --lterm CLERK").ok(), "waiting\n");
        assert_eq!(group.run("send --lterm DESK").ok(), "answered before\n");
        group.verify();
    }
}

/// The killed home and the backup have the same messages, apart from those on `jobs`.
fn assert_is_whole(group: &Group, jobs: &[&str]) {
    group.up();
    let client = group.client();
    assert_eq!(contents(&client, "jobs"), jobs);
    assert!(contents(&client, "large") == [numbered(0..9000)]);
    assert_eq!(contents(&client, "later"), ["delayed"]);
    assert_eq!(
        contents(&client, queue("failing").on_shelf(Shelf::Suspended)),
        ["poison"]
    );
    // A worker had this message locked.
    assert_eq!(group.run("get held --wait 10").ok(), "running\n");

    let put_ms = client
        .browse("jobs")
        .next()
        .unwrap()
        .unwrap()
        .message
        .put_ms;
    if sharedq_group::now_ms() < put_ms + 2_999 * 86_400_000 {
        assert_eq!(counts(&client, "later"), [0, 0, 1]);
        for key in ["first", "second"] {
            assert_eq!(
                client.put_once("jobs", key, PATIENCE, "", Default::default()),
                Ok(false)
            );
        }
    }
    group.verify();
}

#[test]
fn a_home_in_format_1_whose_processes_were_killed_opens_whole() {
    assert_is_whole(&group_from("format-1-killed"), &["after", "last"]);
}

#[test]
fn a_backup_in_format_1_is_restored_whole() {
    let group = Group::new("");
    copy(&group, "format-1-backup", &group.file("saved"));
    group.run("restore saved").ok();
    assert_is_whole(&group, &["after"]);
}

/// The group had `memory` durability, and its facility was stopped before the puts.
fn assert_segment_is_saved(stored: &str) {
    let group = group_from(stored);
    let store = cf_emulator::Store::open(&group.home).unwrap();
    let folder = group.segments.path().join(store.segment_folder_name());
    sharedq::Home::make_folder(&folder).unwrap();
    copy(&group, &format!("{stored}/segment"), &folder.join("msgq"));
    std::os::unix::fs::symlink(folder.join("msgq"), group.stored("segment")).unwrap();
    group.up();
    let client = group.client();
    assert_eq!(contents(&client, "jobs"), ["flushed", "unflushed"]);
    assert!(contents(&client, "volatile") == ["short".into(), numbered(0..300), numbered(0..9000)]);
    group.verify();
}

#[test]
fn the_unflushed_and_nonrecoverable_messages_in_a_segment_of_layout_4_are_kept() {
    assert_segment_is_saved("layout-4");
}

#[test]
fn the_unflushed_and_nonrecoverable_messages_in_a_segment_of_layout_5_are_kept() {
    assert_segment_is_saved("layout-5");
}

#[test]
fn a_home_in_format_1_gets_format_2_only_when_it_first_spills() {
    let group = group_from("format-1-killed");
    group.configure("[structure.msgq]\nmemory_budget = '1MiB'\n");
    let format = || std::fs::read_to_string(group.stored("format")).unwrap();
    group.up();
    assert!(format().contains("format 1"));
    group.feed("put deep", numbered(0..30_000)).ok();
    eventually("it has spilled", || {
        group.client().spill_status().unwrap().messages != 0
    });
    assert!(format().contains("format 2"));
    group.crash();
    assert_is_whole(&group, &["after", "last"]);
    assert!(group.run("get deep --all").ok() == numbered(0..30_000));
}
