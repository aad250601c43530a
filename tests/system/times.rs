//! Delays keep their order through an outage, and times past the limit are refused.

use std::time::Duration;

use sharedq::limits::LONGEST_TIME;
use sharedq::{Error, PutOptions, RetryPolicy};

use crate::support::*;

#[test]
fn delayed_messages_come_out_in_the_order_of_their_times_after_any_outage() {
    let group = Group::new(&format!("durability = 'memory'\n{LEAN}"))
        .with_variable("SHAREDQ_CLOCK_FAULTS")
        .started();
    let client = group.client();
    // More than the timers take in one step, spread over many turns of their wheel.
    let mut numbers = Vec::from_iter(0..10_000_u32);
    fastrand::Rng::with_seed(3).shuffle(&mut numbers);
    for number in numbers {
        let delay = PATIENCE * 2 * (number + 10);
        client
            .put_with(
                "jobs",
                number.to_string(),
                PutOptions::default().delay(delay),
            )
            .unwrap();
    }
    group.down();
    std::fs::write(
        group.file("clock"),
        (PATIENCE * 30_000).as_millis().to_string(),
    )
    .unwrap();
    group.up();
    eventually("all are ready", || {
        counts(&client, "jobs") == [10_000, 0, 0]
    });
    assert!(group.run("get jobs --all").ok() == numbered(0..10_000));
}

#[test]
fn a_time_past_ten_years_is_refused_and_never_cut() {
    let group = Group::new(LEAN).started();
    let client = group.client();
    let too_long = LONGEST_TIME + Duration::from_millis(1);
    let is_refused = |outcome: Result<(), Error>| matches!(outcome, Err(Error::Invalid(text)) if text.contains("ten years"));
    let delayed = |delay| PutOptions::default().delay(delay);
    assert!(is_refused(client.put_with(
        "jobs",
        "job",
        delayed(too_long)
    )));
    assert!(is_refused(
        client
            .batch()
            .put_with("jobs", "job", delayed(Duration::MAX))
            .commit()
    ));
    assert!(is_refused(
        client
            .put_once("jobs", "key", too_long, "job", PutOptions::default())
            .map(drop)
    ));
    let changes: [fn(&mut RetryPolicy, Duration); 3] = [
        |policy, time| policy.backoff = time,
        |policy, time| policy.max_backoff = time,
        |policy, time| policy.lock_timeout = Some(time),
    ];
    for change in changes {
        let mut policy = RetryPolicy::default();
        change(&mut policy, too_long);
        assert!(is_refused(
            group.builder().retry(policy).connect().map(drop)
        ));
    }
    assert_eq!(counts(&client, "jobs"), [0; 3]);
    client
        .put_with("jobs", "job", delayed(LONGEST_TIME))
        .unwrap();
}

#[test]
fn a_long_delay_ends_on_time_while_the_group_runs() {
    let group = Group::new(LEAN)
        .with_variable("SHAREDQ_CLOCK_FAULTS")
        .started();
    let client = group.client();
    // Each of these starts on a different timer wheel.
    let delays = [600, 86_400, 400 * 86_400].map(Duration::from_secs);
    for delay in delays {
        client
            .put_with("jobs", "job", PutOptions::default().delay(delay))
            .unwrap();
    }
    let set_clock = |shift: Duration| {
        std::fs::write(group.file("new-clock"), shift.as_millis().to_string()).unwrap();
        std::fs::rename(group.file("new-clock"), group.file("clock")).unwrap();
    };
    for (delay, ready) in delays.into_iter().zip(0..) {
        set_clock(delay - Duration::from_secs(300));
        // By the servers' clock this delay is over, so its end shows that the timers have run.
        client
            .put_with(
                "probe",
                "",
                PutOptions::default().delay(Duration::from_millis(1)),
            )
            .unwrap();
        eventually("the timers have run", || counts(&client, "probe")[2] == 0);
        assert_eq!(counts(&client, "jobs"), [ready, 0, 3 - ready]);
        group.verify();
        set_clock(delay);
        eventually("the delay ends", || counts(&client, "jobs")[0] == ready + 1);
    }
}
