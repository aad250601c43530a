//! Homes that earlier releases wrote. Every later release must open each of them, whole.
//!
//! Nothing under `tests/stored` is ever changed. A new format gets a new folder and a new test.

use std::path::Path;

use sharedq::{Name, QueueName, Shelf};

use crate::support::*;

fn group_from(stored: &str) -> Group {
    let (group, source) =
        (Group::new(""), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(stored));
    Process::spawn(group.command("cp").arg("-r").arg(source.join("data")).arg(group.home.path()))
        .finish(b"")
        .ok();
    group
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
        assert_eq!((&failed.body[..], failed.deliveries, failed.failures), (&b"poison"[..], 3, 3));

        let keyed = client.browse("jobs").nth(3).unwrap().unwrap().message;
        let is_remembered = cf_emulator::now_ms() < keyed.put_ms + 3_000 * 86_400_000;
        let is_put =
            client.put_once("jobs", "order-1", PATIENCE, "again", Default::default()).unwrap();
        assert!(!is_remembered || (!is_put && counts(&client, "later") == [0, 0, 1]));

        let output = QueueName::terminal(Name::literal("CLERK"));
        eventually("the stored input is processed", || counts(&client, output) == [1, 0, 0]);
        assert_eq!(group.run("send --lterm CLERK").ok(), "waiting\n");
        assert_eq!(group.run("send --lterm DESK").ok(), "answered before\n");
        group.verify();
    }
}
