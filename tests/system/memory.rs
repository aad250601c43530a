//! How much shared memory a group takes, and that it gives memory back.

use std::fs;
use std::os::unix::fs::MetadataExt;

use sharedq::Wait;

use crate::support::*;

const MIB: u64 = 1 << 20;

/// The memory that all of a group's segments have.
pub fn shared_bytes(group: &Group) -> u64 {
    let folders = fs::read_dir(group.segments.path()).unwrap();
    let files = folders.flat_map(|folder| fs::read_dir(folder.unwrap().path()).unwrap());
    files
        .map(|file| file.unwrap().metadata().unwrap().blocks() * 512)
        .sum()
}

#[test]
fn an_empty_group_with_the_default_settings_takes_under_8_mib() {
    let group = Group::new("").started();
    let bytes = shared_bytes(&group);
    assert!(bytes < 8 * MIB, "{bytes}");
}

#[test]
fn a_drained_backlog_gives_its_memory_back_though_its_newest_message_stays() {
    let config = format!("durability = 'memory'\n[structure.msgq]\nmemory_budget = '1GiB'\n{LEAN}");
    let group = Group::new(&config).started();
    let client = group.client();
    // The second round uses the pages that the first gave back.
    for round in 0..2 {
        let bodies = [[round; 256]; 500];
        for _ in 0..200 {
            bodies
                .iter()
                .fold(client.batch(), |batch, body| batch.put("jobs", body))
                .commit()
                .unwrap();
        }
        client.put("other", [round; 256]).unwrap();
        let full_bytes = shared_bytes(&group);
        assert!((38 * MIB..64 * MIB).contains(&full_bytes), "{full_bytes}");
        for _ in 0..200 {
            let messages = client.read_many("jobs", 500, Wait::No).unwrap();
            assert!(
                messages.len() == 500 && messages.iter().all(|message| message.body() == bodies[0])
            );
            messages
                .into_iter()
                .fold(client.batch(), |batch, message| batch.finish(message))
                .commit()
                .unwrap();
        }
        eventually("the memory is given back", || {
            shared_bytes(&group) < 14 * MIB
        });
        group.verify();
    }
    assert_eq!(counts(&client, "other"), [2, 0, 0]);
}

#[test]
fn messages_of_every_size_class_come_back_unchanged() {
    on_both_paths(&format!("durability = 'memory'\n{LEAN}"), |group| {
        let client = group.client();
        let mut random = fastrand::Rng::with_seed(7);
        let mut lengths: Vec<usize> = (0..300).map(|step| step * 59).collect();
        for edge in [16, 4080, 8080, 8176, 16_256, 16_384, 32_768, 49_152, 65_536] {
            lengths.extend([edge - 1, edge, edge + 1]);
        }
        let mut body_of = |len| std::iter::repeat_with(|| random.u8(..)).take(len).collect();
        let bodies: Vec<Vec<u8>> = lengths.into_iter().map(&mut body_of).collect();
        // The later messages of a large batch are staged, however short they are.
        for some in bodies.chunks(100) {
            some.iter()
                .fold(client.batch(), |batch, body| batch.put("jobs", body))
                .commit()
                .unwrap();
        }
        for _ in 0..2 {
            group.verify();
            let stored: Vec<_> = client
                .browse("jobs")
                .map(|each| each.unwrap().message.body)
                .collect();
            assert!(stored == bodies);
            group.run("structure rebuild").ok();
        }
    });
}
