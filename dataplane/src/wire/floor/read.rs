//! Reads messages in place, and as tolerantly as their framing allows.

use super::{
    APP, Field, HEADER_LEN, Indicator, LONG_FIELDS, MessageType, TYPES, VERSION, WANTS_ACK,
};
use crate::wire::Head;

const PADDED: u8 = 0x20;

/// One message, whose framing has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    kind: MessageType,
    header: [u8; HEADER_LEN],
    bytes: &'a [u8],
    fields: &'a [u8],
}

/// Why part of a datagram is not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FloorError {
    /// It is not RTCP, or a length in it points past its end.
    #[error("the message's framing is broken")]
    Malformed,
    /// It is RTCP of another kind, such as a report.
    #[error("the packet is RTCP, but no MCPTT message")]
    OtherRtcp,
    /// Its subtype is unknown, or asks for an acknowledgement that it cannot have.
    #[error("the message is of an unknown type")]
    Unknown,
}

/// What differs in one UE's copy of a Taken or an Idle, apart from the header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FieldEdits {
    pub audio_ssrc: Option<u32>,
    /// What is added to the sequence number.
    pub sequence_offset: u16,
}

impl FieldEdits {
    /// Edits a message in place. A field that it lacks is not added.
    pub fn apply(self, bytes: &mut [u8]) {
        let Some(message) = Message::first(bytes) else { return };
        let ssrc = message.offset_of(Field::AUDIO_SSRC, 4).zip(self.audio_ssrc);
        let sequence = message.offset_of(Field::SEQUENCE, 2).zip(message.number(Field::SEQUENCE));
        if let Some((at, ssrc)) = ssrc {
            bytes[at..][..4].copy_from_slice(&ssrc.to_be_bytes());
        }
        if let Some((at, number)) = sequence {
            let number = number.wrapping_add(self.sequence_offset);
            bytes[at..][..2].copy_from_slice(&number.to_be_bytes());
        }
    }
}

/// The messages in a datagram. Iteration stops after a framing error.
pub fn messages(datagram: &[u8]) -> impl Iterator<Item = Result<Message<'_>, FloorError>> {
    let mut rest = Some(datagram);
    std::iter::from_fn(move || {
        let bytes = rest.take()?;
        let packet = match *bytes {
            [first, 192..=223, high, low, ..] if first & 0xc0 == VERSION => {
                bytes.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
            }
            _ => None,
        };
        let Some((packet, after)) = packet else { return Some(Err(FloorError::Malformed)) };
        rest = Some(after).filter(|after| !after.is_empty());
        Some(Message::parse(packet))
    })
}

impl<'a> Message<'a> {
    /// The first message in `bytes`, if it is valid.
    pub fn first(bytes: &'a [u8]) -> Option<Self> {
        messages(bytes).next()?.ok()
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, FloorError> {
        if bytes[1] != APP {
            return Err(FloorError::OtherRtcp);
        }
        let (&header, mut fields) =
            bytes.split_first_chunk::<HEADER_LEN>().ok_or(FloorError::Malformed)?;
        let mut known = TYPES.iter().filter(|(_, name, ..)| header.ends_with(*name)).peekable();
        known.peek().ok_or(FloorError::OtherRtcp)?;
        let matches = |subtype, may_ack| {
            header[0] & 0x0f == subtype && (may_ack || header[0] & WANTS_ACK == 0)
        };
        let &(kind, ..) = known
            .find(|&&(_, _, subtype, may_ack)| matches(subtype, may_ack))
            .ok_or(FloorError::Unknown)?;
        if header[0] & PADDED != 0 {
            let length =
                fields.last().and_then(|&padding| fields.len().checked_sub(padding.into()));
            fields = &fields[..length.ok_or(FloorError::Malformed)?];
        }

        let message = Self { kind, header, bytes, fields };
        let mut rest = fields;
        // Senders disagree on the layout of the SSRC list, so the framing is not checked from there
        // on.
        while let [id, ..] = *rest
            && Field(id) != Field::SSRC_LIST
        {
            (_, _, rest) = split_field(rest).ok_or(FloorError::Malformed)?;
        }
        Ok(message)
    }

    /// The message's type.
    pub fn kind(self) -> MessageType {
        self.kind
    }

    /// Whether its sender wants it acknowledged.
    pub fn wants_ack(self) -> bool {
        self.header[0] & WANTS_ACK != 0
    }

    /// The SSRC in its header.
    pub fn ssrc(self) -> u32 {
        u32::from_be_bytes([self.header[4], self.header[5], self.header[6], self.header[7]])
    }

    /// The whole message, as it was received.
    pub fn as_bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// Its header under another SSRC.
    pub(crate) fn head_with_ssrc(self, ssrc: u32) -> Head {
        let mut header = self.header;
        header[4..8].copy_from_slice(&ssrc.to_be_bytes());
        Head::from(header)
    }

    /// The value of a field, under its present id or the one that it had before version 13.3.
    pub fn field(self, wanted: Field) -> Option<&'a [u8]> {
        let mut rest = self.fields;
        loop {
            let (id, value);
            (id, value, rest) = split_field(rest)?;
            let id = match id {
                102..=106 => id - 102,
                108..=116 => id - 103,
                _ => id,
            };
            if Field(id) == wanted {
                return Some(value);
            }
        }
    }

    /// Where a field's value begins in [`Self::as_bytes`], if it has at least `length` bytes.
    fn offset_of(self, field: Field, length: usize) -> Option<usize> {
        let value = self.field(field).filter(|value| value.len() >= length)?;
        Some(value.as_ptr().addr() - self.bytes.as_ptr().addr())
    }

    /// The two bytes that a field begins with.
    pub fn pair(self, field: Field) -> Option<[u8; 2]> {
        self.field(field)?.first_chunk().copied()
    }

    /// The 16-bit number that a field begins with.
    pub fn number(self, field: Field) -> Option<u16> {
        self.pair(field).map(u16::from_be_bytes)
    }

    /// The Floor Indicator.
    pub fn indicator(self) -> Option<Indicator> {
        self.number(Field::INDICATOR).map(Indicator)
    }

    /// Whether it is about the talker who overrides another on a dual floor.
    pub(crate) fn is_about_override(self) -> bool {
        self.indicator().is_some_and(|indicator| indicator.0 & Indicator::DUAL_FLOOR != 0)
    }

    /// Whether it is about a floor that more than one may hold.
    pub(crate) fn shares_floor(self) -> bool {
        self.indicator().is_some_and(Indicator::shares_floor)
    }

    /// The entries of the List of SSRCs. Senders put one or two spare bytes after the count.
    pub(crate) fn ssrcs(self) -> Option<impl Iterator<Item = u32> + Clone> {
        let (&count, rest) = self.field(Field::SSRC_LIST)?.split_first()?;
        let spare = rest.len().checked_sub(4 * usize::from(count)).filter(|spare| *spare <= 2)?;
        Some(rest[spare..].as_chunks().0.iter().copied().map(u32::from_be_bytes))
    }

    /// Whether a Release Multi Talker is about the talker with this MCPTT ID and audio SSRC.
    pub(crate) fn releases(self, identity: &[u8], ssrc: Option<u32>) -> bool {
        match self.field(Field::USER_ID).filter(|_| !identity.is_empty()) {
            // One user can talk on two UEs.
            Some(user) => {
                user == identity && self.audio_ssrc().zip(ssrc).is_none_or(|(a, b)| a == b)
            }
            None => ssrc.is_some() && self.audio_ssrc() == ssrc,
        }
    }

    /// The SSRC of the granted talker's audio.
    pub fn audio_ssrc(self) -> Option<u32> {
        self.field(Field::AUDIO_SSRC)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// The entries of a field that lists users.
    pub fn users(self, field: Field) -> Option<impl Iterator<Item = &'a [u8]> + Clone> {
        let (&count, mut rest) = self.field(field)?.split_first()?;
        Some((0..count).map_while(move |_| {
            let (&length, after) = rest.split_first()?;
            let user;
            (user, rest) = after.split_at_checked(length.into())?;
            Some(user)
        }))
    }
}

/// The first field's id and value, and what follows its padding.
fn split_field(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (id, start, length) = match *bytes {
        [id, high, low, ..] if id >= LONG_FIELDS => (id, 3, u16::from_be_bytes([high, low]).into()),
        [id, length, ..] if id < LONG_FIELDS => (id, 2, usize::from(length)),
        _ => return None,
    };
    let end = start + length;
    Some((id, bytes.get(start..end)?, bytes.get(end.next_multiple_of(4)..).unwrap_or_default()))
}
