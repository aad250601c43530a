//! Stored files and shared memory that have been overwritten.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use sharedq::Wait;

use crate::support::*;

fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(bytes, offset as u64)
        .unwrap();
}

/// Changes one byte of the last `text` in a file.
fn spoil(path: &Path, text: &str) {
    overwrite(
        path,
        memchr::memmem::rfind(&fs::read(path).unwrap(), text.as_bytes()).unwrap(),
        b"#",
    );
}

fn with_three_messages() -> Group {
    let group = Group::new(&format!("{SMALL}size = '1MiB'\n{LEAN}")).started();
    ["first", "second", "third"].iter().for_each(|word| {
        drop(
            group
                .run(&format!("put jobs the-{word}-message-of-this-test"))
                .ok(),
        )
    });
    group
}

fn words(group: &Group) -> String {
    group
        .run("get jobs --all")
        .ok()
        .replace("the-", "")
        .replace("-message-of-this-test\n", " ")
}

#[test]
fn damage_in_the_middle_of_the_log_stops_the_start_until_it_is_salvaged() {
    for (word, kept) in [("second", "first third "), ("third", "first second ")] {
        let group = with_three_messages();
        group.run("salvage").fails(1, &["is running"]);
        group.down();
        assert_eq!(group.run("salvage --json").json()["salvaged"], false);
        spoil(&group.log_files()[0], word);
        group.run("verify").fails(1, &["damaged at byte"]);
        for _ in 0..2 {
            group
                .run("up --detach")
                .fails(1, &["damaged at byte", ".log", "sharedq salvage"]);
            assert!(group.members().is_empty());
        }
        let salvaged = group.run("salvage --json").json();
        assert_eq!(
            (&salvaged["messages"], &salvaged["gaps"]),
            (&2.into(), &1.into())
        );
        assert!(
            fs::read_dir(salvaged["originals"].as_str().unwrap())
                .unwrap()
                .next()
                .is_some()
        );
        group.up();
        group.verify();
        assert_eq!(words(&group), kept);
    }
}

#[test]
fn a_torn_tail_is_trimmed_and_reported() {
    let group = with_three_messages();
    let client = group.client();
    group.kill_all();
    client.put("jobs", "the-torn-message-of-this-test").unwrap();
    std::mem::forget(client);
    group.delete_segments();
    spoil(&group.log_files()[0], "torn");
    assert_eq!(group.run("verify --json").json()["torn_tail"], true);
    group.up();
    assert!(group.messages().contains("cut short; it is trimmed"));
    assert_eq!(words(&group), "first second third ");
}

#[test]
fn a_log_that_has_lost_its_end_is_not_taken_for_a_whole_one() {
    let group = with_three_messages();
    group.down();
    let file = &group.log_files()[0];
    let cut = memchr::memmem::find(&fs::read(file).unwrap(), b"third").unwrap();
    overwrite(file, cut, &[0; 4096]);
    group.run("up --detach").fails(1, &["sharedq salvage"]);
    group
        .log_files()
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    group.run("up --detach").fails(1, &["missing the file"]);
    group.run("salvage").ok();
    group.up();
}

#[test]
fn if_the_newest_checkpoint_is_unreadable_the_older_is_used() {
    for is_header in [false, true] {
        let group = with_three_messages();
        group.run("structure checkpoint").ok();
        group.run("get jobs").ok();
        group.run("put jobs the-fourth-message-of-this-test").ok();
        group.run("structure checkpoint").ok();
        group.crash();
        if is_header {
            overwrite(&group.stored("checkpoint-2"), 0, b"####")
        } else {
            spoil(&group.stored("checkpoint-2"), "third")
        }
        group.run("verify").fails(1, &["checkpoint-2", "damaged"]);
        group.up();
        assert!(group.messages().contains("using what is older"));
        assert_eq!(words(&group), "second third fourth ");
        group.run("structure checkpoint").ok();
        group.verify();
    }
}

#[test]
fn a_store_of_another_format_is_refused_with_both_versions() {
    let group = with_three_messages();
    group.down();
    fs::write(
        group.stored("format"),
        "sharedq store, format 99\nsalt 00000000\n",
    )
    .unwrap();
    group
        .run("up --detach")
        .fails(1, &["format 99", "format 1"]);
}

#[test]
fn a_segment_of_another_layout_is_left_aside_and_the_log_is_used() {
    let group = with_three_messages();
    group.kill_all();
    overwrite(&group.segment(), 8, &[99]);
    group.up();
    assert!(
        group
            .messages()
            .contains("layout version 99 and this program has version 6")
    );
    assert_eq!(words(&group), "first second third ");
}

#[test]
fn an_overwritten_message_is_never_delivered_and_verify_notices_it() {
    let group = with_three_messages();
    spoil(&group.segment(), "second");
    group
        .run("verify")
        .fails(1, &["fails its checksum", "being rebuilt"]);
    group.run("status").ok();
    group.verify();
    spoil(&group.segment(), "second");
    assert_eq!(words(&group), "first second third ");
    assert_eq!(
        group
            .messages()
            .matches("is being rebuilt: a message fails its checksum")
            .count(),
        2
    );
}

#[test]
fn an_overwritten_sequence_guard_does_not_make_a_put_look_like_a_repeat() {
    // Where the key, the value and the expiry are in the guard's block.
    const FIELD_OFFSETS: [usize; 3] = [20, 40, 48];
    let group = Group::new(&format!("{SMALL}{LEAN}")).started();
    let client = group.client();
    let mut expected = Vec::new();
    for offset in FIELD_OFFSETS {
        client.put("jobs", "before").unwrap();
        let bytes = fs::read(group.segment()).unwrap();
        let guard = memchr::memmem::rfind(&bytes, b"KRAM").unwrap();
        overwrite(&group.segment(), guard + offset, &1000_u32.to_le_bytes());
        client.put("jobs", "after").unwrap();
        expected.extend(["before", "after"]);
        assert_eq!(contents(&client, "jobs"), expected);
    }
    assert_eq!(
        group
            .messages()
            .matches("a stored value was overwritten")
            .count(),
        FIELD_OFFSETS.len()
    );
}

#[test]
fn rubbish_anywhere_in_the_segment_loses_and_changes_no_message() {
    let group = Group::new(&format!(
        "{SMALL}size = '1MiB'\nstall_limit = '20s'\n{LEAN}"
    ))
    .started();
    let mut random = fastrand::Rng::with_seed(setting("DAMAGE_SEED", 3));
    let bodies: Vec<String> = (0..40)
        .map(|number| format!("{number} {}", "x".repeat(number * 37)))
        .collect();
    let (mut rebuilds, mut epoch) = (0, 0);
    for _ in 0..60 {
        let client = group.client();
        bodies
            .iter()
            .fold(client.batch(), |batch, body| batch.put("jobs", body))
            .commit()
            .unwrap();
        // Words that are in use, since most of a segment is zeros that nothing reads.
        let (segment, bytes) = (group.segment(), fs::read(group.segment()).unwrap());
        // The file stays open, because the first overwrite may already have it replaced.
        let file = fs::File::options().write(true).open(segment).unwrap();
        let start = memchr::memmem::find(&bytes, b"RTNE").unwrap();
        let used: Vec<usize> = (0..1024)
            .chain(start - 1024..start + 8192)
            .step_by(4)
            .filter(|&at| bytes[at..at + 4] != [0; 4])
            .collect();
        for _ in 0..random.usize(1..4) {
            let word = if random.bool() {
                random.u32(..)
            } else {
                random.u32(..50)
            };
            let offset = *random.choice(&used).unwrap();
            println!("writing {word:#x} at {offset}, with the first entry at {start}");
            file.write_all_at(&word.to_le_bytes(), offset as u64)
                .unwrap();
        }
        let mut delivered = Vec::new();
        eventually("every message comes", || {
            while let Some(message) = client.read("jobs", Wait::No).unwrap() {
                let body = String::from_utf8(message.body().to_vec()).unwrap();
                delivered.extend(message.finish().commit().ok().map(|()| body));
            }
            delivered.len() >= bodies.len()
        });
        assert!(delivered == bodies);
        // With a damaged header the structure cannot be opened, until the facility replaces it.
        eventually("it verifies", || {
            let verified = group.run("verify --json");
            verified.status.success() && verified.json()["structure_checked"] == true
        });
        let now = client.status().unwrap().structure.epoch;
        rebuilds += usize::from(std::mem::replace(&mut epoch, now) != now);
        group.extend_deadline();
    }
    assert!(
        rebuilds > 20,
        "only {rebuilds} of the overwrites were noticed"
    );
}
