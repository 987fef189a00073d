//! The frames that nodes exchange about a group that they share.
//!
//! ```text
//!  0       1       2                       8               12
//!  | type  | detail|      group's key      |  guest's UE   | body...
//! ```
//!
//! The type is 192 or more, a range that RFC 7983 leaves unused, so frames can share a port with
//! RTP. A frame of an unknown type is dropped, so a new layout must use new types.

use bytes::{BufMut, BytesMut};

use super::Head;
use crate::types::{EndCause, FloorRights, Kind, TrunkKey, UeId, WorkerId};

const FIRST_TYPE: u8 = 0xc0;
const IS_CODEC: u8 = 0x80;
const IS_NOISE: u8 = 0x40;
const IS_OVER: u8 = 0x80;
/// The UE's id takes this many bits of its word, and the UE's worker takes the rest.
const UE_BITS: u32 = 26;

/// A value's number on the wire is its position in these arrays.
const KINDS: [Kind; 5] =
    [Kind::Normal, Kind::Broadcast, Kind::ImminentPeril, Kind::Emergency, Kind::System];
const CAUSES: [EndCause; 6] = [
    EndCause::Command,
    EndCause::HangTimer,
    EndCause::BroadcastOver,
    EndCause::Preempted,
    EndCause::LastMember,
    EndCause::ConditionsNotMet,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub key: TrunkKey,
    pub frame_type: FrameType,
    /// The guest's UE that it is from or for, or whose burst it is.
    pub ue: Option<(WorkerId, UeId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameType {
    ToGuest(ToGuest),
    ToOwner(ToOwner),
}

/// What the RTP packet in a frame carries. Only its first node knows the sender's payload types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Codec,
    /// Talk that is not known to be the codec, such as a telephone event.
    Other,
    Noise,
}

/// A frame from the owner node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToGuest {
    /// The body is RTP.
    Media { kind: Kind, payload: Payload },
    /// The body is a floor message for the UE alone.
    ToOne,
    /// The body is a floor message for all but the UE.
    ToAll,
    /// The body is the latest Taken or Idle, if there is one.
    Status(Status, CommandSeq),
}

/// A frame from a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToOwner {
    /// The body is the UE's RTP.
    Voice { payload: Payload },
    /// The body is a [`ForwardedFloorMessage`].
    Message,
    /// The UE has left the call, or may no longer talk.
    Left,
    /// The operator cancels the UE's request.
    Cancel,
    /// Asks for the status. A guest that has never had it always gets an answer.
    Ask { is_new: bool },
}

/// The state of the call on its owner node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Runs(Kind),
    Over(EndCause),
}

/// A counter that changes with each command that sets the call's kind or ends it. The default means
/// that there has been no such command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandSeq(u8);

impl CommandSeq {
    pub fn count(&mut self) {
        self.0 = self.0 % 15 + 1;
    }
}

/// A UE's floor message, with what the floor must know of the UE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForwardedFloorMessage<'a> {
    pub rights: FloorRights,
    pub implicit: bool,
    pub has_other_members: bool,
    pub declared: Kind,
    pub identity: &'a [u8],
    pub message: &'a [u8],
}

impl Frame {
    #[inline]
    pub fn may_be(datagram: &[u8]) -> bool {
        datagram.first().is_some_and(|&first| first >= FIRST_TYPE)
    }

    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let &[first, detail, k0, k1, k2, k3, k4, k5, ref ue @ ..] =
            datagram.first_chunk::<{ Head::LEN }>()?;
        let (flag, command_seq, number) =
            (detail & 0x80 != 0, CommandSeq(detail >> 3 & 15), usize::from(detail & 7));
        let payload = match flag {
            true => Payload::Codec,
            false if detail & IS_NOISE != 0 => Payload::Noise,
            false => Payload::Other,
        };
        let frame_type = match first.checked_sub(FIRST_TYPE)? {
            0 => FrameType::ToGuest(ToGuest::Media { kind: *KINDS.get(number)?, payload }),
            1 => FrameType::ToGuest(ToGuest::ToOne),
            2 => FrameType::ToGuest(ToGuest::ToAll),
            3 if flag => {
                FrameType::ToGuest(ToGuest::Status(Status::Over(*CAUSES.get(number)?), command_seq))
            }
            3 => {
                FrameType::ToGuest(ToGuest::Status(Status::Runs(*KINDS.get(number)?), command_seq))
            }
            4 => FrameType::ToOwner(ToOwner::Voice { payload }),
            5 => FrameType::ToOwner(ToOwner::Message),
            6 => FrameType::ToOwner(ToOwner::Left),
            7 => FrameType::ToOwner(ToOwner::Cancel),
            8 => FrameType::ToOwner(ToOwner::Ask { is_new: number == 1 }),
            _ => return None,
        };
        let word = u32::from_be_bytes(*ue) as usize;
        let index = (word % (1 << UE_BITS)).checked_sub(1);
        Some(Self {
            key: TrunkKey(u64::from_be_bytes([0, 0, k0, k1, k2, k3, k4, k5])),
            frame_type,
            ue: index.map(|index| ((word >> UE_BITS).into(), index.into())),
        })
    }

    #[inline]
    pub fn head(self) -> Head {
        let flags = |payload| match payload {
            Payload::Codec => IS_CODEC,
            Payload::Other => 0,
            Payload::Noise => IS_NOISE,
        };
        let (number, detail) = match self.frame_type {
            FrameType::ToGuest(ToGuest::Media { kind, payload }) => {
                (0, flags(payload) | position_in(KINDS, kind))
            }
            FrameType::ToGuest(ToGuest::ToOne) => (1, 0),
            FrameType::ToGuest(ToGuest::ToAll) => (2, 0),
            FrameType::ToGuest(ToGuest::Status(Status::Over(cause), command_seq)) => {
                (3, IS_OVER | command_seq.0 << 3 | position_in(CAUSES, cause))
            }
            FrameType::ToGuest(ToGuest::Status(Status::Runs(kind), command_seq)) => {
                (3, command_seq.0 << 3 | position_in(KINDS, kind))
            }
            FrameType::ToOwner(ToOwner::Voice { payload }) => (4, flags(payload)),
            FrameType::ToOwner(ToOwner::Message) => (5, 0),
            FrameType::ToOwner(ToOwner::Left) => (6, 0),
            FrameType::ToOwner(ToOwner::Cancel) => (7, 0),
            FrameType::ToOwner(ToOwner::Ask { is_new }) => (8, is_new.into()),
        };
        let start = u64::from(u16::from_be_bytes([FIRST_TYPE + number, detail])) << 48 | self.key.0;
        let word = |(worker, ue)| usize::from(worker) << UE_BITS | (usize::from(ue) + 1);
        Head([(start >> 32) as u32, start as u32, self.ue.map_or(0, word) as u32])
    }
}

/// The layout is a byte with five flags and the declared kind, the highest priority, the identity's
/// length in two bytes, the identity, and the message.
impl<'a> ForwardedFloorMessage<'a> {
    const HEAD: usize = 4;
    const FLAGS: u8 = 5;

    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let (&[flags, priority, high, low], rest) = body.split_first_chunk()?;
        let (identity, message) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        let [has_priority, queueing, authorised, implicit, has_other_members] =
            [0, 1, 2, 3, 4].map(|bit| flags >> bit & 1 == 1);
        let max_priority = has_priority.then_some(priority);
        let rights = FloorRights { max_priority, queueing, authorised, ..FloorRights::default() };
        let declared = *KINDS.get(usize::from(flags >> Self::FLAGS))?;
        Some(Self { rights, implicit, has_other_members, declared, identity, message })
    }

    pub fn size(self) -> usize {
        Self::HEAD + self.identity.len() + self.message.len()
    }

    pub fn write(self, buffer: &mut BytesMut) {
        let FloorRights { max_priority, queueing, authorised, .. } = self.rights;
        let flags =
            [max_priority.is_some(), queueing, authorised, self.implicit, self.has_other_members];
        let declared = position_in(KINDS, self.declared);
        buffer.put_u8(flags.into_iter().rfold(declared, |bits, flag| bits << 1 | u8::from(flag)));
        buffer.put_u8(max_priority.unwrap_or_default());
        buffer.put_u16(self.identity.len() as u16);
        buffer.put_slice(self.identity);
        buffer.put_slice(self.message);
    }
}

fn position_in<T: PartialEq, const N: usize>(values: [T; N], value: T) -> u8 {
    values.into_iter().take_while(|other| *other != value).count() as u8
}

#[cfg(test)]
mod tests {
    use strum::VariantArray;

    use super::*;

    const PAYLOADS: [Payload; 3] = [Payload::Codec, Payload::Other, Payload::Noise];

    fn all_types() -> impl Iterator<Item = FrameType> {
        let kinds = Kind::VARIANTS.iter().flat_map(|&kind| {
            let media = PAYLOADS.map(|payload| ToGuest::Media { kind, payload });
            media.into_iter().chain([ToGuest::Status(Status::Runs(kind), CommandSeq(15))])
        });
        let causes = EndCause::VARIANTS
            .iter()
            .map(|&cause| ToGuest::Status(Status::Over(cause), CommandSeq(1)));
        let down =
            kinds.chain(causes).chain([ToGuest::ToOne, ToGuest::ToAll]).map(FrameType::ToGuest);
        let voice = PAYLOADS.map(|payload| ToOwner::Voice { payload });
        let up = [&voice[..], &[true, false].map(|is_new| ToOwner::Ask { is_new })].concat();
        down.chain(
            up.into_iter()
                .chain([ToOwner::Message, ToOwner::Left, ToOwner::Cancel])
                .map(FrameType::ToOwner),
        )
    }

    /// The frame type's name in the fixture.
    fn label(frame_type: FrameType) -> String {
        match frame_type {
            FrameType::ToGuest(ToGuest::Media { kind, payload }) => {
                format!("media/{kind:?}/{}", payload == Payload::Codec)
            }
            FrameType::ToGuest(ToGuest::ToOne) => "to_one".to_owned(),
            FrameType::ToGuest(ToGuest::ToAll) => "to_all".to_owned(),
            FrameType::ToGuest(ToGuest::Status(Status::Runs(kind), _)) => format!("runs/{kind:?}"),
            FrameType::ToGuest(ToGuest::Status(Status::Over(cause), _)) => {
                format!("over/{cause:?}")
            }
            FrameType::ToOwner(ToOwner::Voice { payload }) => {
                format!("voice/{}", payload == Payload::Codec)
            }
            FrameType::ToOwner(ToOwner::Message) => "message".to_owned(),
            FrameType::ToOwner(ToOwner::Left) => "left".to_owned(),
            FrameType::ToOwner(ToOwner::Cancel) => "cancel".to_owned(),
            FrameType::ToOwner(ToOwner::Ask { is_new }) => format!("ask/{is_new}"),
        }
    }

    #[test]
    fn every_frame_reads_back_as_it_was_written() {
        let key = TrunkKey::new(((1 << 25) - 1).into(), u32::MAX);
        for frame_type in all_types() {
            for ue in [None, Some((0.into(), 0.into())), Some((63.into(), (1 << 25).into()))] {
                let frame = Frame { key, frame_type, ue };
                assert_eq!(Frame::parse(&frame.head().to_bytes()), Some(frame));
            }
        }
    }

    /// Nodes are upgraded one at a time, so each release must understand the frames of the first.
    #[test]
    fn the_frames_of_the_first_release_are_read_and_written_as_it_did() {
        let (key, ue) = (TrunkKey::new(2.into(), 5), Some((1.into(), 7.into())));
        let lines = include_str!("../../tests/fixtures/f0492f0/trunk-frames.txt").lines();
        assert_eq!(lines.clone().count(), 30);
        for (name, digits) in lines.map(|line| line.split_once(' ').unwrap()) {
            let bytes = &u128::from_str_radix(digits, 16).unwrap().to_be_bytes()[16 - Head::LEN..];
            let frame =
                Frame { key, frame_type: all_types().find(|&own| label(own) == name).unwrap(), ue };
            assert_eq!((Frame::parse(bytes), &frame.head().to_bytes()[..]), (Some(frame), bytes));
        }
    }

    #[test]
    fn the_layout_of_a_forwarded_floor_message_stays() {
        let bytes = [0b110_1011, 9, 0, 3, b'a', b'n', b'n', 0x80];
        let (forwarded, mut written) =
            (ForwardedFloorMessage::parse(&bytes).unwrap(), BytesMut::new());
        let FloorRights { max_priority, queueing, authorised, .. } = forwarded.rights;
        assert_eq!((max_priority, queueing, authorised), (Some(9), true, false));
        assert_eq!((forwarded.implicit, forwarded.identity), (true, &b"ann"[..]));
        assert_eq!(forwarded.declared, Kind::Emergency);
        forwarded.write(&mut written);
        assert_eq!(written, bytes[..]);
        assert_eq!(ForwardedFloorMessage::parse(&bytes[..6]), None);
    }
}
