//! Busy terminals, which use the queues directly and must behave just as the others do.

use std::fs;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use sharedq::Access;
use sharedq::terminal::{Kind, Output, Terminal};
use sharedq_group::members::Role;

use crate::support::*;

/// More inputs than a terminal must enter before it connects to the queues.
const BURST: usize = 300;

/// INTURN answers its inputs in their order. IDLE's inputs stay on their queue.
const TRANSACTIONS: &str = "
[[program]]
name = 'ECHO'
builtin = 'echo'
[[transaction]]
code = 'INTURN'
program = 'ECHO'
serial = 'group'
[[transaction]]
code = 'IDLE'
program = 'ECHO'
priority = 0
";

fn enter_numbers(terminal: &mut Terminal, code: &str, numbers: Range<usize>) {
    for number in numbers {
        terminal
            .enter(vec![format!("{code} {number}").into()])
            .unwrap();
    }
}

fn texts_of(numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| number.to_string()).collect()
}

fn read_texts(desk: &mut Desk, count: usize) -> Vec<String> {
    (0..count).map(|_| desk.read()).collect()
}

/// Enters bursts of the transaction `code`, until the terminal has queued an input itself.
#[track_caller]
fn make_direct(desk: &mut Desk, code: &str, text: &str) {
    let input = format!("{code} {text}");
    let direct_before = desk.terminal.direct_inputs();
    eventually("the terminal uses the queues directly", || {
        for _ in 0..BURST {
            desk.terminal.enter(vec![input.clone().into()]).unwrap();
        }
        read_texts(desk, BURST);
        for _ in 0..3 {
            desk.ask(&input);
        }
        desk.terminal.direct_inputs() > direct_before
    });
}

/// Whether the process `pid` has a terminal that is connected to the queues of `group`.
fn is_direct(group: &Group, pid: u32) -> bool {
    let name_locks = group.home.runtime("direct-lterms");
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.contains(name_locks.to_str().unwrap())
}

/// Returns the next `count` outputs, and acknowledges none.
fn unacknowledged_outputs(terminal: &mut Terminal, count: usize) -> Vec<Output> {
    let mut outputs = Vec::new();
    while outputs.len() < count {
        let more = terminal.exchange(PATIENCE).unwrap();
        assert!(!more.is_empty(), "no output came");
        outputs.extend(more);
    }
    outputs
}

#[test]
fn direct_inputs_name_their_terminal_and_user_and_are_counted() {
    let group = Group::obedient(FRONT_AND_BACK, &["WORK"]).started();
    let mut desk = group.desk("IMSA lterm=DESK user=ADA");
    make_direct(&mut desk, "WORK", "say=x");
    assert_eq!(desk.ask("WORK who"), "Some((DESK, Some(ADA)))");
    let entered = desk.answer("WORK say=last").answers.unwrap();
    let counted = group.shown("IMSA", "/DIS TRAN WORK", "enqct");
    assert_eq!(counted, [entered.to_string()]);

    desk.logoff();
    assert_eq!(counts(&group.client(), lterm("DESK")), [0; 3]);
    group.verify();
}

#[test]
fn an_operators_change_applies_to_the_next_input() {
    let group = Group::new("").started();
    let mut desk = group.desk("IMSA lterm=DESK");
    let mut operator = group.desk("IMSA");
    for resource in ["TRAN ECHO", "LTERM DESK"] {
        make_direct(&mut desk, "ECHO", "x");
        operator.ask(&format!("/STOP {resource}"));
        desk.fails("ECHO refused", &["DFS065"]);
        operator.ask(&format!("/START {resource}"));
    }
}

#[test]
fn whatever_needs_the_control_region_still_goes_there() {
    let group = Group::new("").started();
    let mut desk = group.desk("IMSA");
    make_direct(&mut desk, "ECHO", "x");
    assert_eq!(desk.ask("echo lower case"), "lower case");
    assert_eq!(desk.ask("FPECHO fast"), "fast");
    desk.fails("NOWHERE", &["DFS064"]);

    // In a conversation, and after /SET or /TEST, the first word is not a transaction code.
    assert_eq!(desk.ask("TALLY 2"), "2");
    assert_eq!(desk.ask("ECHO 3"), "enter a whole number, or END");
    assert_eq!(desk.ask("END"), "2");
    for (begin, end) in [("/SET TRAN ECHO", "/RESET"), ("/TEST", "/END")] {
        make_direct(&mut desk, "ECHO", "x");
        desk.ask(begin);
        for _ in 0..3 {
            assert_eq!(desk.ask("ECHO whole"), "ECHO whole");
        }
        desk.ask(end);
    }
}

#[test]
fn an_input_waits_behind_one_in_response_mode() {
    let two_regions = FRONT_AND_BACK.replace("regions = 1", "regions = 2");
    let group = Group::obedient(&two_regions, &["ASK response = true", "WORK"]).started();
    let mut desk = group.desk("IMSA");
    desk.ask("ASK say=x");
    make_direct(&mut desk, "WORK", "say=x");
    desk.enter("ASK gate=slow say=first");
    desk.enter("WORK say=second");
    assert_eq!(desk.terminal.unconfirmed(), 1);
    group.open_gate("slow");
    assert_eq!(read_texts(&mut desk, 2), ["first", "second"]);
}

#[test]
fn the_late_reply_of_a_conversation_that_was_left_is_dropped() {
    let two_regions = FRONT_AND_BACK.replace("regions = 1", "regions = 2");
    let group = Group::obedient(&two_regions, &["TALK scratch_pad = 64", "WORK"]).started();
    let mut desk = group.desk("IMSA lterm=DESK");
    desk.enter("TALK gate=slow say=late again");
    group.at_gate("slow");
    desk.enter("/EXIT");
    assert_eq!(desk.output().kind, Kind::NoReply);
    assert!(desk.read().starts_with("DFS577I"));

    make_direct(&mut desk, "WORK", "say=x");
    group.open_gate("slow");
    let client = group.client();
    eventually("the step has run", || {
        assert_eq!(desk.ask("WORK say=during"), "during");
        counts(&client, transaction("TALK")) == [0; 3]
    });
    assert_eq!(desk.ask("WORK say=after"), "after");
    desk.logoff();
    assert_eq!(counts(&client, lterm("DESK")), [0; 3]);
}

#[test]
fn a_terminal_on_a_socket_or_under_an_exit_never_uses_the_queues_directly() {
    let exit = "[[exit]]\ntype = 'transaction-authorization'\ncommand = ['true']\n";
    let groups = [Group::new("").with_access(Access::Svc), Group::new(exit)];
    for group in groups {
        let group = group.started();
        let mut desk = group.desk("IMSA");
        enter_numbers(&mut desk.terminal, "ECHO", 0..BURST);
        read_texts(&mut desk, BURST);
        for _ in 0..10 {
            desk.ask("ECHO x");
        }
        assert_eq!(desk.terminal.direct_inputs(), 0);
    }
}

#[test]
fn an_input_that_finds_the_queues_full_is_rejected_and_the_others_are_queued() {
    let small =
        "[structure.msgq]\ninitial_size = '256KiB'\nsize = '1MiB'\noverflow_threshold = 100";
    let group = Group::new(&format!("{small}{TRANSACTIONS}")).started();
    let mut desk = group.desk("IMSA");
    let input = format!("IDLE {}", "x".repeat(400));
    let mut queued = 0;
    loop {
        desk.enter(&input);
        if desk.poll(Duration::ZERO) {
            break;
        }
        queued += 1;
    }
    assert!(desk.read().contains("DFS070"));
    assert_ne!(desk.terminal.direct_inputs(), 0);
    assert_eq!(counts(&group.client(), transaction("IDLE"))[0], queued);
}

#[test]
fn unacknowledged_outputs_stay_with_their_name_and_in_order() {
    let group = Group::new(TRANSACTIONS).started();
    let mut desk = group.desk("IMSA user=ADA");
    make_direct(&mut desk, "INTURN", "x");
    enter_numbers(&mut desk.terminal, "INTURN", 0..5);
    unacknowledged_outputs(&mut desk.terminal, 5);
    desk.ask("/SIGN OFF");
    desk.ask("/SIGN ON BOB");

    let mut next = group.desk("IMSB user=ADA");
    assert_eq!(read_texts(&mut next, 5), texts_of(0..5));
}

#[test]
fn a_name_stays_taken_while_its_terminal_outlives_its_system() {
    let group = Group::new(TRANSACTIONS).started();
    let mut desk = group.desk("IMSA lterm=DESK");
    // A terminal that is held up for a second goes back to its control region.
    eventually("the terminal has outputs, and is still direct", || {
        make_direct(&mut desk, "INTURN", "x");
        enter_numbers(&mut desk.terminal, "INTURN", 0..5);
        let outputs = unacknowledged_outputs(&mut desk.terminal, 5);
        if is_direct(&group, std::process::id()) {
            return true;
        }
        for output in &outputs {
            desk.terminal.acknowledge(output);
        }
        false
    });
    group.kill_one(Role::Control, "IMSA");

    let refusal = group.try_desk("IMSB lterm=DESK").err().unwrap();
    assert!(refusal.to_string().contains("already logged on"));
    drop(desk);
    let mut next = group.desk("IMSB lterm=DESK");
    let texts: Vec<String> = std::iter::repeat_with(|| next.read())
        .filter(|text| text != "x")
        .take(5)
        .collect();
    assert_eq!(texts, texts_of(0..5));
}

#[test]
fn a_terminal_moves_to_another_system_before_its_next_input() {
    let group = Group::new("").started();
    let mut desk = group.desk("IMS");
    make_direct(&mut desk, "ECHO", "x");
    let first_system = desk.terminal.status().system;
    group.kill(Role::Supervisor);
    group.kill_one(Role::Control, first_system.as_str());
    assert_eq!(desk.ask("ECHO moved"), "moved");
    assert_ne!(desk.terminal.status().system, first_system);
    make_direct(&mut desk, "ECHO", "x");
}

#[test]
fn the_outputs_of_a_killed_terminal_come_in_order_at_the_next_logon() {
    let group = Group::new(TRANSACTIONS).started();
    let mut sender = group.spawn(&["send", "--lterm", "DESK"]);
    let inputs = |numbers: Range<usize>| -> String {
        numbers.map(|number| format!("INTURN {number}\n")).collect()
    };
    eventually("the terminal uses the queues directly", || {
        sender.write(&inputs(0..BURST));
        for _ in 0..BURST {
            sender.line();
        }
        is_direct(&group, sender.pid())
    });
    let first = 10_000;
    sender.write(&inputs(first..first + 2000));
    for number in first..first + 100 {
        assert_eq!(sender.line().trim(), number.to_string());
    }
    sender.kill();
    let printed = sender.finish(b"").text();
    let last_printed = first + 99 + printed.lines().count();

    let mut desk = group.desk("IMSA lterm=DESK");
    desk.enter("INTURN end");
    let numbers: Vec<usize> = std::iter::repeat_with(|| desk.read())
        .map_while(|text| text.parse().ok())
        .collect();
    assert!(numbers.is_sorted_by(|one, next| one + 1 == *next));
    assert!(numbers.iter().take(1).all(|&one| one <= last_printed + 1));
    desk.logoff();
    assert_eq!(counts(&group.client(), lterm("DESK")), [0; 3]);
    group.verify();
}

/// Keeps inputs in flight until `should_stop` is set, and checks that each is answered once and in
/// its turn. Shows in `direct_inputs` how many the terminal has queued itself.
fn stream(mut desk: Desk, direct_inputs: &AtomicU64, should_stop: &AtomicBool) {
    const IN_FLIGHT: usize = 32;
    let mut next = 0;
    while !should_stop.load(Ordering::Relaxed) {
        let numbers = next..next + IN_FLIGHT;
        next = numbers.end;
        enter_numbers(&mut desk.terminal, "INTURN", numbers.clone());
        assert_eq!(read_texts(&mut desk, IN_FLIGHT), texts_of(numbers));
        direct_inputs.store(desk.terminal.direct_inputs(), Ordering::Relaxed);
    }
    assert_eq!(desk.ask("INTURN end"), "end");
    desk.logoff();
}

#[test]
fn each_input_is_answered_once_and_in_order_whatever_is_killed() {
    let group = Group::new(TRANSACTIONS).started();
    let desk = group.desk("IMS lterm=DESK");
    let direct_inputs = AtomicU64::new(0);
    let should_stop = AtomicBool::new(false);
    let await_direct_input = || {
        let before = direct_inputs.load(Ordering::Relaxed);
        holds_within(PATIENCE, || {
            direct_inputs.load(Ordering::Relaxed) > before + 100
        })
    };
    let lose_shared_memory = || {
        group.delete_segments();
        group.kill(Role::Facility);
    };
    let reboot = || {
        group.crash();
        group.up();
    };
    let faults: [&dyn Fn(); 7] = [
        &|| group.kill(Role::Control),
        &|| group.kill(Role::QueueServer),
        &|| group.kill(Role::Facility),
        &lose_shared_memory,
        &reboot,
        &|| group.kill(Role::Control),
        &reboot,
    ];
    thread::scope(|scope| {
        scope.spawn(|| stream(desk, &direct_inputs, &should_stop));
        let has_survived = await_direct_input()
            && faults.iter().all(|fault| {
                fault();
                group.extend_deadline();
                await_direct_input()
            });
        should_stop.store(true, Ordering::Relaxed);
        assert!(has_survived, "the terminal has not gone back to the queues");
    });
    assert_eq!(counts(&group.client(), lterm("DESK")), [0; 3]);
    group.verify();
}
