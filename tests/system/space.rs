//! Full structures, full disks, overflow and rebuilds.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use sharedq::{Client, Error, Overflow, PutOptions, Wait};
use sharedq_group::members::Role;

use crate::support::*;

/// Puts numbered messages until one is refused. Returns how many went in, and the refusal.
fn fill(client: &Client, queue: &str, len: usize) -> (usize, String) {
    fill_with(client, queue, len, PutOptions::default())
}

fn fill_with(client: &Client, queue: &str, len: usize, options: PutOptions) -> (usize, String) {
    let refused = (0..).find_map(|number| {
        Some((
            number,
            client
                .put_with(queue, format!("{number:0len$}"), options)
                .err()?,
        ))
    });
    match refused.unwrap() {
        (count, Error::Full(text)) => (count, text),
        (_, other) => panic!("{other}"),
    }
}

fn drain(client: &Client, queue: &str, numbers: std::ops::Range<usize>) {
    for number in numbers {
        let message = client.read(queue, Wait::No).unwrap().unwrap();
        assert_eq!(
            std::str::from_utf8(message.body()).unwrap().parse(),
            Ok(number)
        );
        message.finish().commit().unwrap();
    }
}

fn overflow_of(client: &Client, queue: &str) -> Option<Overflow> {
    client.status_of(queue).unwrap().queues.first()?.overflow
}

fn sized(settings: &str) -> String {
    format!(
        "durability = 'memory'\n[structure.msgq]\ninitial_size = '256KiB'\nsize = '1MiB'\n{settings}\n{LEAN}"
    )
}

#[test]
fn a_full_structure_refuses_puts_and_can_still_be_drained_through_a_pipeline() {
    on_both_paths(&sized("overflow_threshold = 100"), |group| {
        let ran = group
            .feed("put jobs --echo", numbered(0..5000))
            .fails(1, &["structure MSGQ is full", "raise `size`"]);
        let count = ran.text().lines().count();
        assert!(count > 1400 && ran.errors.contains(&format!("after {count} lines")));
        group.run("send ECHO text").fails(1, &["DFS070", "is full"]);
        let client = group.client();
        assert!(matches!(
            client.put("other", vec![0; 100_000]),
            Err(Error::Full(_))
        ));
        while let Some(job) = client.read("jobs", Wait::No).unwrap() {
            let body = job.body().to_vec();
            job.finish().put("done", body).commit().unwrap();
        }
        assert_eq!(group.run("get done --all").ok(), numbered(0..count));
        client.put("other", vec![0; 700_000]).unwrap();
    });
}

#[test]
fn without_an_overflow_structure_a_runaway_queue_is_refused_and_the_others_go_on() {
    on_both_paths(&sized(""), |group| {
        let client = group.client();
        let (count, refusal) = fill(&client, "runaway", 100);
        assert_eq!(
            count,
            (1 << 20) / 644 * 70 / 100 + 1,
            "it stops at the threshold"
        );
        assert!(
            refusal.contains("queue \"runaway\"")
                && overflow_of(&client, "runaway") == Some(Overflow::Restricted)
        );
        assert!(fill(&client, "second", 100).1.contains("queue \"second\""));
        client.put("small", "still works").unwrap();
        drain(&client, "runaway", 0..count / 2);
        client.put("runaway", "room again").unwrap();
    });
}

#[test]
fn the_largest_queues_overflow_with_their_order_and_locks_and_return_when_empty() {
    on_both_paths(
        &sized("overflow_size = '2MiB'\noverflow_threshold = 50"),
        |group| {
            let client = group.client();
            // The threshold is 814 units. It takes the two largest of these to free a fifth of
            // that.
            let sizes = [
                ("a", 120),
                ("b", 110),
                ("c", 100),
                ("d", 100),
                ("e", 100),
                ("f", 100),
                ("g", 100),
                ("h", 84),
            ];
            sizes.iter().for_each(|&(queue, count)| {
                drop(group.feed(&format!("put {queue}"), numbered(0..count)).ok())
            });
            let first = client.read("a", Wait::No).unwrap().unwrap();
            assert_eq!(overflow_of(&client, "a"), None);
            client.put("h", "84").unwrap();
            let moved: Vec<_> = sizes
                .iter()
                .map(|&(queue, _)| queue)
                .filter(|queue| overflow_of(&client, queue) == Some(Overflow::Moved))
                .collect();
            assert_eq!(moved, ["a", "b"]);
            assert_eq!(client.status().unwrap().structure.overflow_used, 230 * 644);

            let (count, refusal) = fill(&client, "b", 100);
            assert!(
                count > 3000
                    && refusal.contains("overflow structure")
                    && refusal.contains("`overflow_size`")
            );
            client.put("c", "the primary still works").unwrap();
            first.finish().commit().unwrap();
            drain(&client, "a", 1..120);
            client.put("a", "back in the primary").unwrap();
            assert_eq!(overflow_of(&client, "a"), None);
        },
    );
}

#[test]
fn one_round_of_overflow_moves_at_most_512_queues() {
    let group = Group::new(
        &sized("overflow_size = '4MiB'\noverflow_threshold = 50").replace("'1MiB'", "'4MiB'"),
    )
    .started();
    let client = group.client();
    (0..=(4 << 20) / 644 / 2).for_each(|number| client.put(format!("q{number}"), "").unwrap());
    assert_eq!(
        client
            .status()
            .unwrap()
            .queues
            .iter()
            .filter(|queue| queue.overflow.is_some())
            .count(),
        512
    );
}

#[test]
fn a_small_tmpfs_gives_clear_errors_and_never_a_bus_error() {
    let Some(options) = namespaces("--mount") else {
        return;
    };
    let group = Group::new(LEAN);
    let up_on = |size: &str| {
        let script = format!(
            "mount -t tmpfs -o size={size} none \"$SHAREDQ_SHM\" && exec \"$0\" up --detach"
        );
        Process::spawn(group.command("unshare").args(&options).args([
            "sh",
            "-c",
            &script,
            env!("CARGO_BIN_EXE_sharedq"),
        ]))
        .finish(b"")
    };
    up_on("8m").fails(
        1,
        &[
            "cannot allocate structure MSGQ: it needs 1",
            "has 8.0 MiB free",
            "--shm-size",
        ],
    );
    up_on("64m").ok();
    let client = group.client();
    // Any other message would be spilled to disk long before the memory was full.
    let unspillable = PutOptions::default().nonrecoverable();
    let (count, refusal) = fill_with(&client, "jobs", 30_000, unspillable);
    assert!(
        count > 800 && refusal.contains("--shm-size"),
        "{count}: {refusal}"
    );
    let others = (0..)
        .take_while(|number| client.put(format!("other{number}"), [0; 30_000]).is_ok())
        .count();
    assert!(others > 100);
    drain(&client, "jobs", 0..count);
    client.put("jobs", "room again").unwrap();
}

#[test]
fn on_a_full_disk_puts_are_refused_while_restart_drain_and_checkpoint_work() {
    let group = Group::new(&format!("{SMALL}{LEAN}")).with_variable("SHAREDQ_DISK_FAULTS");
    fs::write(
        group.file("quota"),
        format!("{} {}", 10 << 20, group.home.data().display()),
    )
    .unwrap();
    group.up();
    let client = group.client();
    for _ in 0..2 {
        eventually("there is room", || client.put("probe", [0; 20_000]).is_ok());
        let (count, refusal) = fill(&client, "jobs", 20_000);
        assert!(
            count > 50 && refusal.contains("No space left on device"),
            "{count}: {refusal}"
        );
        for _ in 0..3 {
            group.crash();
            group.up();
        }
        drain(&client, "jobs", 0..count);
        // The log is kept back to the older of two checkpoints.
        client.checkpoint().unwrap();
        client.checkpoint().unwrap();
    }
    group.verify();
}

#[test]
fn the_log_is_offloaded_early_at_its_high_threshold_down_to_its_low_one() {
    let config =
        format!("durability = 'memory'\n{SMALL}high_offload = 30\nlow_offload = 10\n{LEAN}");
    let group = Group::new(&config).started();
    let client = group.client();
    let unflushed = || client.status().unwrap().structure.log_unflushed;
    // The timed offload leaves nothing, so only an early one can leave just under a tenth.
    eventually("an early offload is seen", || {
        eventually("the buffer is empty", || unflushed() == 0);
        while unflushed() < 314_572 - 5200 {
            client.put("jobs", [0; 5000]).unwrap();
        }
        client.put("jobs", [0; 5200]).unwrap();
        eventually("something is offloaded", || unflushed() < 300_000);
        (99_000..=104_857).contains(&unflushed())
    });
    eventually("the timed offload takes the rest", || unflushed() == 0);
}

#[test]
fn under_load_the_structure_moves_changes_its_size_and_survives_its_facility() {
    let facilities =
        "[[facility]]\nname = 'CF01'\n[[facility]]\nname = 'CF02'\n[[facility]]\nname = 'CF03'\n";
    on_both_paths(
        &format!("{facilities}[structure.msgq]\npreference = ['CF03', 'CF01']\n{LEAN}"),
        |group| {
            let (observer, is_done) = (group.client(), AtomicBool::new(false));
            let place = || {
                observer
                    .status()
                    .map(|report| (report.structure.facility, report.structure.size >> 20))
                    .unwrap()
            };
            std::thread::scope(|scope| {
                let load = scope.spawn(|| {
                    let client = group.client();
                    for number in (0..)
                        .step_by(2)
                        .take_while(|_| !is_done.load(Ordering::Relaxed))
                    {
                        client
                            .batch()
                            .put("load", number.to_string())
                            .put("load", (number + 1).to_string())
                            .commit()
                            .unwrap();
                        let message = client.read("load", Wait::No).unwrap().unwrap();
                        assert_eq!(message.body(), (number / 2).to_string().as_bytes());
                        if message.finish().commit().is_err() {
                            drain(&client, "load", number / 2..number / 2 + 1);
                        }
                    }
                });
                let steps = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                    assert_eq!(place(), ("CF03".into(), 4095));
                    group.run("structure rebuild --other --size 65MiB").ok();
                    assert_eq!(place(), ("CF01".into(), 64));
                    group.run("structure rebuild").ok();
                    assert_eq!(place(), ("CF03".into(), 64));
                    group.kill(Role::Supervisor);
                    group.signal(&group.member(Role::Facility, "CF03"), Signal::KILL);
                    group.delete_segments();
                    eventually("the standby takes over", || place().0 == "CF01");
                    group
                        .run("structure rebuild --other")
                        .fails(2, &["no facility of the preference list"]);
                }));
                is_done.store(true, Ordering::Relaxed);
                steps.and(load.join()).unwrap();
            });
        },
    );
}

#[test]
fn a_facility_makes_its_segments_in_its_own_folder() {
    let group = Group::new(&format!(
        "[[facility]]\nname = 'CF01'\nfolder = '../memory'\n{LEAN}"
    ))
    .started();
    assert!(
        group
            .segment()
            .canonicalize()
            .unwrap()
            .starts_with(group.file("memory").canonicalize().unwrap())
    );
    group.down();
    assert!(fs::read_dir(group.file("memory")).unwrap().next().is_none());
}

#[test]
fn a_size_below_what_is_stored_locks_up_no_message() {
    let group = Group::new(LEAN).started();
    group.feed("put jobs", numbered(0..20_000)).ok();
    group.run("structure rebuild --size 256KiB").ok();
    group.run("put jobs more").fails(1, &["is full"]);
    assert_eq!(group.run("get jobs --all").ok(), numbered(0..20_000));
    group.run("put jobs more").ok();
}
