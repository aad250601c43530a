//! Seeded runs of the queue operations, against a plain in-memory model.

use std::collections::BTreeMap;

use sharedq::{Client, Error, Locked, QueueName, RetryPolicy, Shelf, Wait};

use crate::support::*;

const QUEUES: [&str; 3] = ["a", "b", "c"];
const ATTEMPTS: u32 = 3;
const STEPS: usize = 2500;

#[derive(Clone, Debug, PartialEq)]
struct Message {
    queue: QueueName,
    body: Vec<u8>,
    deliveries: u32,
    failures: u32,
    is_locked: bool,
}

/// Every message, by its rank.
#[derive(Default)]
struct Model {
    messages: BTreeMap<u64, Message>,
    last_rank: u64,
}

impl Model {
    fn push(&mut self, message: Message) {
        self.last_rank += 1;
        self.messages.insert(
            self.last_rank,
            Message {
                is_locked: false,
                ..message
            },
        );
    }

    fn put(&mut self, queue: QueueName, body: Vec<u8>) {
        self.push(Message {
            queue,
            body,
            deliveries: 0,
            failures: 0,
            is_locked: false,
        });
    }

    fn ready(&self, queue: QueueName) -> Vec<u64> {
        self.messages
            .iter()
            .filter(|(_, each)| each.queue == queue && !each.is_locked)
            .map(|(&rank, _)| rank)
            .collect()
    }

    fn relocate(&mut self, rank: u64, queue: QueueName, failures: u32) {
        let message = self.messages.remove(&rank).unwrap();
        self.push(Message {
            queue,
            failures,
            ..message
        });
    }
}

struct Run<'c> {
    group: &'c Group,
    clients: &'c [Client; 2],
    /// For each client, what it has locked, with the model's ranks.
    locked: [Vec<(u64, Locked<'c>)>; 2],
    model: Model,
    random: fastrand::Rng,
}

impl Run<'_> {
    fn any_queue(&mut self) -> QueueName {
        queue(self.random.choice(QUEUES).unwrap())
    }

    fn any_body(&mut self) -> Vec<u8> {
        let limit = self
            .random
            .choice([30, 30, 600, 600, 600, 3000, 3000, 90_000])
            .unwrap();
        let mut body = vec![0; self.random.usize(..limit)];
        self.random.fill(&mut body);
        body
    }

    fn step(&mut self) {
        let (who, queue) = (self.random.usize(..2), self.any_queue());
        match self.random.u32(..200) {
            0..90 => self.commit(who),
            90..150 => self.read(who, queue),
            150..180 => self.release(who),
            180..192 => self.compare(),
            192..196 => {
                let from = queue.on_shelf(Shelf::Suspended);
                let ranks = self.model.ready(from);
                assert_eq!(
                    self.clients[who].transfer(from, queue, None).unwrap(),
                    ranks.len() as u64
                );
                ranks
                    .into_iter()
                    .for_each(|rank| self.model.relocate(rank, queue, 0));
            }
            196 => {
                let purged = self
                    .model
                    .messages
                    .extract_if(.., |_, each| each.queue == queue)
                    .count();
                assert_eq!(self.clients[who].purge(queue).unwrap(), purged as u64);
            }
            197 => self.clients[who].checkpoint().unwrap(),
            198 => drop(self.group.run("structure rebuild").ok()),
            _ => self.group.verify(),
        }
    }

    fn commit(&mut self, who: usize) {
        let (mut batch, mut after, mut taken) = (self.clients[who].batch(), Vec::new(), Vec::new());
        for _ in 0..self.random.usize(1..5) {
            let (queue, count) = (self.any_queue(), self.locked[who].len());
            if count == 0 || self.random.u8(..3) == 0 {
                let body = self.any_body();
                batch = batch.put(queue, &body);
                after.push((None, Some(queue), body));
                continue;
            }
            let (rank, message) = self.locked[who].swap_remove(self.random.usize(..count));
            let target = (self.random.u8(..4) == 0).then_some(queue);
            batch = if target.is_some() {
                batch.move_to(message, queue)
            } else {
                batch.finish(message)
            };
            after.push((Some(rank), target, Vec::new()));
            taken.push(rank);
        }
        let was_purged = taken
            .iter()
            .any(|rank| !self.model.messages.contains_key(rank));
        let is_abandoned = self.random.u8(..10) == 0;
        if is_abandoned {
            drop(batch);
        } else if was_purged {
            assert!(matches!(batch.commit(), Err(Error::LockLost { .. })));
        } else {
            batch.commit().unwrap();
            return after.into_iter().for_each(|change| match change {
                (None, queue, body) => self.model.put(queue.unwrap(), body),
                (Some(rank), Some(queue), _) => self.model.relocate(rank, queue, 0),
                (Some(rank), None, _) => drop(self.model.messages.remove(&rank)),
            });
        }
        for rank in taken {
            self.model
                .messages
                .entry(rank)
                .and_modify(|message| message.is_locked = false);
        }
    }

    fn read(&mut self, who: usize, queue: QueueName) {
        let count = self.random.usize(1..5);
        let (messages, ranks) = (
            self.clients[who].read_many(queue, count, Wait::No).unwrap(),
            self.model.ready(queue),
        );
        assert_eq!(messages.len(), count.min(ranks.len()));
        for (message, rank) in messages.into_iter().zip(ranks) {
            let expected = self.model.messages.get_mut(&rank).unwrap();
            (expected.is_locked, expected.deliveries) = (true, expected.deliveries + 1);
            assert!(message.body() == expected.body && message.deliveries() == expected.deliveries);
            self.locked[who].push((rank, message));
        }
    }

    fn release(&mut self, who: usize) {
        let Some(index) = self.random.choice(0..self.locked[who].len()) else {
            return;
        };
        let ((rank, message), has_failed) = (
            self.locked[who].swap_remove(index),
            self.random.u8(..4) != 0,
        );
        let is_suspended = if has_failed {
            !message.retry().unwrap()
        } else {
            message.unlock().map(|()| false).unwrap()
        };
        if let Some(expected) = self.model.messages.get_mut(&rank) {
            (expected.is_locked, expected.failures) =
                (false, expected.failures + u32::from(has_failed));
            assert_eq!(is_suspended, expected.failures == ATTEMPTS);
            let suspend_queue = expected.queue.on_shelf(Shelf::Suspended);
            if is_suspended {
                self.model.relocate(rank, suspend_queue, ATTEMPTS);
            }
        }
    }

    fn compare(&self) {
        for queue in QUEUES
            .into_iter()
            .flat_map(|name| [queue(name), queue(name).on_shelf(Shelf::Suspended)])
        {
            let browsed = self.clients[0]
                .browse(queue)
                .map(Result::unwrap)
                .map(|each| {
                    let (deliveries, failures) = (each.message.deliveries, each.message.failures);
                    Message {
                        queue,
                        body: each.message.body,
                        deliveries,
                        failures,
                        is_locked: each.state == sharedq::MessageState::Locked,
                    }
                });
            let expected: Vec<_> = self
                .model
                .messages
                .values()
                .filter(|each| each.queue == queue)
                .cloned()
                .collect();
            assert!(
                browsed.collect::<Vec<_>>() == expected,
                "{queue} differs from the model"
            );
            let ready = self.model.ready(queue).len() as u32;
            assert_eq!(
                counts(&self.clients[1], queue),
                [ready, expected.len() as u32 - ready, 0]
            );
        }
    }
}

fn agrees_with_the_model(durability: &str, settings: &str, seed: u64) {
    let group = Group::new(&format!(
        "durability = \"{durability}\"\n{SMALL}{settings}{LEAN}"
    ))
    .started();
    let mut policy = RetryPolicy::IMMEDIATE;
    policy.attempts = ATTEMPTS;
    let clients = PATHS.map(|access| {
        group
            .builder()
            .access(access)
            .retry(policy)
            .connect()
            .unwrap()
    });
    let random = fastrand::Rng::with_seed(seed);
    let mut run = Run {
        group: &group,
        clients: &clients,
        locked: Default::default(),
        model: Model::default(),
        random,
    };
    let mut has_spilled = false;
    for _ in 0..STEPS {
        run.step();
        has_spilled |= clients[0].spill_status().unwrap().messages != 0;
    }
    assert_eq!(has_spilled, settings == TIGHT_BUDGET);
    run.compare();
    run.locked = Default::default();
    run.model
        .messages
        .values_mut()
        .for_each(|message| message.is_locked = false);
    group.kill_all();
    group.up();
    run.compare();
    group.verify();
}

#[test]
fn an_xm_and_an_svc_client_agree_with_the_model_on_disk() {
    agrees_with_the_model("disk", "", 1);
}

#[test]
fn an_xm_and_an_svc_client_agree_with_the_model_in_memory() {
    (2..4).for_each(|seed| agrees_with_the_model("memory", "", seed));
}

#[test]
fn clients_agree_with_the_model_while_queues_are_spilled_to_disk() {
    (4..6).for_each(|seed| agrees_with_the_model("memory", TIGHT_BUDGET, seed));
}
