//! Backlogs that are larger than the memory budget, and so are spilled to disk.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::Signal;
use sharedq::{Client, Error, FullResource, MessageState, PutOptions, Wait};
use sharedq_group::members::Role;

use crate::support::*;

const BUDGET_BYTES: u64 = 1 << 20;

/// So many messages are about ten times the budget.
const DEEP: usize = 30_000;

fn config(settings: &str) -> String {
    format!("durability = 'memory'\n{SMALL}memory_budget = {BUDGET_BYTES}\n{settings}\n{LEAN}")
}

fn body(number: usize) -> String {
    format!("{number:0256}")
}

fn try_fill(client: &Client, queue: &str, numbers: Range<usize>) -> Result<(), Error> {
    let numbers: Vec<usize> = numbers.collect();
    for some in numbers.chunks(100) {
        some.iter()
            .fold(client.batch(), |batch, &number| {
                batch.put(queue, body(number))
            })
            .commit()?;
    }
    Ok(())
}

fn fill(client: &Client, queue: &str, numbers: Range<usize>) {
    try_fill(client, queue, numbers).unwrap();
}

/// Consumes exactly these messages, in this order.
fn drain(client: &Client, queue: &str, numbers: impl IntoIterator<Item = usize>) {
    let numbers: Vec<usize> = numbers.into_iter().collect();
    for some in numbers.chunks(700) {
        let messages = client.read_many(queue, some.len(), Wait::No).unwrap();
        let found: Vec<usize> = messages
            .iter()
            .map(|message| number_in(message.body()))
            .collect();
        assert_eq!(found, some);
        messages
            .into_iter()
            .fold(client.batch(), |batch, message| batch.finish(message))
            .commit()
            .unwrap();
    }
}

fn number_in(body: &[u8]) -> usize {
    std::str::from_utf8(body).unwrap().parse().unwrap()
}

fn browsed_numbers(client: &Client, queue: &str) -> Vec<usize> {
    client
        .browse(queue)
        .map(|each| number_in(&each.unwrap().message.body))
        .collect()
}

fn spilled(client: &Client) -> usize {
    client.spill_status().unwrap().messages as usize
}

fn spill_files(group: &Group) -> Vec<PathBuf> {
    let entries = fs::read_dir(group.stored("spill")).unwrap();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

fn group_with_backlog(settings: &str) -> Group {
    let group = Group::new(&config(settings)).started();
    fill(&group.client(), "deep", 0..DEEP);
    group
}

/// Returns `None` if the test may not mount a file system.
fn group_with_shared_memory_of(size: &str) -> Option<Group> {
    let options = namespaces("--mount")?;
    let group = Group::new(&format!("durability = 'memory'\n{LEAN}"));
    let script =
        format!("mount -t tmpfs -o size={size} none \"$SHAREDQ_SHM\" && exec \"$0\" up --detach");
    let mut up = group.command("unshare");
    up.args(&options)
        .args(["sh", "-c", &script, env!("CARGO_BIN_EXE_sharedq")]);
    Process::spawn(&mut up).finish(b"").ok();
    Some(group)
}

#[test]
fn a_deep_backlog_stays_within_the_budget_keeps_its_order_and_leaves_the_disk_when_drained() {
    on_both_paths(&config(""), |group| {
        let client = group.client();
        for start in (0..DEEP).step_by(1000) {
            fill(&client, "deep", start..start + 1000);
            let reserved = client.status().unwrap().structure.reserved;
            assert!(
                reserved < 3 * BUDGET_BYTES,
                "{reserved} bytes after {start} messages"
            );
        }
        assert!(spilled(&client) > DEEP * 9 / 10);
        assert_eq!(counts(&client, "deep"), [DEEP as u32, 0, 0]);
        assert!(group.run("status").ok().contains("on disk alone"));
        assert!(
            group.run("status --json").json()["structures"][0]["spilled_bytes"].as_u64()
                > Some(8 << 20)
        );
        assert_eq!(group.run("verify --json").json()["messages"], DEEP);

        drain(&client, "deep", 0..DEEP / 2);
        fill(&client, "deep", DEEP..DEEP + 5000);
        for number in DEEP / 2..DEEP / 2 + 2000 {
            let message = client
                .read_any(&["idle", "deep"], Wait::No)
                .unwrap()
                .unwrap();
            assert_eq!(number_in(message.body()), number);
            message.finish().commit().unwrap();
        }
        group.verify();
        drain(&client, "deep", DEEP / 2 + 2000..DEEP + 5000);
        assert!(client.read("deep", Wait::No).unwrap().is_none());
        eventually("the spill files are deleted", || {
            spill_files(group).is_empty()
        });
    });
}

#[test]
fn a_restart_loads_only_what_was_in_memory_from_either_checkpoint() {
    let group = group_with_backlog("");
    let client = group.client();
    for round in 0..4 {
        let start = round * 5000;
        drain(&client, "deep", start..start + 2500);
        client.checkpoint().unwrap();
        drain(&client, "deep", start + 2500..start + 5000);
        group.down();
        if let Some(lost) = ["checkpoint-1", "checkpoint-2"].get(round) {
            fs::write(group.stored(lost), "damaged").unwrap();
        }
        group.up();
        assert!(spilled(&client) > DEEP - start - 5000 - 3000);
        client.checkpoint().unwrap();
        group.verify();
    }
    drain(&client, "deep", 20_000..DEEP);
}

#[test]
fn locked_nonrecoverable_and_delayed_messages_keep_their_places_among_the_spilled() {
    on_both_paths(&config(""), |group| {
        let client = group.client();
        fill(&client, "deep", 0..1200);
        // Every other message stays locked while its neighbours are spilled.
        let mut locked = client.read_many("deep", 1000, Wait::No).unwrap();
        locked.retain(|message| number_in(message.body()).is_multiple_of(2));
        for start in (1200..12_000).step_by(100) {
            let volatile = PutOptions::default().nonrecoverable();
            client.put_with("deep", body(start), volatile).unwrap();
            fill(&client, "deep", start + 1..start + 100);
        }
        let delayed = PutOptions::default().delay(Duration::from_secs(3600));
        client.put_with("deep", body(12_000), delayed).unwrap();
        fill(&client, "deep", 12_001..20_000);
        assert!(spilled(&client) > 17_000);

        let browsed: Vec<_> = client.browse("deep").map(Result::unwrap).collect();
        assert!(
            browsed
                .iter()
                .map(|each| number_in(&each.message.body))
                .eq(0..20_000)
        );
        assert_eq!(browsed[998].state, MessageState::Locked);
        assert!(matches!(browsed[12_000].state, MessageState::Delayed(_)));
        let secret = body(1300);
        let has_secret = |file| {
            memchr::memmem::find(&fs::read(file).unwrap_or_default(), secret.as_bytes()).is_some()
        };
        assert!(!spill_files(group).into_iter().any(has_secret));

        group.run("structure rebuild").ok();
        drop(locked);
        group.verify();
        drain(
            &client,
            "deep",
            (0..20_000).filter(|&number| number != 12_000),
        );
    });
}

#[test]
fn a_browse_misses_no_message_that_is_spilled_under_it() {
    let group = Group::new(&config("")).started();
    let reader = group.client();
    let writer = group.client();
    fill(&writer, "deep", 0..1500);
    let mut browse = reader
        .browse("deep")
        .map(|each| number_in(&each.unwrap().message.body));
    assert!(browse.by_ref().take(100).eq(0..100));
    fill(&writer, "deep", 1500..DEEP);
    assert!(browse.eq(100..DEEP));
}

#[test]
fn spilled_messages_are_deleted_by_id_moved_and_purged() {
    on_both_paths(&config(""), |group| {
        let client = group.client();
        fill(&client, "deep", 0..DEEP);
        let ids: Vec<u64> = client
            .browse("deep")
            .map(|each| each.unwrap().message.id)
            .collect();
        let deleted = [0, 9000, 9001, 17_000, DEEP - 1];
        let moved = [25_000, 5, 12_000];
        assert_eq!(
            client.delete("deep", &deleted.map(|index| ids[index])),
            Ok(5)
        );
        assert_eq!(client.delete("deep", &[ids[9000], 1]), Ok(0));
        assert_eq!(
            client.transfer("deep", "few", Some(&moved.map(|index| ids[index]))),
            Ok(3)
        );
        assert!(spilled(&client) > DEEP * 8 / 10);
        group.verify();
        drain(&client, "few", [5, 12_000, 25_000]);

        let rest =
            || (0..DEEP).filter(|number| !deleted.contains(number) && !moved.contains(number));
        assert_eq!(client.transfer("deep", "other", None), Ok(DEEP as u64 - 8));
        assert!(client.status().unwrap().structure.reserved < 3 * BUDGET_BYTES);
        group.run("structure rebuild").ok();
        assert!(browsed_numbers(&client, "other").into_iter().eq(rest()));

        assert_eq!(client.purge("other"), Ok(DEEP as u64 - 8));
        fill(&client, "other", 0..5000);
        group.run("structure rebuild").ok();
        drain(&client, "other", 0..5000);
        assert_eq!(client.status().unwrap().queues, []);
    });
}

#[test]
fn long_messages_are_spilled_and_come_back_whole() {
    on_both_paths(&config(""), |group| {
        let client = group.client();
        let lengths = [40_000, 10, 700_000, 3_000_000, 32_768, 32_769, 100_000];
        let bodies: Vec<Vec<u8>> = (0..21_u8)
            .map(|index| vec![index; lengths[index as usize % 7]])
            .collect();
        for body in &bodies {
            client.put("deep", body).unwrap();
        }
        eventually("most are spilled", || spilled(&client) >= 15);
        for (index, body) in bodies.iter().enumerate() {
            let message = client.read("deep", Wait::No).unwrap().unwrap();
            assert!(message.body() == body, "message {index}");
            message.finish().commit().unwrap();
            if index % 8 == 2 {
                group.verify();
                group.run("structure rebuild").ok();
            }
        }
    });
}

#[test]
fn many_queues_share_the_budget() {
    let group = Group::new(&config("").replace(&BUDGET_BYTES.to_string(), "'2MiB'")).started();
    let client = group.client();
    for start in [0, 200] {
        for queue in 0..100 {
            fill(&client, &format!("q{queue}"), start..start + 200);
        }
    }
    assert!(client.status().unwrap().structure.reserved < 6 << 20);
    group.verify();
    for queue in 0..100 {
        drain(&client, &format!("q{queue}"), 0..400);
    }
}

#[test]
fn messages_that_cannot_be_spilled_pass_the_budget_and_hold_nobody_up() {
    let group = Group::new(&config("stall_limit = '1h'"))
        .with_variable("SHAREDQ_CLOCK_FAULTS")
        .started();
    let client = group.client();
    let delayed = PutOptions::default().delay(Duration::from_secs(3600));
    for number in 0..10_000 {
        client.put_with("later", body(number), delayed).unwrap();
        client
            .put_with(
                "volatile",
                body(number),
                PutOptions::default().nonrecoverable(),
            )
            .unwrap();
    }
    assert_eq!(spilled(&client), 0);
    fill(&client, "deep", 0..DEEP);
    assert!(spilled(&client) > DEEP * 8 / 10);
    drain(&client, "deep", 0..DEEP);

    fs::write(group.file("clock"), "7200000").unwrap();
    eventually(
        "the delayed messages are spilled once they are ready",
        || spilled(&client) > 7000,
    );
    drain(&client, "later", 0..10_000);
}

#[test]
fn a_size_that_is_set_limits_memory_and_disk_together() {
    let group = Group::new(&config("size = '16MiB'")).started();
    let client = group.client();
    let count = (0..)
        .take_while(|&number| client.put("deep", body(number)).is_ok())
        .count();
    assert_eq!(count, (16 << 20) / 644 * 70 / 100 + 1);
    assert!(spilled(&client) > count * 8 / 10);
    group.run("structure rebuild").ok();
    let refusal = client.put("deep", "more").unwrap_err();
    assert_eq!(refusal.full_resource(), Some(FullResource::Queue));
    drain(&client, "deep", 0..count);
    client.put("deep", "more").unwrap();
}

#[test]
fn the_default_budget_fits_a_small_shared_memory_folder() {
    let Some(group) = group_with_shared_memory_of("20m") else {
        return;
    };
    let client = group.client();
    fill(&client, "deep", 0..120_000);
    // Messages this short are charged five times the memory that they take.
    assert!(
        group
            .feed("put short", numbered(0..200_000))
            .status
            .success()
    );
    drain(&client, "deep", 0..120_000);
    assert!(group.run("get short --all").ok() == numbered(0..200_000));
}

#[test]
fn a_long_spilled_message_is_read_though_the_messages_behind_it_fill_the_memory() {
    let Some(group) = group_with_shared_memory_of("48m") else {
        return;
    };
    let client = group.client();
    let long = vec![7; 6 << 20];
    for _ in 0..5 {
        client.put("deep", &long).unwrap();
    }
    eventually("a long message is spilled", || spilled(&client) > 0);
    let volatile = PutOptions::default().nonrecoverable();
    let filler = vec![1; 100_000];
    // Each queue is refused at its share of the memory, so it takes many to fill the memory.
    for queue in 0..100 {
        while client
            .put_with(format!("filler{queue}"), &filler, volatile)
            .is_ok()
        {}
    }
    let first = client.read("deep", Wait::No).unwrap().unwrap();
    // The first message was never spilled, and stays in memory while it is locked.
    for _ in 1..5 {
        let message = client.read("deep", Wait::No).unwrap().unwrap();
        assert!(message.body() == long);
        message.finish().commit().unwrap();
    }
    assert!(first.body() == long);
}

#[test]
fn a_queue_of_many_nonrecoverable_messages_is_spilled_once_it_gets_a_few_long_ones() {
    let group = Group::new(&config("")).started();
    let client = group.client();
    for number in 0..5000 {
        let volatile = PutOptions::default().nonrecoverable();
        client.put_with("mixed", body(number), volatile).unwrap();
    }
    for _ in 0..100 {
        client.put("mixed", vec![1; 200_000]).unwrap();
    }
    assert!(spilled(&client) > 70);
}

#[test]
fn with_a_full_disk_and_no_queue_server_a_read_of_spilled_messages_fails_and_does_not_hang() {
    let group = Group::new(&config("stall_limit = '400ms'"))
        .with_variable("SHAREDQ_DISK_FAULTS")
        .started();
    let client = group.client();
    // The log has room to consume only a part of so many.
    let count = 5 * DEEP;
    fill(&client, "deep", 0..count);
    group.kill(Role::Supervisor);
    group.signal(&group.member(Role::QueueServer, "CQSA"), Signal::KILL);
    let quota = format!("0 {}", group.home.data().display());
    fs::write(group.file("quota"), quota).unwrap();
    let mut consumed = 0;
    let refusal = loop {
        match client.read("deep", Wait::No) {
            Ok(message) => message.unwrap().finish().commit().unwrap(),
            Err(error) => break error,
        };
        consumed += 1;
    };
    assert_eq!(refusal.full_resource(), Some(FullResource::Disk));
    fs::remove_file(group.file("quota")).unwrap();
    group.kill_all();
    group.up();
    drain(&client, "deep", consumed..count);
}

#[test]
fn on_a_full_disk_a_spilled_queue_refuses_puts_and_is_drained_through_restarts() {
    let group = Group::new(&config("")).with_variable("SHAREDQ_DISK_FAULTS");
    fs::write(
        group.file("quota"),
        format!("{} {}", 24 << 20, group.home.data().display()),
    )
    .unwrap();
    group.up();
    let client = group.client();
    for _ in 0..2 {
        eventually("there is room", || {
            spill_files(&group).is_empty() && client.put("probe", "").is_ok()
        });
        let mut count = 0;
        let refusal = loop {
            match try_fill(&client, "deep", count..count + 100) {
                Ok(()) => count += 100,
                Err(error) => break error,
            }
        };
        assert_eq!(
            refusal.full_resource(),
            Some(FullResource::Disk),
            "{refusal}"
        );
        // The log has room to consume only some 6,500 of the spilled messages.
        assert!(spilled(&client) > 15_000, "{count}: {refusal}");
        for numbers in [0..1000, 1000..count / 2, count / 2..count] {
            group.down();
            group.up();
            for number in numbers {
                drain(&client, "deep", [number]);
            }
        }
    }
    group.verify();
}

#[test]
fn readers_and_producers_go_on_while_the_queue_server_is_dead() {
    let group = group_with_backlog("stall_limit = '400ms'");
    let client = group.client();
    group.kill(Role::Supervisor);
    group.signal(&group.member(Role::QueueServer, "CQSA"), Signal::KILL);
    drain(&client, "deep", 0..10_000);
    fill(&client, "deep", DEEP..DEEP + 6000);
    assert!(client.spill_status().unwrap().budget_used > 2 * BUDGET_BYTES);
    group.kill_all();
    group.up();
    eventually("the budget holds again", || {
        client.spill_status().unwrap().budget_used < BUDGET_BYTES
    });
    drain(&client, "deep", 10_000..DEEP + 6000);
}

#[test]
fn a_backup_has_the_spilled_messages_that_were_still_queued() {
    let old = group_with_backlog("");
    drain(&old.client(), "deep", 0..10_123);
    assert_eq!(
        old.run("backup copy --json").json()["messages"],
        DEEP - 10_123
    );
    let new = Group::new(&config(""));
    new.run(&format!("restore {}", old.file("copy").display()))
        .ok();
    new.up();
    new.verify();
    drain(&new.client(), "deep", 10_123..DEEP);
}

#[test]
fn a_damaged_or_missing_spill_file_stops_only_its_queue_until_a_salvage() {
    let group = group_with_backlog("");
    let client = group.client();
    let files = spill_files(&group);
    let file = fs::File::options().write(true).open(&files[10]).unwrap();
    file.write_all_at(b"damage", 1000).unwrap();
    fs::remove_file(&files[20]).unwrap();
    group
        .run("verify")
        .fails(1, &["spill file", "sharedq salvage"]);

    let mut consumed = 0;
    let error = loop {
        match client.read("deep", Wait::No) {
            Ok(message) => {
                let message = message.unwrap();
                assert_eq!(number_in(message.body()), consumed);
                message.finish().commit().unwrap();
                consumed += 1;
            }
            Err(error) => break error,
        }
    };
    assert!(
        error.to_string().contains("is damaged at byte 0"),
        "{error}"
    );
    let health = group.run("status --check").fails(1, &[]);
    assert!(health.text().contains("spill file"));
    fill(&client, "other", 0..10);
    drain(&client, "other", 0..10);

    group.down();
    let salvaged = group.run("salvage --json").json();
    assert_eq!(salvaged["gaps"], 2);
    let originals = PathBuf::from(salvaged["originals"].as_str().unwrap());
    for file in spill_files(&group) {
        assert!(originals.join(file.file_name().unwrap()).exists());
    }
    group.up();
    group.verify();
    let kept = browsed_numbers(&client, "deep");
    assert_eq!(salvaged["messages"], kept.len());
    assert!(kept.is_sorted() && kept[0] > consumed && kept.last() == Some(&(DEEP - 1)));
    assert!(kept.len() > DEEP - consumed - 1000);
    drain(&client, "deep", kept);
}

#[test]
fn a_salvage_repeats_no_message_whose_return_from_disk_is_missing_from_the_log() {
    let group = Group::new(&format!(
        "[structure.msgq]\nmemory_budget = {BUDGET_BYTES}\n{LEAN}"
    ))
    .started();
    let client = group.client();
    // With so much in memory, the messages that come back from disk prompt no checkpoint.
    let volatile = PutOptions::default().nonrecoverable();
    client
        .put_with("filler", vec![0; 700_000], volatile)
        .unwrap();
    fill(&client, "deep", 0..5000);
    client.put("marks", "damage from here").unwrap();
    drop(client.read_many("deep", 1000, Wait::No).unwrap());
    client.put("marks", "damage up to here").unwrap();
    fill(&client, "deep", 5000..10_000);
    group.crash();

    let path = &group.log_files()[0];
    let mut log = fs::read(path).unwrap();
    let start = memchr::memmem::find(&log, b"damage from here").unwrap();
    let end = memchr::memmem::find(&log, b"damage up to here").unwrap();
    log[start..end].fill(0xff);
    fs::write(path, log).unwrap();
    assert_eq!(group.run("salvage --json").json()["salvaged"], true);
    group.up();
    group.verify();
    drain(&client, "deep", 0..10_000);
    assert!(client.read("deep", Wait::No).unwrap().is_none());
    client.checkpoint().unwrap();
}

#[test]
fn several_readers_drain_a_growing_backlog_through_kills_and_get_each_message_once() {
    const COUNT: usize = 60_000;
    let group = group_with_backlog("");
    let read_all = || {
        let client = group
            .builder()
            .retry(sharedq::RetryPolicy::IMMEDIATE)
            .connect()
            .unwrap();
        let mut numbers = Vec::new();
        loop {
            let message = client.read("deep", Wait::Forever).unwrap().unwrap();
            let number = number_in(message.body());
            match message.finish().commit() {
                Ok(()) if number >= COUNT => return numbers,
                Ok(()) => numbers.push(number),
                Err(error) => assert!(matches!(error, Error::LockLost { .. }), "{error}"),
            }
        }
    };
    let mut numbers: Vec<usize> = std::thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(read_all));
        let client = group.client();
        for start in (DEEP..COUNT).step_by(5000) {
            fill(&client, "deep", start..start + 5000);
            let role = if start % 10_000 == 0 {
                Role::QueueServer
            } else {
                Role::Facility
            };
            group.kill(role);
        }
        fill(&client, "deep", COUNT..COUNT + 3);
        readers
            .into_iter()
            .flat_map(|reader| reader.join().unwrap())
            .collect()
    });
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..COUNT));
    group.verify();
}
