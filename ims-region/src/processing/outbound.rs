//! Messages that are ready to be put on a queue, and the ways to make and commit them.
//!
//! An *envelope* is a message's text with its routing data, and its *origin* is the terminal (the
//! client) that entered the original input. A *transaction* is a named kind of request, which
//! worker processes called regions run. `ims` is the context of the server that makes the message.

use cqs_agent::{Acknowledge, PutSettings, QueueName, UnitOfWork};
use sharedq_config::{Name, Transaction};

use super::job::InputJob;
use crate::model::envelope::{Envelope, Kind, Segments};
use crate::model::output_error::OutputError;
use crate::system::{DefinitionsSnapshot, SystemContext, ThreadContext, TraceTable};

/// A message, the queue that it is for, and the options with which it is put there.
pub(crate) struct OutboundMessage {
    pub(crate) queue: QueueName,
    pub(crate) envelope: Envelope,
    pub(crate) put: PutSettings,
}

impl OutboundMessage {
    fn new(queue: QueueName, envelope: Envelope) -> Self {
        Self {
            queue,
            envelope,
            put: PutSettings::default(),
        }
    }

    /// A message for the terminal `lterm` of this group (this running copy of sharedq).
    pub(crate) fn for_terminal(lterm: Name, envelope: Envelope) -> Self {
        Self::new(QueueName::terminal(lterm), envelope)
    }

    /// A message for the terminal or client that entered the original input.
    pub(crate) fn for_origin(envelope: Envelope) -> Self {
        Self::new(envelope.origin.queue(), envelope)
    }

    /// A message for the transaction or terminal `name` in the group that has the number `sysid`.
    pub(crate) fn for_remote(sysid: u16, name: Name, mut envelope: Envelope) -> Self {
        envelope.code = Some(name);
        Self::new(QueueName::remote(sysid), envelope)
    }

    /// An input for `transaction`.
    pub(crate) fn for_transaction(
        snapshot: &DefinitionsSnapshot,
        transaction: &Transaction,
        envelope: Envelope,
    ) -> Self {
        Self {
            queue: snapshot.catalog.queue_of(transaction),
            envelope,
            put: input_put_settings(transaction),
        }
    }

    /// Adds the put of this message to `unit`.
    pub(crate) fn add_to(
        &self,
        unit: &mut UnitOfWork,
        ims: &SystemContext,
    ) -> Result<(), cqs_agent::Error> {
        self.add_with_buffer(unit, ims, &mut Vec::new())
    }

    /// As [`Self::add_to`], and encodes the message in `bytes`, which the caller can use again.
    pub(crate) fn add_with_buffer(
        &self,
        unit: &mut UnitOfWork,
        ims: &SystemContext,
        bytes: &mut Vec<u8>,
    ) -> Result<(), cqs_agent::Error> {
        self.envelope
            .write_with_text(&self.envelope.segments, bytes);
        ims.stats.trace(
            TraceTable::SharedQueues,
            "PUT",
            self.queue.resource_name(),
            bytes.len() as u64,
        );
        unit.put(&self.queue, bytes, self.put)
    }
}

/// The options with which an input for `transaction` is put.
pub(crate) fn input_put_settings(transaction: &Transaction) -> PutSettings {
    // Handing a message straight to a waiting region would bypass any limit on how many regions run
    // the transaction at once.
    let has_region_limit = transaction.serial.is_some() || transaction.max_regions != 0;
    PutSettings {
        prefers_local: !has_region_limit,
        is_nonrecoverable: transaction.nonrecoverable,
        ..PutSettings::default()
    }
}

/// Adds the puts of all `messages` to `unit`.
pub(crate) fn put_all(
    messages: &[OutboundMessage],
    unit: &mut UnitOfWork,
    ims: &SystemContext,
) -> Result<(), cqs_agent::Error> {
    for message in messages {
        message.add_to(unit, ims)?;
    }
    Ok(())
}

impl InputJob {
    /// The envelope for an output of this job. An output has the origin and the user of the input.
    pub(super) fn output_envelope(
        &self,
        ims: &SystemContext,
        kind: Kind,
        segments: Segments,
    ) -> Envelope {
        let mut envelope = Envelope::new(kind, self.envelope.origin, ims.name(), segments);
        envelope.is_local = self.is_local;
        envelope.user = self.envelope.user;
        envelope
    }

    /// The answer that the input's terminal is waiting for.
    ///
    /// The answer carries the input's scratch pad, which is the saved state of a conversation (a
    /// series of inputs). Unless `kind` is [`Kind::Reply`], the pad tells the terminal that its
    /// conversation has ended abnormally.
    pub(super) fn answer(
        &self,
        ims: &SystemContext,
        kind: Kind,
        segments: Segments,
    ) -> OutboundMessage {
        let mut envelope = self.output_envelope(ims, kind, segments);
        envelope.conversation = self.envelope.conversation;
        envelope.scratch_pad = self.envelope.scratch_pad.clone();
        self.in_same_unit_of_work(OutboundMessage::for_origin(envelope))
    }

    /// Gives `message` the input's unit of work id, so that the two can be traced together.
    pub(super) fn in_same_unit_of_work(&self, mut message: OutboundMessage) -> OutboundMessage {
        message.put.unit_of_work = self.unit_of_work;
        message
    }
}

impl ThreadContext<'_> {
    /// Commits `messages` on their own, with no input to delete, and waits until they are durable.
    pub(crate) fn send(&mut self, messages: &[OutboundMessage]) -> Result<(), OutputError> {
        let mut unit = UnitOfWork::default();
        put_all(messages, &mut unit, self.ims).map_err(OutputError::from_commit)?;
        let session = self.queues.session().map_err(OutputError::from_commit)?;
        session
            .commit(&mut unit, Acknowledge::WhenDurable)
            .map_err(OutputError::from_commit)?;
        Ok(())
    }
}
