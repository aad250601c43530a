//! A fixed series of steps that between them make every kind of store under the latch.
//!
//! Before each step it prints what the queues will hold after it, by a model of its own, and after
//! the step it prints `done`. Whenever it is killed, the queues must hold what one of the last two
//! such lines says.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use sharedq::{Access, Client, Error, Home, Name, PutOptions, QueueName, RetryPolicy, Wait};
use sharedq_group::members::{self, Role};

struct Script {
    model: BTreeMap<&'static str, VecDeque<String>>,
}

fn body(tag: &str, len: usize) -> String {
    format!("{tag}{}", ".".repeat(len - tag.len()))
}

impl Script {
    fn step(
        &mut self,
        removed: &[&'static str],
        added: &[(&'static str, &str)],
        action: impl FnOnce(),
    ) {
        for queue in removed {
            self.model.get_mut(queue).unwrap().pop_front().unwrap();
        }
        for (queue, text) in added {
            let summary = format!("{}/{}", text.trim_end_matches('.'), text.len());
            self.model.entry(queue).or_default().push_back(summary);
        }
        let contents = self
            .model
            .iter()
            .flat_map(|(queue, texts)| texts.iter().map(move |text| format!("{queue}:{text}")));
        println!("{}", contents.collect::<Vec<_>>().join(" "));
        action();
        println!("done");
    }

    fn put(&mut self, client: &Client, queue: &'static str, text: &str) {
        self.step(&[], &[(queue, text)], || client.put(queue, text).unwrap());
    }

    fn take(&mut self, client: &Client, queue: &'static str) {
        self.step(&[queue], &[], || {
            settle(client, queue, |message| message.finish().commit())
        });
    }
}

/// A lock can be lost only with a server that was killed, and the message then comes again.
fn settle<'c>(
    client: &'c Client,
    queue: &str,
    finish: impl Fn(sharedq::Locked<'c>) -> Result<(), Error>,
) {
    while let Err(error) = finish(client.read(queue, Wait::Forever).unwrap().unwrap()) {
        assert!(matches!(error, Error::LockLost { .. }), "{error}");
    }
}

pub fn perform(is_long: bool) {
    let mut script = Script {
        model: BTreeMap::new(),
    };
    let client = Client::builder()
        .retry(RetryPolicy::IMMEDIATE)
        .connect()
        .unwrap();
    queue_work(&mut script, &client);
    if is_long {
        server_work(&mut script, &client);
    }
}

fn queue_work(script: &mut Script, client: &Client) {
    let (small, medium, large) = (
        body("small", 100),
        body("medium", 2000),
        body("large", 70_000),
    );
    script.put(client, "a", &small);
    script.take(client, "a");
    script.put(client, "a", &medium);
    script.step(&[], &[("a", "one"), ("a", "two"), ("b", &large)], || {
        client
            .batch()
            .put("a", "one")
            .put("a", "two")
            .put("b", &large)
            .commit()
            .unwrap();
    });
    script.step(&[], &[], || {
        drop(client.read_many("a", 2, Wait::No).unwrap())
    });
    script.step(&[], &[], || {
        assert!(
            client
                .read("a", Wait::Forever)
                .unwrap()
                .unwrap()
                .retry()
                .unwrap()
        )
    });
    script.step(&["a"], &[("b", "output")], || {
        settle(client, "a", |message| {
            message.finish().put("b", "output").commit()
        })
    });
    script.step(&["b"], &[("c", &large)], || {
        settle(client, "b", |message| {
            client.batch().move_to(message, "c").commit()
        })
    });
    script.take(client, "c");
    // A key that is never used again, so that the script can be run again.
    let key = format!("{:?}", std::time::SystemTime::now());
    let put_once = || {
        client
            .put_once(
                "c",
                &key,
                Duration::from_secs(60),
                "once",
                PutOptions::default(),
            )
            .unwrap()
    };
    script.step(&[], &[("c", "once")], || assert!(put_once()));
    script.step(&[], &[], || assert!(!put_once()));
    script.step(&[], &[], || {
        assert!(
            client
                .read_any(&["idle", "quiet"], Wait::For(Duration::from_millis(1)))
                .unwrap()
                .is_none()
        )
    });
    script.step(&[], &[("d", "late")], || {
        client
            .put_with(
                "d",
                "late",
                PutOptions::default().delay(Duration::from_millis(5)),
            )
            .unwrap()
    });
    script.step(&["a", "a"], &[], || assert_eq!(client.purge("a"), Ok(2)));
}

fn server_work(script: &mut Script, client: &Client) {
    let home = Home::from_env().unwrap();
    script.take(client, "d");
    // Two waiters, so that one is woken by the put and must pass the rest on.
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                drop(
                    Client::builder()
                        .retry(RetryPolicy::IMMEDIATE)
                        .connect()
                        .unwrap()
                        .read("w", Wait::For(Duration::from_secs(5)))
                        .unwrap(),
                )
            });
        }
        std::thread::sleep(Duration::from_millis(20));
        script.put(client, "w", "wake");
    });
    // Past the overflow threshold, and back.
    let filler = body("filler", 400_000);
    script.step(&[], &[("f", filler.as_str()); 2], || {
        client
            .batch()
            .put("f", &filler)
            .put("f", &filler)
            .commit()
            .unwrap()
    });
    // This put wakes the spiller, and the second filler goes to disk.
    script.put(client, "f", "last");
    while client.spill_status().unwrap().messages == 0 {
        std::thread::sleep(Duration::from_millis(2));
    }
    script.step(&[], &[], || client.checkpoint().unwrap());
    for _ in 0..3 {
        script.take(client, "f");
    }
    // These fill a page, start another, and then empty both.
    let half_page = body("half", 8200);
    for _ in 0..3 {
        script.put(client, "h", &half_page);
    }
    for _ in 0..3 {
        script.take(client, "h");
    }
    script.step(&["c"], &[], || outlive_the_queue_servers(&home));
    script.step(&[], &[("n", "volatile")], || {
        client
            .put_with("n", "volatile", PutOptions::default().nonrecoverable())
            .unwrap()
    });
    script.step(&[], &[], || {
        let store = cf_emulator::Store::open(&home).unwrap().into();
        cf_emulator::Structure::find(&store)
            .inspect(|structure| structure.give_up("the script asks for it"))
            .ok();
        client.status().unwrap();
    });
    script.take(client, "b");
    // The memory for this is given back a few seconds later, and the next run takes it again.
    script.put(client, "g", &body("grown", 600_000));
    script.take(client, "g");
    // This starts on a coarse timer wheel. The model ignores a terminal's queue.
    let later = PutOptions::default().delay(Duration::from_secs(17));
    client
        .put_with(QueueName::terminal(Name::literal("LATER")), "", later)
        .unwrap();
}

fn outlive_the_queue_servers(home: &Home) {
    let client = Client::builder()
        .access(Access::Svc)
        .retry(RetryPolicy::IMMEDIATE)
        .connect()
        .unwrap();
    let has_killed = std::cell::Cell::new(false);
    settle(&client, "c", |message| {
        if !has_killed.replace(true) {
            let servers = members::list(home)
                .into_iter()
                .filter(|member| member.id.role == Role::QueueServer);
            for handle in servers.filter_map(|member| member.open(home)) {
                let _ = rustix::process::pidfd_send_signal(&handle, rustix::process::Signal::KILL);
                let _ = rustix::event::poll(
                    &mut [rustix::event::PollFd::new(
                        &handle,
                        rustix::event::PollFlags::IN,
                    )],
                    None,
                );
            }
            // A newcomer finds the dead server's connection, and spares its lock.
            sharedq::connect().unwrap();
        }
        message.finish().commit()
    });
    let is_cleared_up = || {
        let structure =
            cf_emulator::Structure::find(&cf_emulator::Store::open(home).unwrap().into());
        structure.is_ok_and(|structure| {
            structure
                .connectors()
                .all(|token| structure.store().is_alive(token))
        })
    };
    while !is_cleared_up() {
        std::thread::sleep(Duration::from_millis(2));
    }
}
