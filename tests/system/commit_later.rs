//! Commits that return before they are on disk, and what their waits say after each kind of
//! failure.

use std::fs;

use rustix::process::Signal;
use sharedq::limits::COMMITS_IN_FLIGHT;
use sharedq::{Access, Client, Error, PendingCommit, Wait};
use sharedq_group::members::Role;

use crate::failover::TWO_SERVERS;
use crate::support::*;

fn put_later<'c>(client: &'c Client, body: &str) -> PendingCommit<'c> {
    client.batch().put("jobs", body).commit_later().unwrap()
}

/// Kills the facility for good, so that the log is flushed only when a client needs that.
fn stop_background_flushes(group: &Group) {
    group.kill(Role::Supervisor);
    group.kill(Role::Facility);
}

fn restart_without_shared_memory(group: &Group) {
    group.crash();
    group.up();
}

#[test]
fn one_wait_puts_all_earlier_commits_on_disk() {
    on_both_paths(LEAN, |group| {
        let client = group.client();
        stop_background_flushes(group);
        let first = put_later(&client, "first");
        drop(put_later(&client, "dropped"));
        let last = put_later(&client, "last");
        assert_eq!(first.try_wait(), Ok(false));
        first.wait().unwrap();
        assert_eq!(last.try_wait(), Ok(true));
        restart_without_shared_memory(group);
        last.wait().unwrap();
        assert_eq!(contents(&client, "jobs"), ["first", "dropped", "last"]);
    });
}

#[test]
fn a_commit_that_nobody_waits_for_reaches_the_disk() {
    on_both_paths(LEAN, |group| {
        let client = group.client();
        let commit = put_later(&client, "job");
        eventually("the commit is on disk", || commit.try_wait().unwrap());
        restart_without_shared_memory(group);
        assert_eq!(contents(&client, "jobs"), ["job"]);
    });
}

#[test]
fn after_a_lost_segment_each_wait_tells_the_fate_of_its_own_commit() {
    on_both_paths(LEAN, |group| {
        let client = group.client();
        let reader = group.client();
        client.put("inputs", "input").unwrap();
        let input = client.read("inputs", Wait::No).unwrap().unwrap();
        stop_background_flushes(group);

        // A reader flushes what it is shown, and the producer does not learn of that.
        let seen = put_later(&client, "seen");
        let job = reader.read("jobs", Wait::No).unwrap().unwrap();
        let lost = input.finish().put("jobs", "lost").commit_later().unwrap();
        restart_without_shared_memory(group);

        // These commits raise the session's sequence number past that of the lost commit.
        client.put("jobs", "after").unwrap();
        let later = put_later(&client, "later");
        group.run("structure rebuild").ok();
        assert_eq!(later.wait(), Ok(()));
        assert_eq!(lost.try_wait(), Err(Error::CommitLost));
        assert_eq!(lost.wait(), Err(Error::CommitLost));
        assert_eq!(seen.wait(), Ok(()));
        job.unlock().unwrap();
        assert_eq!(contents(&client, "jobs"), ["seen", "after", "later"]);
        assert_eq!(counts(&client, "inputs"), [1, 0, 0]);
    });
}

#[test]
fn a_wait_finds_the_loss_itself_although_the_new_log_is_flushed_further() {
    on_both_paths(LEAN, |group| {
        let client = group.client();
        let newcomer = group.client();
        client.put("jobs", "kept").unwrap();
        stop_background_flushes(group);
        let lost = put_later(&client, "lost");
        let first_of_its_client = put_later(&newcomer, "lost too");
        restart_without_shared_memory(group);
        group.run("put jobs other").ok();
        assert_eq!(lost.wait(), Err(Error::CommitLost));
        let result = first_of_its_client.wait();
        assert!(matches!(result, Err(Error::OutcomeUnknown(_))));
        assert_eq!(contents(&client, "jobs"), ["kept", "other"]);
    });
}

#[test]
fn a_commit_outlives_its_queue_server_and_is_flushed_before_the_wait_returns() {
    let group = Group::new(&format!("{TWO_SERVERS}{ROOMY}"))
        .with_access(Access::Svc)
        .started();
    // Each client chooses its server at random.
    let clients = [(); 16].map(|()| group.client());
    stop_background_flushes(&group);
    let long_body = "x".repeat(40_000);
    let commits = clients
        .each_ref()
        .map(|client| put_later(client, &long_body));
    let server = group.member(Role::QueueServer, "CQSB");
    group.signal(&server, Signal::KILL);
    for commit in commits {
        commit.wait().unwrap();
    }
    restart_without_shared_memory(&group);
    assert_eq!(counts(&group.client(), "jobs"), [16, 0, 0]);
}

#[test]
fn a_commit_is_not_called_safe_if_its_flush_fails() {
    let group = Group::new(LEAN)
        .with_access(Access::Svc)
        .with_variable("SHAREDQ_DISK_FAULTS")
        .started();
    let client = group.client();
    let flushed = put_later(&client, "flushed");
    client.put("jobs", "flushed too").unwrap();
    stop_background_flushes(&group);
    let first = put_later(&client, "first");
    let second = put_later(&client, "second");
    fs::write(group.file("fail"), "0").unwrap();
    assert!(matches!(first.wait(), Err(Error::OutcomeUnknown(_))));
    assert!(matches!(second.try_wait(), Err(Error::OutcomeUnknown(_))));
    assert_eq!(flushed.wait(), Ok(()));

    // Once the disk is mended, the client can find out.
    restart_without_shared_memory(&group);
    assert_eq!(second.wait(), Err(Error::CommitLost));
    assert_eq!(contents(&client, "jobs"), ["flushed", "flushed too"]);
}

#[test]
fn the_commit_after_the_limit_waits_for_a_flush() {
    let group = Group::new(&format!("{LEAN}{ROOMY}"))
        .with_access(Access::Xm)
        .started();
    let client = group.client();
    stop_background_flushes(&group);
    let first = put_later(&client, "job");
    for _ in 1..COMMITS_IN_FLIGHT {
        drop(put_later(&client, "job"));
    }
    assert_eq!(first.try_wait(), Ok(false));
    let one_more = put_later(&client, "job");
    assert_eq!(first.try_wait(), Ok(true));
    assert_eq!(one_more.try_wait(), Ok(false));
}

#[test]
fn a_refusal_comes_at_once_and_memory_durability_needs_no_wait() {
    on_both_paths(&format!("durability = 'memory'\n{LEAN}"), |group| {
        let client = group.client();
        assert_eq!(put_later(&client, "job").try_wait(), Ok(true));
        let job = client.read("jobs", Wait::No).unwrap().unwrap();
        client.purge("jobs").unwrap();
        let result = job.finish().commit_later();
        assert!(matches!(result, Err(Error::LockLost { .. })));
    });
}
