//! Random SIGKILL and SIGSTOP of every role and of clients, checked against histories that are
//! kept outside the group. `CHAOS_KILLS` and `CHAOS_SEED` set the length and the seed.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cf_emulator::members::Role;
use rustix::process::Signal;
use sharedq::terminal::{Kind, Logon, Terminal};

use crate::support::*;

/// Each lane is a producer, relays and a consumer, on these paths. One relay keeps the order.
const LANES: [(&str, &str, &[&str], &str); 3] = [
    ("x", "xm", &["svc"], "xm"),
    ("s", "svc", &["xm"], "svc"),
    ("many", "xm", &["xm", "svc"], "xm"),
];

struct Client {
    command: std::process::Command,
    process: Process,
    is_producer: bool,
}

impl Client {
    fn start(group: &Group, access: &str, arguments: &[&str]) -> Self {
        let mut command = group.actor_command(arguments);
        command.env("SHAREDQ_ACCESS", access);
        Self {
            process: Process::spawn(&mut command),
            command,
            is_producer: arguments[0] == "produce",
        }
    }

    fn revive(&mut self) {
        if !self.process.is_running() {
            let ran = self.process.finish(b"");
            assert_eq!(
                ran.status.signal(),
                Some(libc::SIGKILL),
                "{:?} failed: {}",
                self.command,
                ran.errors
            );
            self.process = Process::spawn(&mut self.command);
        }
    }
}

fn start_clients(group: &Group) -> Vec<Client> {
    let mut clients = Vec::new();
    for (lane, producer, relays, consumer) in LANES {
        clients.push(Client::start(group, producer, &["produce", lane, &format!("{lane}.put")]));
        clients.extend(relays.iter().map(|access| Client::start(group, access, &["relay", lane])));
        clients.push(Client::start(group, consumer, &["consume", lane, &format!("{lane}.got")]));
    }
    clients
}

/// Does one thing to a process that is picked at random. Returns whether that was a kill.
fn strike(
    group: &Group,
    clients: &mut [Client],
    random: &mut fastrand::Rng,
    is_disk: bool,
) -> bool {
    let (members, action) = (group.members(), random.u32(..100));
    let (index, pause) = (
        random.usize(..members.len() + clients.len()),
        if action == 0 { 700 } else { random.u64(..30) },
    );
    let mut signal = |signal| match members.get(index) {
        Some(member) => group.signal(member, signal),
        None if signal == Signal::KILL => clients[index - members.len()].process.kill(),
        None => clients[index - members.len()].process.signal(signal),
    };
    match action {
        0..15 => {
            signal(Signal::STOP);
            std::thread::sleep(Duration::from_millis(pause));
            signal(Signal::CONT);
        }
        15 => drop(group.run("structure rebuild")),
        16 if is_disk => group.delete_segments(),
        _ => signal(Signal::KILL),
    }
    if members.get(index).is_some_and(|member| member.seat.role == Role::Supervisor) {
        // It fails if its first facility finds the segments gone, which was this test's doing.
        eventually("a supervisor runs", || group.run("up --detach").status.success());
    }
    action > 16 || (action == 16 && !is_disk)
}

/// Enters numbered transactions until `is_done`. Returns how many were answered.
fn converse(group: &Group, access: sharedq::Access, is_done: &AtomicBool) -> usize {
    let mut logon = Logon::default();
    logon.access = access;
    let mut terminal = Terminal::logon(&group.home, logon).unwrap();
    let (mut entered, mut replies) = (0, HashMap::new());
    while !is_done.load(Ordering::Relaxed) || replies.len() < entered {
        while entered < replies.len() + 4 && !is_done.load(Ordering::Relaxed) {
            entered += 1;
            terminal.enter(vec![format!("ECHO {entered}").into()]).unwrap();
        }
        for output in terminal.exchange(Duration::from_millis(100)).unwrap() {
            let number = output.answers.unwrap();
            assert_eq!(
                (output.kind, &output.segments[0]),
                (Kind::Reply, &number.to_string().into_bytes())
            );
            assert_eq!(
                *replies.entry(number).or_insert(output.id),
                output.id,
                "transaction {number} was committed twice"
            );
            terminal.acknowledge(&output);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    terminal.logoff().unwrap();
    entered
}

/// Returns how many messages went through the lane.
fn check_history(group: &Group, lane: &str, keeps_order: bool) -> usize {
    let read = |suffix| {
        let text = fs::read_to_string(group.file(&format!("{lane}.{suffix}"))).unwrap();
        text.lines()
            .filter_map(|line| line.strip_suffix(';').map(str::to_owned))
            .collect::<Vec<_>>()
    };
    let (mut ids, mut deleted, mut last_id, mut last_number) =
        (HashMap::new(), HashSet::new(), 0, None);
    for line in read("got") {
        match line.split(' ').skip(1).map(|word| word.parse().unwrap()).collect::<Vec<usize>>()[..]
        {
            [id] => assert!(deleted.insert(id), "{lane}: message {id:x} was deleted twice"),
            [id, delivery, relay_delivery, number, padding] => {
                assert!(
                    !deleted.contains(&id),
                    "{lane}: {number} came again after its delete was acknowledged"
                );
                assert_eq!(padding, if number % 97 == 0 { 100_000 } else { number % 1500 });
                let earlier = ids.insert(number, id);
                assert!(
                    earlier.is_none_or(|earlier| earlier == id),
                    "{lane}: {number} was committed twice"
                );
                // What comes back after a death may be overtaken. First deliveries never are.
                if delivery == 1 && earlier.is_none() {
                    assert!(
                        std::mem::replace(&mut last_id, id) < id,
                        "{lane}: {number} left its queue out of order"
                    );
                    let is_first_throughout = keeps_order && relay_delivery == 1;
                    assert!(
                        !is_first_throughout || last_number.replace(number) < Some(number),
                        "{lane}: {number} is out of order"
                    );
                }
            }
            _ => panic!("{line}"),
        }
    }
    let acknowledged = read("put").last().unwrap().parse::<usize>().unwrap() + 1;
    assert_eq!(
        (0..acknowledged).find(|number| !ids.contains_key(number)),
        None,
        "{lane}: a message is lost"
    );
    assert!(ids.len() <= acknowledged + 1, "{lane}: there are messages that nobody put");
    ids.len()
}

fn survives_chaos(durability: &str) {
    let (kills, seed) = (setting("CHAOS_KILLS", 250), setting("CHAOS_SEED", 1));
    let group = Group::new(&format!("durability = '{durability}'\n{SMALL}stall_limit = '500ms'\n"))
        .started();
    let (mut clients, mut random, is_done) =
        (start_clients(&group), fastrand::Rng::with_seed(seed), AtomicBool::new(false));
    let transactions: usize = std::thread::scope(|scope| {
        let (group, is_done) = (&group, &is_done);
        let terminals = PATHS.map(|access| scope.spawn(move || converse(group, access, is_done)));
        let struck = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut done = 0;
            while done < kills && !terminals.iter().any(|terminal| terminal.is_finished()) {
                std::thread::sleep(Duration::from_millis(random.u64(..30)));
                done += u64::from(strike(group, &mut clients, &mut random, durability == "disk"));
                clients.iter_mut().for_each(Client::revive);
                group.extend_deadline();
            }
        }));
        is_done.store(true, Ordering::Relaxed);
        struck.unwrap();
        terminals.into_iter().map(|terminal| terminal.join().unwrap()).sum()
    });
    clients.retain(|client| !client.is_producer);
    // Seen from another process, which the stall limit may kill without ending the test.
    eventually("the queues drain", || {
        clients.iter_mut().for_each(Client::revive);
        group.run("list").text() == "no queue has messages\n"
    });
    drop(clients);
    let messages: usize = LANES
        .iter()
        .map(|(lane, _, relays, _)| check_history(&group, lane, relays.len() == 1))
        .sum();
    group.verify();
    let log = group.messages();
    assert!(
        !log.contains("panicked") && !log.contains("does not fit") && !log.contains("disagree"),
        "{log}"
    );
    println!(
        "{durability}: {kills} kills, {messages} messages and {transactions} transactions, none lost or committed twice"
    );
}

#[test]
fn with_disk_durability_nothing_is_lost_doubled_or_reordered() {
    survives_chaos("disk");
}

#[test]
fn with_memory_durability_nothing_is_lost_doubled_or_reordered() {
    survives_chaos("memory");
}
