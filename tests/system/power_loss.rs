//! A seeded workload on the simulated disk, with power lost and calls failed at every I/O.

use std::collections::VecDeque;
use std::fs;

use cqs_agent::recovery::stored_messages;
use sharedq::{Access, Batch, Client, Error, Home, Wait};

use crate::support::disk::{Disk, Step, note_acknowledgement};
use crate::support::*;

/// The messages of the two queues.
type State = [VecDeque<Vec<u8>>; 2];
const QUEUES: [&str; 2] = ["in", "out"];

/// Its client is on the SVC path, so that all I/O is done by processes that trace it.
struct Workload {
    group: Group,
    random: fastrand::Rng,
    /// The state after each number of operations. The last may be in doubt.
    states: Vec<State>,
}

impl Workload {
    fn new(durability: &str) -> Self {
        let group = Group::new(&format!(
            "durability = '{durability}'\n{SMALL}{TIGHT_BUDGET}{LEAN}"
        ))
        .with_access(Access::Svc)
        .with_variable("SHAREDQ_DISK_FAULTS");
        fs::write(group.file("trace"), "").unwrap();
        Self {
            group,
            random: fastrand::Rng::with_seed(11),
            states: vec![State::default()],
        }
    }

    fn operate(&mut self, client: &Client, largest: usize) -> Result<(), Error> {
        self.next_batch(client, largest)?.commit()?;
        note_acknowledgement(self.group.folder.path());
        Ok(())
    }

    /// Makes `count` commits, and only then waits for each.
    fn operate_in_flight(&mut self, client: &Client, count: usize) -> Result<(), Error> {
        let mut commits = Vec::new();
        for _ in 0..count {
            commits.push(self.next_batch(client, 150_000)?.commit_later()?);
        }
        for commit in commits {
            commit.wait()?;
            note_acknowledgement(self.group.folder.path());
        }
        Ok(())
    }

    /// Builds the next operation, and notes the state that its commit will lead to.
    fn next_batch<'c>(&mut self, client: &'c Client, largest: usize) -> Result<Batch<'c>, Error> {
        let mut state = self.states.last().unwrap().clone();
        let mut body = vec![0; self.random.usize(..largest) >> (4 * self.random.u8(..2))];
        self.random.fill(&mut body);
        let mut batch = client.batch();
        let stage = (0..2)
            .rev()
            .find(|&stage| state[stage].len() > 2 && self.random.bool());
        if let Some(stage) = stage {
            let message = client.read(QUEUES[stage], Wait::No)?.unwrap();
            assert!(message.body() == state[stage].pop_front().unwrap());
            batch = batch.finish(message);
        }
        if let Some(next) = Some(stage.map_or(0, |stage| stage + 1)).filter(|&next| next < 2) {
            batch = batch.put(QUEUES[next], &body);
            state[next].push_back(body);
        }
        self.states.push(state);
        Ok(batch)
    }

    /// What a recovery finds after a power loss on `disk`.
    fn recover(&self, disk: &Disk<'_>, keeps: impl FnMut() -> bool) -> Result<State, Error> {
        let home = Home::at(self.group.segments.path().join("after"));
        disk.lose_power(self.group.home.path(), home.path(), keeps);
        let messages = if cf_emulator::Store::exists_in(&home) {
            stored_messages(&home)?
        } else {
            Vec::new()
        };
        Ok(QUEUES.map(|name| {
            messages
                .iter()
                .filter(|each| each.queue == queue(name))
                .map(|each| each.body.clone())
                .collect()
        }))
    }
}

/// Runs 180 operations, `in_flight` at a time. That number must divide 10.
fn loses_power_at_every_io(durability: &str, in_flight: usize) {
    let mut workload = Workload::new(durability);
    workload.group.up();
    let client = workload.group.client();
    for step in (in_flight..=180).step_by(in_flight) {
        match in_flight {
            1 => workload.operate(&client, 150_000).unwrap(),
            _ => workload.operate_in_flight(&client, in_flight).unwrap(),
        }
        match step {
            20 | 60 | 100 | 110 | 170 => client.checkpoint().unwrap(),
            10 | 150 => drop(workload.group.run("structure rebuild").ok()),
            _ => {}
        }
    }
    workload.group.down();
    let trace = fs::read(workload.group.file("trace")).unwrap();
    assert!(
        memchr::memmem::find(&trace, b".log\t/").is_some(),
        "no log file was recycled"
    );
    assert!(
        memchr::memmem::find(&trace, b".spill\n").is_some(),
        "nothing was spilled"
    );
    let (mut disk, mut random) = (Disk::new(&trace), fastrand::Rng::with_seed(5));
    let (mut acknowledged, mut losses) = (0, 0);
    while let Some(step) = disk.step() {
        acknowledged += usize::from(matches!(step, Step::Acknowledged));
        let least = if durability == "disk" {
            acknowledged
        } else {
            0
        };
        let most = (acknowledged + in_flight).min(workload.states.len() - 1);
        let allowed = &workload.states[least..=most];
        for percent_kept in [0, random.choice([50, 90, 99, 100]).unwrap()] {
            losses += 1;
            let state = workload
                .recover(&disk, || random.u8(..100) < percent_kept)
                .unwrap_or_else(|error| panic!("loss {losses}: {error}"));
            assert!(
                allowed.contains(&state),
                "loss {losses}, after {acknowledged} acknowledgements, left another state"
            );
        }
    }
    assert!(
        workload.recover(&disk, || false).unwrap() == workload.states[180],
        "an orderly stop leaves nothing unflushed"
    );
    println!("{losses} power losses with {durability} durability");
}

#[test]
fn with_disk_durability_power_loss_at_any_io_loses_nothing_acknowledged() {
    loses_power_at_every_io("disk", 1);
}

#[test]
fn with_commits_in_flight_power_loss_at_any_io_loses_none_whose_wait_has_returned() {
    loses_power_at_every_io("disk", 5);
}

#[test]
fn with_memory_durability_power_loss_at_any_io_costs_only_a_tail() {
    loses_power_at_every_io("memory", 1);
}

/// Fails the call after the first `calls`. Returns false if the workload has no more than that.
fn survives_a_failure_after(calls: usize) -> bool {
    let mut workload = Workload::new("disk");
    fs::write(workload.group.file("fail"), calls.to_string()).unwrap();
    let mut acknowledged = 0;
    if workload.group.run("up --detach").status.success() {
        let client = workload.group.client();
        let outcome = (1..=6).try_for_each(|step| {
            workload.operate(&client, 60_000)?;
            acknowledged = step;
            // A checkpoint that fails harms nothing.
            let _ = if step % 3 == 0 {
                client.checkpoint()
            } else {
                Ok(())
            };
            Ok::<_, Error>(())
        });
        if let Err(error) = outcome {
            assert!(
                error.to_string().contains("Input/output error"),
                "call {calls}: {error}"
            );
            assert!(
                matches!(client.put("in", "more"), Err(Error::Failed(_))),
                "call {calls}: writes go on after a failure"
            );
        }
    }
    workload.group.kill_all();
    let has_failed = fs::remove_file(workload.group.file("fail")).is_err();

    // Whatever a restart shows must be on disk, even if the failed flush had dropped it.
    workload.group.up();
    let client = workload.group.client();
    let shown: State = QUEUES.map(|name| {
        client
            .browse(name)
            .map(|each| each.unwrap().message.body)
            .collect()
    });
    assert!(
        workload.states[acknowledged..].contains(&shown),
        "call {calls}: an acknowledged operation is lost"
    );
    workload.group.kill_all();
    let trace = fs::read(workload.group.file("trace")).unwrap();
    let mut disk = Disk::new(&trace);
    while disk.step().is_some() {}
    assert!(
        workload
            .recover(&disk, || false)
            .unwrap_or_else(|error| panic!("call {calls}: {error}"))
            == shown,
        "call {calls}"
    );
    has_failed
}

#[test]
fn a_failure_of_any_write_or_flush_is_never_acknowledged_and_loses_nothing() {
    let failures = (0..)
        .take_while(|&calls| survives_a_failure_after(calls))
        .count();
    println!("{failures} calls were failed in turn");
    assert!(failures > 50);
}
