//! What a client sees when a server dies under it: a delay, and nothing else.

use sharedq::{Access, Wait};
use sharedq_group::members::Role;

use crate::crash_points::{arm, point};
use crate::support::*;

pub const TWO_SERVERS: &str = "[[system]]\nname = 'IMSA'\ncqs = 'CQSA'\nregions = 0\n[[system]]\nname = 'IMSB'\ncqs = 'CQSB'\nregions = 0\n";

#[test]
fn a_client_keeps_its_locks_through_the_death_of_every_server() {
    on_both_paths(TWO_SERVERS, |group| {
        let client = group.client();
        group.feed("put jobs", numbered(0..3)).ok();
        for role in [Role::QueueServer, Role::Facility] {
            let job = client.read("jobs", Wait::No).unwrap().unwrap();
            group.kill(role);
            assert_eq!(counts(&group.client(), "jobs")[1], 1);
            job.finish().put("done", "result").commit().unwrap();
        }
        assert_eq!(
            [counts(&client, "jobs"), counts(&client, "done")],
            [[1, 0, 0], [2, 0, 0]]
        );
    });
}

#[test]
fn a_client_fails_over_and_the_other_server_becomes_master() {
    for survivor in ["CQSA", "CQSB"] {
        let group = Group::new(TWO_SERVERS).with_access(Access::Svc).started();
        let clients = [(); 8].map(|()| group.client());
        group.kill(Role::Supervisor);
        let doomed = group
            .members()
            .into_iter()
            .find(|each| each.id.role == Role::QueueServer && each.id.name != survivor);
        group.signal(&doomed.unwrap(), rustix::process::Signal::KILL);
        clients
            .iter()
            .for_each(|client| client.put("jobs", "job").unwrap());
        clients[0].checkpoint().unwrap();
        group.run("put timed later --delay 10ms").ok();
        assert_eq!(group.run("get timed --wait 60").ok(), "later\n");
        assert_eq!(counts(&clients[0], "jobs"), [8, 0, 0]);
    }
}

#[test]
fn a_commit_whose_answer_is_lost_takes_effect_once() {
    let group = Group::new(TWO_SERVERS)
        .with_access(Access::Svc)
        .with_variable("SHAREDQ_CRASH_POINTS")
        .started();
    let client = group.client();
    group.kill(Role::Supervisor);
    for (round, len) in [(1, 10), (2, 100_000)] {
        group.up();
        client.put("jobs", "job").unwrap();
        let job = client.read("jobs", Wait::No).unwrap().unwrap();
        // With no facility, the next flush is the server's own: after the commit, before the answer.
        group.kill(Role::Supervisor);
        group.kill(Role::Facility);
        arm(
            &group,
            &point("cf-emulator/src/log/writer.rs", "crash_point();"),
            "",
        );
        job.finish().put("done", vec![7; len]).commit().unwrap();
        std::fs::remove_file(group.file("fired")).unwrap();
        assert_eq!(
            [counts(&client, "jobs"), counts(&client, "done")],
            [[0; 3], [round, 0, 0]]
        );
    }
    group.verify();
}

#[test]
fn a_producer_that_dies_before_its_answer_puts_once_by_its_key() {
    let group = Group::new(LEAN).with_access(Access::Xm).started();
    arm(
        &group,
        &point("cf-emulator/src/log/writer.rs", "crash_point();"),
        "",
    );
    let put = || {
        Process::spawn(
            group
                .sharedq()
                .args(["put", "jobs", "job", "--key", "k"])
                .env("SHAREDQ_CRASH_POINTS", group.folder.path()),
        )
        .finish(b"")
    };
    group.kill(Role::Supervisor);
    group.kill(Role::Facility);
    assert!(!put().status.success());
    put().ok();
    assert_eq!(contents(&group.client(), "jobs"), ["job"]);
}

#[test]
fn a_put_to_a_stopped_group_is_known_to_have_failed_and_the_client_outlives_the_stop() {
    on_both_paths(LEAN, |group| {
        let client = group.client();
        group.down();
        assert!(matches!(
            client.put("jobs", "refused"),
            Err(sharedq::Error::NotRunning(_))
        ));
        group.up();
        client.put("jobs", "accepted").unwrap();
        assert_eq!(contents(&client, "jobs"), ["accepted"]);
    });
}

#[test]
fn an_xm_client_needs_no_other_process() {
    let group = Group::new(LEAN).with_access(Access::Xm).started();
    let client = group.client();
    client.put("jobs", "first").unwrap();
    group.kill_all();
    client.put("jobs", "second").unwrap();
    client
        .read("jobs", Wait::No)
        .unwrap()
        .unwrap()
        .finish()
        .commit()
        .unwrap();
    group.delete_segments();
    group.up();
    assert_eq!(contents(&client, "jobs"), ["second"]);
}
