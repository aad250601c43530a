//! Whatever was accepted can be loaded again, with the same memory and however long it takes.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::Signal;
use sharedq::{Client, Error, PutOptions};

use crate::support::*;

/// Calls `put` with 0, 1, 2 and so on until it is refused. Returns how many went in.
fn until_full(mut put: impl FnMut(usize) -> Result<(), Error>) -> usize {
    for number in 0.. {
        match put(number) {
            Ok(()) => {}
            Err(Error::Full(_)) => return number,
            Err(error) => panic!("{error}"),
        }
    }
    unreachable!()
}

fn total(client: &Client) -> usize {
    let queues = client.status().unwrap().queues;
    let plain = queues
        .iter()
        .filter(|queue| queue.name.kind() == sharedq::QueueKind::Plain);
    plain.map(|queue| queue.total() as usize).sum()
}

#[test]
fn a_full_tmpfs_holds_the_same_contents_again_whatever_their_shape() {
    let Some(options) = namespaces("--mount") else {
        return;
    };
    type Shape = fn(&Client, usize) -> Result<(), Error>;
    let shapes: [Shape; 4] = [
        |client, number| client.put(format!("queue{number}"), "one message each"),
        |client, number| {
            // A message that is ready would be spilled to disk, and the memory would never fill.
            let delayed = PutOptions::default().delay(PATIENCE * 100);
            client.put_with(
                "mixed",
                vec![7; if number % 50 == 0 { 33_000 } else { 1 }],
                delayed,
            )
        },
        |client, number| client.put(format!("long{number}"), vec![7; 33_000]),
        |client, number| {
            let key = number.to_string();
            client
                .put_once("keyed", key, PATIENCE * 10, "", PutOptions::default())
                .map(drop)
        },
    ];
    for shape in shapes {
        let config = format!("durability = 'memory'\n{SMALL}overflow_threshold = 100\n{LEAN}");
        let group = Group::new(&config);
        let script = "mount -t tmpfs -o size=16m none \"$SHAREDQ_SHM\" && exec \"$0\" up --detach";
        let mut up = group.command("unshare");
        up.args(&options)
            .args(["sh", "-c", script, env!("CARGO_BIN_EXE_sharedq")]);
        Process::spawn(&mut up).finish(b"").ok();
        // An idle client keeps a part of the old segment.
        let _idle = group.client();
        let client = group.client();
        let count = until_full(|number| shape(&client, number));
        group.run("structure rebuild").ok();
        assert!(count > 100);
        assert_eq!(total(&client), count);
    }
}

#[test]
fn a_load_that_is_slower_than_the_stall_limit_is_not_killed() {
    let config = format!("durability = 'memory'\n[structure.msgq]\nstall_limit = '100ms'\n{LEAN}");
    let group = Group::new(&config)
        .with_variable("SHAREDQ_CRASH_POINTS")
        .started();
    group.run("put jobs job").ok();
    // The loader stops under the latch, as if it were waiting for a slow disk.
    let under_the_latch = "crash_point();";
    let point = crate::crash_points::point("cf-emulator/src/lists/entry.rs", under_the_latch);
    crate::crash_points::arm(&group, &point, "stop");
    let loader = group.member(sharedq_group::members::Role::QueueServer, "CQSA");
    group.structure().give_up("the test asks for it");
    eventually("the loader stops", || group.file("fired").exists());
    let was_killed = || group.messages().contains("has held the latch");
    assert!(!holds_within(Duration::from_millis(700), was_killed));
    group.signal(&loader, Signal::CONT);
    assert_eq!(group.run("get jobs").ok(), "job\n");
}

/// A memory cgroup below the test's own, of version 1. Version 2 lets no process share a cgroup
/// with child cgroups that have limits, so only the unit tests cover that.
struct Cgroup(PathBuf);

impl Cgroup {
    fn with_limit(bytes: u64) -> Option<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
        let own = memberships
            .lines()
            .find_map(|line| Some(line.split_once(":memory:")?.1))?;
        let folder = format!(
            "/sys/fs/cgroup/memory{own}/sharedq-test-{}",
            std::process::id()
        );
        fs::create_dir(&folder).ok()?;
        let cgroup = Self(folder.into());
        fs::write(cgroup.0.join("memory.limit_in_bytes"), bytes.to_string()).ok()?;
        Some(cgroup)
    }

    fn start(&self, group: &Group) {
        let script = "echo $$ > \"$1/cgroup.procs\" && exec \"$0\" up --detach";
        let mut up = group.command("sh");
        up.args(["-c", script, env!("CARGO_BIN_EXE_sharedq")])
            .arg(&self.0);
        Process::spawn(&mut up).finish(b"").ok();
    }

    fn has_killed(&self) -> bool {
        !fs::read_to_string(self.0.join("memory.oom_control"))
            .unwrap()
            .contains("oom_kill 0")
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        holds_within(PATIENCE, || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn under_a_memory_limit_a_backlog_goes_to_disk_or_is_refused_and_no_process_is_killed() {
    let Some(cgroup) = Cgroup::with_limit(160 << 20) else {
        // Not even CI can count on this kind of cgroup.
        return eprintln!("skipped: a test needs a memory cgroup of version 1");
    };
    let config =
        format!("durability = 'memory'\n[structure.msgq]\noverflow_threshold = 100\n{LEAN}");
    let group = Group::new(&config);
    cgroup.start(&group);
    group.feed("put spilled", numbered(0..1_000_000)).ok();
    let accepted = group
        .feed("put jobs --echo --nonrecoverable", numbered(0..400_000))
        .fails(1, &["is full", "cgroup"]);
    assert!(accepted.text().lines().count() > 50_000);
    group.run("structure checkpoint").ok();
    group.down();
    cgroup.start(&group);
    assert!(group.run("get jobs --all").ok() == accepted.text());
    assert!(group.run("get spilled --all").ok() == numbered(0..1_000_000));
    assert!(!cgroup.has_killed());
}
