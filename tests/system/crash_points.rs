//! Killing a real process at every step of every change.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sharedq::{Access, Client};

use crate::support::*;

const CONFIG: &str = "size = '1MiB'\noverflow_size = '4MiB'\n";
const WALKERS: usize = 4;

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                sources(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

pub fn points_in(file: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
    text.lines()
        .zip(1..)
        .filter(|(line, _)| is_wanted(line))
        .map(|(_, number)| format!("{file}:{number}"))
        .collect()
}

/// Every journaled store and every marked step, found in the source itself.
fn all_points() -> BTreeSet<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = ["shm-layout", "cf-emulator", "cqs-agent"]
        .into_iter()
        .flat_map(|name| sources(&root.join(name).join("src")));
    let is_point = |line: &str| line.contains(".set(") || line.ends_with("crash_point();");
    files
        .flat_map(|file| points_in(file.strip_prefix(root).unwrap().to_str().unwrap(), is_point))
        .collect()
}

/// The first line of `file` that has `text`.
pub fn point(file: &str, text: &str) -> String {
    points_in(file, |line| line.contains(text)).remove(0)
}

/// Makes the next process that reaches `point` kill itself or, if `manner` is `stop`, stop.
pub fn arm(group: &Group, point: &str, manner: &str) {
    fs::write(group.file("arming"), format!("{point}\n{manner}")).unwrap();
    fs::rename(group.file("arming"), group.file("armed")).unwrap();
}

/// Checks the queues against what the script's model allows, and then empties them.
fn check(group: &Group, client: &Client, ran: &Ran, when: &str) {
    use std::os::unix::process::ExitStatusExt;
    assert!(
        ran.status.success() || ran.status.signal() == Some(libc::SIGKILL),
        "{when}: {}",
        ran.errors
    );
    let transcript = ran.text();
    let mut states = transcript
        .lines()
        .rev()
        .filter(|line| *line != "done")
        .chain(["", ""]);
    let allowed: Vec<_> = states
        .by_ref()
        .take(if transcript.ends_with("done\n") { 1 } else { 2 })
        .collect();
    // A new client clears up after the dead one first.
    let report = group.client().status().unwrap();
    let queues: Vec<_> = report
        .queues
        .iter()
        .map(|status| status.name)
        .filter(|name| name.kind() == sharedq::QueueKind::Plain)
        .collect();
    let summary = |queue: &sharedq::QueueName| {
        let texts = contents(client, queue).into_iter();
        texts
            .map(|text| {
                format!(
                    "{}:{}/{}",
                    queue.as_str(),
                    text.trim_end_matches('.'),
                    text.len()
                )
            })
            .collect::<Vec<_>>()
    };
    let found = queues
        .iter()
        .flat_map(summary)
        .collect::<Vec<_>>()
        .join(" ");
    assert!(
        allowed.contains(&found.as_str()),
        "{when}: the queues hold {found:?}, and the model allows {allowed:?}"
    );
    let verified = cqs_agent::recovery::verify(&group.home).unwrap();
    assert!(
        verified.problems.is_empty(),
        "{when}: {:?}",
        verified.problems
    );
    queues
        .iter()
        .for_each(|queue| _ = client.purge(queue).unwrap());
    // A rebuild would mend whatever the journal had missed, and so hide it.
    let expected = [
        "the script asks for it",
        "a long change was cut short",
        "that was loading it has died",
    ];
    let messages = group.messages();
    let rebuilds = messages.lines().filter(|line| {
        line.contains("is being rebuilt") && !expected.iter().any(|reason| line.contains(reason))
    });
    assert_eq!(rebuilds.collect::<Vec<_>>(), [""; 0], "{when}");
    group.extend_deadline();
}

fn group(durability: &str) -> Group {
    Group::new(&format!(
        "durability = '{durability}'\n{SMALL}{TIGHT_BUDGET}{CONFIG}{LEAN}"
    ))
    .with_access(Access::Xm)
}

/// Runs the script until some process has died at `point`. Returns false if none does.
fn walk_to(group: &Group, client: &Client, point: &str) -> bool {
    arm(group, point, "");
    for attempt in 0..8 {
        let ran = group.actor(&["script", "long"]).finish(b"");
        check(group, client, &ran, point);
        // Sweeping is done once a second, and memory is given back after a few seconds.
        if holds_within(Duration::from_millis(attempt * 1500), || {
            group.file("fired").exists()
        }) {
            check(
                group,
                client,
                &Ran {
                    bytes: Vec::new(),
                    ..ran
                },
                point,
            );
            return fs::remove_file(group.file("fired")).is_ok();
        }
    }
    false
}

#[test]
fn a_process_is_killed_at_every_crash_point_and_the_queues_match_the_model() {
    let points = all_points();
    let remaining = std::sync::Mutex::new(points.iter());
    let missed: Vec<&String> = std::thread::scope(|scope| {
        let walk = || {
            let group = group("disk")
                .with_variable("SHAREDQ_CRASH_POINTS")
                .started();
            let client = group.client();
            std::iter::from_fn(|| remaining.lock().unwrap().next())
                .filter(|point| !walk_to(&group, &client, point))
                .collect::<Vec<_>>()
        };
        [(); WALKERS]
            .map(|()| scope.spawn(walk))
            .into_iter()
            .flat_map(|walker| walker.join().unwrap())
            .collect()
    });
    println!(
        "{} of {} crash points were hit",
        points.len() - missed.len(),
        points.len()
    );
    assert!(
        points.len() > 80 && missed.is_empty(),
        "never reached: {missed:#?}"
    );
}

#[test]
fn a_client_is_killed_after_each_of_its_stores_in_turn() {
    let group = group("memory").started();
    let client = group.client();
    let mut kills = 0;
    loop {
        let mut script = group.actor_command(&["script", "short"]);
        let ran =
            Process::spawn(script.env("SHAREDQ_CRASH_AFTER", (kills + 1).to_string())).finish(b"");
        check(
            &group,
            &client,
            &ran,
            &format!("killed after {kills} steps"),
        );
        if ran.status.success() {
            break;
        }
        kills += 1;
    }
    println!("a client was killed at {kills} successive steps");
    assert!(kills > 400);
}

#[test]
fn a_repair_that_is_killed_is_made_again() {
    let group = group("memory")
        .with_variable("SHAREDQ_CRASH_POINTS")
        .started();
    let (client, mut repairs_killed) = (group.client(), 0);
    let in_undo = points_in("shm-layout/src/journal.rs", |line| {
        line.ends_with("crash_point();")
    })
    .pop()
    .unwrap();
    for steps in (20..200).step_by(9) {
        arm(&group, &in_undo, "");
        let ran = Process::spawn(
            group
                .actor_command(&["script", "short"])
                .env("SHAREDQ_CRASH_AFTER", steps.to_string()),
        )
        .finish(b"");
        // It finds the dead holder, unless one of the group's own processes is quicker.
        group.run("status");
        repairs_killed += usize::from(fs::remove_file(group.file("fired")).is_ok());
        let _ = fs::remove_file(group.file("armed"));
        check(
            &group,
            &client,
            &ran,
            &format!("killed after {steps} steps"),
        );
    }
    assert!(
        repairs_killed > 10,
        "only {repairs_killed} repairs were killed"
    );
}
