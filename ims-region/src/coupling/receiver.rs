//! Queuing what arrives on a link, once.

use cqs_agent::limits::LONGEST_TIME;
use cqs_agent::{Acknowledge, Put, QueueName, RetryPolicy, Shelf, UnitOfWork};
use proclib::Name;
use shm_layout::crash_point;

use super::frame::{BATCH, Parcel, Receipt, SHARE, Shipment, VERSION};
use super::verification;
use crate::envelope::{Envelope, Kind};
use crate::error::Error;
use crate::job::{Letter, Workshop};
use crate::origin::Via;
use crate::program::text_after_code;
use crate::site::{Asker, Destination, Site};

/// A message that has crossed this many links is going round in circles.
const MAX_HOPS: u8 = 32;

pub(super) struct Receiver<'a> {
    workshop: Workshop<'a>,
    link: Name,
}

impl<'a> Receiver<'a> {
    pub(super) fn new(site: &'a Site, link: Name) -> Result<Self, Error> {
        Ok(Self {
            workshop: Workshop {
                site,
                view: site.view()?,
                queues: site.queues(RetryPolicy::IMMEDIATE),
            },
            link,
        })
    }

    pub(super) fn answer(&mut self, frame: &[u8]) -> Vec<u8> {
        let receipt = self.take(frame).map_err(|error| format!("the partner says: {error}"));
        irc_xm::encode(&receipt).unwrap_or_default()
    }

    fn take(&mut self, frame: &[u8]) -> Result<Receipt, Error> {
        let shipment = irc_xm::decode::<Shipment>(frame)
            .ok()
            .filter(|found| found.version == VERSION && found.parcels.len() <= BATCH);
        let not_understood = || {
            Error::Refused(
                "the frame is not understood\n  help: use the same release at both ends".into(),
            )
        };
        let Shipment { stream, parcels, shared, .. } = shipment.ok_or_else(not_understood)?;
        self.workshop.site.refresh(&mut self.workshop.view)?;
        if !self.workshop.queues.is_reachable()? {
            return Err(Error::Refused(format!(
                "the queue server of link {} is not running",
                self.link
            )));
        }
        let (mark, mut unit) = (
            crate::protocol::mark_key((!stream).to_le_bytes(), self.link.padded()),
            UnitOfWork::default(),
        );
        let before = self.workshop.queues.session()?.mark(&mark)?;
        let mut last = before;
        for bytes in parcels
            .iter()
            .filter(|bytes| Parcel::number_of(bytes).is_none_or(|number| number > before))
        {
            let parcel = Parcel::parse(bytes).ok_or_else(not_understood)?;
            last = parcel.number;
            self.deliver(parcel, &mut unit)?;
        }
        let session = self.workshop.queues.session()?;
        if last > before {
            unit.advance(&mark, before + 1..=last, LONGEST_TIME)?;
            crash_point();
            session.commit(&mut unit, Acknowledge::WhenApplied)?;
            crash_point();
        }
        // The mark is read after the flush, since a structure that was lost before it took the commit along.
        let received = session.flush().and_then(|()| session.mark(&mark))?;
        let view = &self.workshop.view;
        let room = shared.iter().map(|queue| {
            let defined = queue.resource_name().and_then(|code| view.transaction(code));
            let queue = defined.map_or(*queue, |transaction| view.catalog.queue_of(transaction));
            let waiting = session
                .query(Some(&queue))?
                .queues
                .iter()
                .find(|each| each.name == queue)
                .map_or(0, |each| each.ready);
            Ok(SHARE.saturating_sub(waiting))
        });
        Ok(Receipt { received, room: room.collect::<Result<_, Error>>()? })
    }

    fn deliver(
        &mut self,
        Parcel { sysid, mut envelope, .. }: Parcel,
        unit: &mut UnitOfWork,
    ) -> Result<(), Error> {
        let (site, view, route) =
            (self.workshop.site, &self.workshop.view, &mut envelope.origin.route);
        route.sysid = if view.is_local(route.sysid) { 0 } else { route.sysid };
        let (via, is_circling) = (route.via, route.hops >= MAX_HOPS);
        let letter = |queue, envelope| Letter { queue, envelope, put: Put::default() };
        let letters = match (envelope.code, via, envelope.kind) {
            _ if is_circling => {
                tracing::error!(
                    "a message for sysid {sysid} goes round in circles, and is suspended\n  help: compare the groups' definitions"
                );
                vec![letter(QueueName::remote(sysid).on_shelf(Shelf::Suspended), envelope)]
            }
            _ if !view.is_local(sysid) => vec![letter(QueueName::remote(sysid), envelope)],
            (Some(name), ..) => self.letters_for(name, envelope)?,
            (None, Via::Queue, _) if let [name, body] = &envelope.segments[..] => {
                return Ok(unit.put(
                    &QueueName::plain(&String::from_utf8_lossy(name))?,
                    body,
                    Put::default(),
                )?);
            }
            (None, Via::Verification, Kind::Input) => {
                vec![Letter::for_origin(Envelope::new(
                    Kind::Reply,
                    envelope.origin,
                    site.name(),
                    verification::answer(view, &envelope.segments),
                ))]
            }
            (None, ..) => vec![Letter::for_origin(envelope)],
        };
        Ok(letters.iter().try_for_each(|letter| letter.add_to(unit, site))?)
    }

    fn letters_for(&mut self, name: Name, mut envelope: Envelope) -> Result<Vec<Letter>, Error> {
        let Workshop { site, view, queues } = &mut self.workshop;
        // The sender's own terminal is not one of this group's.
        let asker = Asker {
            lterm: crate::origin::Origin::NOBODY.lterm,
            user: envelope.user,
            program: None,
        };
        Ok(match (site.find(view, queues, name, asker)?, envelope.kind) {
            (Some(Destination::Remote { sysid, lterm: Some(_) }), _) => {
                vec![Letter::for_remote(sysid, name, envelope)]
            }
            (_, Kind::Message) => vec![Letter::for_terminal(name, envelope)],
            (Some(Destination::Transaction(transaction)), _) => {
                vec![Letter::for_transaction(view, &transaction, envelope)]
            }
            // Directed routing names its destination in the text.
            (Some(Destination::Terminal(lterm)), _) if envelope.is_answered => {
                envelope
                    .segments
                    .iter_mut()
                    .take(1)
                    .for_each(|first| *first = text_after_code(first).to_vec());
                vec![Letter::for_terminal(lterm, Envelope { kind: Kind::Message, ..envelope })]
            }
            _ => {
                let text = format!(
                    "DFS064 {} has no transaction {name}, and has suspended the input\n  help: define it there, then enter /DEQUEUE SUSPEND",
                    site.name()
                );
                tracing::error!("{text}");
                let notice = Envelope {
                    conversation: envelope.conversation,
                    ..Envelope::new(Kind::Failure, envelope.origin, site.name(), vec![text.into()])
                };
                let queue = QueueName::transaction(name).on_shelf(Shelf::Suspended);
                vec![Letter { queue, envelope, put: Put::default() }, Letter::for_origin(notice)]
            }
        })
    }
}
