//! Taking the messages that leave by a link, and sending them until they are acknowledged.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cqs_agent::limits::LONGEST_TIME;
use cqs_agent::{
    Acknowledge, Interest, Message, Put, QueueName, Read, Release, RetryPolicy, Shelf, Source,
    UnitOfWork,
};
use proclib::Name;
use shm_layout::crash_point;

use super::Carrier;
use super::frame::{BATCH, Parcel, Receipt, Shipment, VERSION, mark_of};
use crate::envelope::{Envelope, Kind};
use crate::error::Error;
use crate::origin::{Manner, Origin, Route, Via};
use crate::protocol::TICK;
use crate::queues::Queues;
use crate::site::{Registry, Resource, Site, View};

/// No more is taken for a shipment that has this many bytes.
const SHIPMENT_BYTES: usize = 1 << 20;
/// An idle link asks this often whether its partner is still there.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// And this often, while the partner wants no more of a shared queue that has messages.
const ROOM_POLL: Duration = Duration::from_millis(10);

/// A queue whose messages leave by this link.
struct Feed {
    sysid: u16,
    local_sysid: u16,
    /// The transaction that it is the queue of, if it is one's.
    code: Option<Name>,
    /// For a queue that is shared with others: what the partner calls it, and its room.
    share: Option<(QueueName, usize)>,
}

pub(super) struct Sender<'a> {
    site: &'a Site,
    link: Name,
    queues: Queues,
    carrier: Carrier,
    feeds: BTreeMap<QueueName, Feed>,
    last_call: Instant,
}

fn feeds_of(view: &View, link: Name) -> BTreeMap<QueueName, Feed> {
    let feed = |sysid: u16, code, shared_as: Option<QueueName>| {
        let path = view
            .path_to(sysid)
            .filter(|path| view.link_of(path) == link && !view.is_local(sysid))?;
        Some(Feed {
            sysid,
            local_sysid: path.local_sysid,
            code,
            share: shared_as.map(|queue| (queue, 0)),
        })
    };
    let config = &view.catalog.config;
    let paths = config
        .msnames
        .iter()
        .filter_map(|path| Some((QueueName::remote(path.sysid), feed(path.sysid, None, None)?)));
    let served =
        view.transactions().filter(|each| view.status.is_served(Resource::Transaction, each.code));
    let transactions = served.filter_map(|each| {
        let (sysids, is_here) = view.places_of(each.code);
        let shared_as = (is_here || sysids.len() > 1).then(|| QueueName::transaction(each.code));
        let found = sysids.into_iter().find_map(|sysid| feed(sysid, Some(each.code), shared_as))?;
        Some((view.catalog.queue_of(each), found))
    });
    let plain = config.remotes.iter().filter_map(|remote| {
        let queue = QueueName::plain(remote.queue.as_ref()?).ok()?;
        Some((
            queue,
            remote
                .sysids
                .iter()
                .find_map(|&sysid| feed(sysid, None, remote.is_shared().then_some(queue)))?,
        ))
    });
    paths.chain(transactions).chain(plain).collect()
}

impl<'a> Sender<'a> {
    /// Sends while it `goes_on`. It tells `say` how things stand.
    pub(super) fn run(
        site: &'a Site,
        link: Name,
        carrier: Carrier,
        goes_on: &dyn Fn(&View) -> bool,
        say: &mut dyn FnMut(String),
    ) -> Result<(), Error> {
        let (mut view, queues, mut activity) =
            (site.view()?, site.queues(RetryPolicy::IMMEDIATE), None);
        let mut sender = Self {
            site,
            link,
            queues,
            carrier,
            feeds: feeds_of(&view, link),
            last_call: Instant::now(),
        };
        while goes_on(&view) {
            let stepped = match activity {
                _ if !sender.queues.is_reachable()? => {
                    Err("its queue server is not running".into())
                }
                Some(_) => sender.step(&view)?,
                None => sender.begin()?,
            };
            match stepped {
                Ok(()) if activity.is_some() => {}
                Ok(()) => {
                    activity = Registry::links(&site.home).claim(&[link], TICK)?;
                    say("is active".into());
                }
                Err(cause) => {
                    activity = None;
                    say(format!("is not active: {cause}"));
                    std::thread::sleep(TICK / 5);
                }
            }
            if site.refresh(&mut view)? {
                (sender.feeds, sender.last_call) =
                    (feeds_of(&view, link), sender.last_call - HEARTBEAT);
            }
        }
        Ok(())
    }

    /// Finds out whether the partner is there, and how far it has got.
    fn begin(&mut self) -> Result<Result<(), String>, Error> {
        let (outbound, session) = (QueueName::outbound(self.link), self.queues.session()?);
        // What a dead predecessor has locked must be back in its place, or later messages would pass it.
        let is_own = |queue: &QueueName| {
            *queue == outbound || self.feeds.get(queue).is_some_and(|feed| feed.share.is_none())
        };
        if session.query(None)?.queues.iter().any(|queue| queue.locked != 0 && is_own(&queue.name))
        {
            return Ok(Err("messages of its queues are still locked".into()));
        }
        let received = match self.call(Vec::new())? {
            Ok(received) => received,
            Err(cause) => return Ok(Err(cause)),
        };
        // After a restore from a backup, the partner has seen numbers that would be used again.
        let (session, mut unit) = (self.queues.session()?, UnitOfWork::default());
        unit.advance(&mark_of(b"NUMBERED", self.link), received..=received, LONGEST_TIME)?;
        Ok(session.commit(&mut unit, Acknowledge::WhenApplied).map(|_| Ok(()))?)
    }

    fn step(&mut self, view: &View) -> Result<Result<(), String>, Error> {
        let (session, mut messages) = (self.queues.session()?, Vec::new());
        // A number must be on disk before anyone hears of it.
        session.flush()?;
        session.read(
            &Read {
                source: Source::Queue(QueueName::outbound(self.link)),
                count: BATCH,
                wait: Duration::ZERO,
            },
            &mut messages,
        )?;
        if messages.is_empty() {
            let is_held_up =
                self.feeds.values().any(|feed| feed.share.is_some_and(|(_, room)| room == 0));
            let is_quiet = !self.take(view, if is_held_up { ROOM_POLL } else { TICK })?;
            let must_ask = is_quiet && (is_held_up || self.last_call.elapsed() >= HEARTBEAT);
            return Ok(if must_ask { self.call(Vec::new())?.map(drop) } else { Ok(()) });
        }
        let numbered: Vec<_> = messages
            .iter()
            .map(|message| (Parcel::number_of(&message.body), message.lock()))
            .collect();
        crash_point();
        let answered = self.call(messages.into_iter().map(|message| message.body).collect())?;
        crash_point();
        let (session, mut unit) = (self.queues.session()?, UnitOfWork::default());
        let received = answered.as_ref().map_or(0, |&received| received);
        let (done, kept) =
            numbered.split_at(numbered.partition_point(|&(number, _)| number <= Some(received)));
        done.iter().try_for_each(|&(_, lock)| unit.delete(lock))?;
        if !unit.is_empty() {
            session.commit(&mut unit, Acknowledge::WhenApplied)?;
        }
        if !kept.is_empty() {
            session.release(
                &kept.iter().map(|&(_, lock)| lock).collect::<Vec<_>>(),
                Release::Unlock,
            )?;
        }
        Ok(answered.map(drop))
    }

    /// Numbers messages of the feeds, and moves them to the link's own queue. Returns whether there were any.
    fn take(&mut self, view: &View, wait: Duration) -> Result<bool, Error> {
        let (session, mut messages) = (self.queues.session()?, Vec::<Message>::new());
        let room_of = |feed: &Feed| feed.share.map_or(BATCH, |(_, room)| room);
        let open: Vec<Interest> = self
            .feeds
            .iter()
            .filter(|(_, feed)| room_of(feed) != 0)
            .map(|(&queue, _)| queue.into())
            .collect();
        session.set_interests(&open)?;
        let mut is_open = true;
        while is_open
            && messages.len() < BATCH
            && messages.iter().map(|each| each.body.len()).sum::<usize>() < SHIPMENT_BYTES
        {
            let before = messages.len();
            session.read(
                &Read {
                    source: Source::Interests,
                    count: 1,
                    wait: if before == 0 { wait } else { Duration::ZERO },
                },
                &mut messages,
            )?;
            let Some((queue, feed)) = messages
                .get(before)
                .and_then(|first| Some((first.queue, self.feeds.get_mut(&first.queue)?)))
            else {
                break;
            };
            let count = room_of(feed).min(BATCH - before) - 1;
            if count != 0 {
                session.read(
                    &Read { source: Source::Queue(queue), count, wait: Duration::ZERO },
                    &mut messages,
                )?;
            }
            if let Some((_, room)) = &mut feed.share {
                *room -= messages.len() - before;
                is_open = *room != 0;
            }
        }
        if messages.is_empty() {
            return Ok(false);
        } else if self.site.has_changed(view) {
            // While this was waiting, an operator may have stopped the link or moved their queue.
            let locks: Vec<_> = messages.iter().map(Message::lock).collect();
            return Ok(session.release(&locks, Release::Unlock).map(|_| true)?);
        }
        let (mark, mut unit) = (mark_of(b"NUMBERED", self.link), UnitOfWork::default());
        let (last, mut count) = (session.mark(&mark)?, 0);
        for message in messages {
            let (lock, queue) = (message.lock(), message.queue);
            match self
                .feeds
                .get(&queue)
                .and_then(|feed| feed.wrap(message, self.site, last + count + 1))
            {
                Some(parcel) => {
                    unit.put(&QueueName::outbound(self.link), &parcel.to_bytes(), Put::default())?;
                    unit.delete(lock)?;
                    count += 1;
                }
                None => unit.move_to(lock, &queue.on_shelf(Shelf::Suspended))?,
            }
        }
        unit.advance(&mark, last + 1..=last + count, LONGEST_TIME)?;
        crash_point();
        match session.commit(&mut unit, Acknowledge::WhenApplied)? {
            cqs_agent::Outcome::Committed => Ok(true),
            _ => Err(cqs_agent::Error::Interrupted.into()),
        }
    }

    /// Returns the last number that the partner has.
    fn call(&mut self, parcels: Vec<Vec<u8>>) -> Result<Result<u64, String>, Error> {
        let (session, mark) = (self.queues.session()?, mark_of(b"STREAM  ", self.link));
        let mut stream = session.mark(&mark)?;
        if stream == 0 {
            let mut unit = UnitOfWork::default();
            stream = u64::from_le_bytes(cf_emulator::random_bytes()) >> 1 | 1;
            unit.remember(&mark, stream, LONGEST_TIME)?;
            session.commit(&mut unit, Acknowledge::WhenApplied).and_then(|_| session.flush())?;
        }
        let shared = self.feeds.values().filter_map(|feed| Some(feed.share?.0)).collect();
        let answer = (self.carrier)(&irc_xm::encode(&Shipment {
            version: VERSION,
            stream,
            parcels,
            shared,
        })?);
        self.last_call = Instant::now();
        let receipt = answer.and_then(|bytes| {
            irc_xm::decode::<Result<Receipt, String>>(&bytes).map_err(|error| error.to_string())?
        });
        Ok(receipt.map(|Receipt { received, room }| {
            let shares = self.feeds.values_mut().filter_map(|feed| feed.share.as_mut());
            shares.zip(room).for_each(|((_, known), room)| *known = room as usize);
            received
        }))
    }
}

impl Feed {
    /// `None` means that someone has put a message on a remote queue that names no destination.
    fn wrap(&self, message: Message, site: &Site, number: u64) -> Option<Parcel> {
        let unanswered = |via, segments| Envelope {
            is_answered: true,
            ..Envelope::new(
                Kind::Input,
                Origin { route: Route { via, ..Route::TERMINAL }, ..Origin::NOBODY },
                site.name(),
                segments,
            )
        };
        let mut envelope = match (message.queue.kind(), self.code) {
            (cqs_agent::QueueKind::Plain, _) => {
                unanswered(Via::Queue, vec![message.queue.as_str().into(), message.body])
            }
            (_, Some(code)) => {
                let found = Envelope::parse(&message.body)
                    .unwrap_or_else(|| unanswered(Via::Terminal, vec![message.body]));
                Envelope { code: Some(code), ..found }
            }
            (_, None) => Envelope::parse(&message.body)?,
        };
        let route = &mut envelope.origin.route;
        route.sysid = if route.sysid == 0 { self.local_sysid } else { route.sysid };
        route.hops = route.hops.saturating_add(1);
        // A region of another group cannot hear a client's verdict.
        route.manner =
            if route.manner == Manner::Confirmed { Manner::Awaited } else { route.manner };
        Some(Parcel { number, sysid: self.sysid, envelope })
    }
}
