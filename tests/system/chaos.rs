//! Random SIGKILL and SIGSTOP of every role and of clients, checked against histories that are
//! kept outside the group. `CHAOS_KILLS` and `CHAOS_SEED` set the length and the seed.

mod combined;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::process::Signal;
use sharedq::terminal::{Kind, Logon, Terminal};
use sharedq_group::members::Role;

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
        clients.push(Client::start(
            group,
            producer,
            &["produce", lane, &format!("{lane}.put")],
        ));
        clients.extend(
            relays
                .iter()
                .map(|access| Client::start(group, access, &["relay", lane])),
        );
        clients.push(Client::start(
            group,
            consumer,
            &["consume", lane, &format!("{lane}.got")],
        ));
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
        15 => {
            drop(group.run(["structure rebuild", "structure rebuild --structure emhq"][index % 2]))
        }
        16 if is_disk => group.delete_segments(),
        _ => signal(Signal::KILL),
    }
    if members
        .get(index)
        .is_some_and(|member| member.id.role == Role::Supervisor)
    {
        // It fails if its first facility finds the segments gone, which was this test's doing.
        eventually("a supervisor runs", || {
            group.run("up --detach").status.success()
        });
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
            terminal
                .enter(vec![format!("ECHO {entered}").into()])
                .unwrap();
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

/// Waits for the answer to one input.
fn ask(desk: &mut Desk, text: &str) -> sharedq::terminal::Output {
    let number = desk.enter(text);
    while !desk.poll(Duration::from_millis(100)) {}
    let output = desk.output();
    assert_eq!(output.answers, Some(number), "{}", text_of(&output));
    output
}

/// Keeps one conversation going. A step that is lost or doubled shows in the sum.
fn tally(group: &Group, is_done: &AtomicBool) -> usize {
    let (mut desk, mut sum) = (group.desk("IMS"), 0);
    ask(&mut desk, "TALLY 0");
    while !is_done.load(Ordering::Relaxed) {
        sum += 1;
        assert_eq!(text_of(&ask(&mut desk, "1")), sum.to_string());
        std::thread::sleep(Duration::from_millis(2));
    }
    ask(&mut desk, "END");
    desk.logoff();
    sum
}

/// Enters Fast Path inputs, of which two in three also send a message to a second terminal. That
/// must get exactly the numbers of those that were not turned away, in their order.
fn fast_path(group: &Group, is_done: &AtomicBool) -> usize {
    let (mut desk, mut witness) = (group.desk("IMS"), group.desk("IMS lterm=WITNESS"));
    let mut answered = 0;
    for number in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
        let (code, is_told) = (["LOCAL", "GLOBAL"][number % 2], number % 3 != 0);
        let copy = if is_told {
            format!(" tell=WITNESS={number}")
        } else {
            String::new()
        };
        let output = ask(&mut desk, &format!("{code} say={number}{copy}"));
        let text = text_of(&output);
        if output.kind == Kind::Failure {
            assert!(
                text.starts_with("DFS2533") || text.starts_with("DFS2529I"),
                "{text}"
            );
        } else {
            answered += 1;
            assert_eq!(text, number.to_string());
            while is_told && !witness.poll(Duration::from_millis(100)) {}
            assert!(
                !is_told || witness.read() == text,
                "the message of {number} is out of place"
            );
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    assert!(!witness.poll(Duration::ZERO));
    [desk, witness].into_iter().for_each(Desk::logoff);
    answered
}

/// Keeps several inputs of a serial transaction queued. Their replies must come in their order.
fn serial(group: &Group, is_done: &AtomicBool) -> usize {
    let (mut desk, mut entered, mut answered) = (group.desk("IMS"), 0, 0);
    while !is_done.load(Ordering::Relaxed) || answered < entered {
        while entered < answered + 8 && !is_done.load(Ordering::Relaxed) {
            desk.enter(&format!("SERIAL {entered}"));
            entered += 1;
        }
        if desk.poll(Duration::from_millis(100)) {
            assert_eq!(desk.read(), answered.to_string());
            answered += 1;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    desk.logoff();
    answered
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
        match line
            .split(' ')
            .skip(1)
            .map(|word| word.parse().unwrap())
            .collect::<Vec<usize>>()[..]
        {
            [id] => assert!(
                deleted.insert(id),
                "{lane}: message {id:x} was deleted twice"
            ),
            [id, delivery, relay_delivery, number, padding] => {
                assert!(
                    !deleted.contains(&id),
                    "{lane}: {number} came again after its delete was acknowledged"
                );
                assert_eq!(
                    padding,
                    if number % 97 == 0 {
                        100_000
                    } else {
                        number % 1500
                    }
                );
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
    assert!(
        ids.len() <= acknowledged + 1,
        "{lane}: there are messages that nobody put"
    );
    ids.len()
}

fn survives_chaos(durability: &str) {
    let (kills, seed) = (setting("CHAOS_KILLS", 250), setting("CHAOS_SEED", 1));
    let structures = format!(
        "{SMALL}{TIGHT_BUDGET}stall_limit = '500ms'\n[structure.emhq]\nstall_limit = '500ms'\n"
    );
    let programs = "[[program]]\nname = 'ECHO'\nbuiltin = 'echo'\n[[program]]\nname = 'TALLY'\nbuiltin = 'tally'\n";
    let codes = [
        "ECHO program = 'ECHO'",
        "TALLY program = 'TALLY'; scratch_pad = 64",
        "SERIAL program = 'ECHO'; serial = 'group'",
        "LOCAL fast_path = 'local-first'",
        "GLOBAL fast_path = 'global-only'",
    ];
    let settings = format!(
        "durability = '{durability}'\n{structures}{programs}[[region]]\nfast_path = 'ORDERS'\n"
    );
    let group = Group::obedient(&settings, &codes).started();
    let (mut clients, mut random, is_done) = (
        start_clients(&group),
        fastrand::Rng::with_seed(seed),
        AtomicBool::new(false),
    );
    let transactions: Vec<usize> = std::thread::scope(|scope| {
        let (group, is_done) = (&group, &is_done);
        let mut terminals =
            Vec::from(PATHS.map(|access| scope.spawn(move || converse(group, access, is_done))));
        terminals.extend(
            [tally, fast_path, serial].map(|drive| scope.spawn(move || drive(group, is_done))),
        );
        let struck = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut done = 0;
            while done < kills && !terminals.iter().any(|terminal| terminal.is_finished()) {
                std::thread::sleep(Duration::from_millis(random.u64(..30)));
                done += u64::from(strike(
                    group,
                    &mut clients,
                    &mut random,
                    durability == "disk",
                ));
                clients.iter_mut().for_each(Client::revive);
                group.extend_deadline();
            }
        }));
        is_done.store(true, Ordering::Relaxed);
        struck.unwrap();
        terminals
            .into_iter()
            .map(|terminal| terminal.join().unwrap())
            .collect()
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
    assert!(!transactions.contains(&0), "{transactions:?}");
    let log = group.messages();
    assert!(
        !log.contains("panicked") && !log.contains("does not fit") && !log.contains("disagree"),
        "{log}"
    );
    println!(
        "{durability}: {kills} kills, {messages} messages; none lost or committed twice of {transactions:?} inputs \
         (by XM, by SVC, of a conversation, Fast Path, serial)"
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
