//! Writes messages.

use bytes::{BufMut, Bytes, BytesMut};

use super::{APP, Field, MessageType, VERSION, WANTS_ACK};

/// Builds one message in a buffer, which does not grow if it has [`Self::MAX_LEN`] bytes of room.
#[derive(Debug)]
pub struct MessageBuilder<'a>(&'a mut BytesMut);

impl<'a> MessageBuilder<'a> {
    /// Enough for three fields of the greatest length and several short ones.
    pub const MAX_LEN: usize = 832;

    /// Starts a message, in place of what the buffer held.
    pub fn new(buffer: &'a mut BytesMut, kind: MessageType, ssrc: u32) -> Self {
        buffer.clear();
        buffer.put_slice(&[VERSION | kind.subtype(), APP, 0, 0]);
        buffer.put_u32(ssrc);
        buffer.put_slice(kind.name());
        Self(buffer)
    }

    /// Asks for an acknowledgement.
    pub fn wanting_ack(self) -> Self {
        self.0[0] |= WANTS_ACK;
        self
    }

    /// Adds a field with an id below 192, whose value is the `parts` one after another. A value of
    /// more than 255 bytes cannot be written, and is left out: part of a name would be another name.
    pub fn parts(self, Field(id): Field, parts: &[&[u8]]) -> Self {
        if let Ok(length) = u8::try_from(parts.iter().map(|part| part.len()).sum::<usize>()) {
            self.0.put_slice(&[id, length]);
            parts.iter().for_each(|part| self.0.put_slice(part));
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
        self
    }

    /// Adds a field.
    pub fn field(self, field: Field, value: &[u8]) -> Self {
        self.parts(field, &[value])
    }

    /// Adds a field of one 16-bit number.
    pub fn number(self, field: Field, value: u16) -> Self {
        self.field(field, &value.to_be_bytes())
    }

    /// Adds the SSRC of the granted talker's audio.
    pub fn audio_ssrc(self, ssrc: u32) -> Self {
        self.parts(Field::AUDIO_SSRC, &[&ssrc.to_be_bytes(), &[0, 0]])
    }

    /// Adds a field with an MCPTT ID, unless that is not known.
    pub(crate) fn identity(self, field: Field, identity: &[u8]) -> Self {
        if identity.is_empty() { self } else { self.field(field, identity) }
    }

    /// Adds the lists of all talkers' MCPTT IDs and SSRCs. They must come last, because readers
    /// disagree on the layout of the second.
    pub(crate) fn talkers<'b>(
        self,
        talkers: impl Iterator<Item = (&'b [u8], u32)> + Clone,
    ) -> Self {
        let count = talkers.clone().count() as u8;
        let length = 1 + talkers.clone().map(|(identity, _)| 1 + identity.len()).sum::<usize>();
        if let Ok(length) = u8::try_from(length) {
            self.0.put_slice(&[Field::GRANTED_USERS.0, length, count]);
            for (identity, _) in talkers.clone() {
                self.0.put_u8(identity.len() as u8);
                self.0.put_slice(identity);
            }
            self.0.resize(self.0.len().next_multiple_of(4), 0);
        }
        // No more than this many fit in a field.
        let count = count.min(63);
        self.0.put_slice(&[Field::SSRC_LIST.0, 2 + 4 * count, count, 0]);
        talkers.take(count.into()).for_each(|(_, ssrc)| self.0.put_u32(ssrc));
        self
    }

    /// Sets the length, and takes the message out of the buffer.
    pub fn finish(self) -> Bytes {
        let words = (self.0.len() / 4 - 1) as u16;
        self.0[2..4].copy_from_slice(&words.to_be_bytes());
        self.0.split().freeze()
    }
}
