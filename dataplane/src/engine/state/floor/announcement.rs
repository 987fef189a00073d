//! Keeps the messages that tell a newcomer the state of a floor, and reads the talkers from them.
//!
//! An announcement is empty, an Idle, or a Taken. On a dual floor, the Taken of the talker who
//! overrides follows that of the first. Workers and nodes that do not have the floor know of its
//! talkers only from this, as a relay does.

use bytes::{Bytes, BytesMut};

use crate::wire::floor::{Field, FieldEdits, Message, MessageBuilder, MessageType, messages};

/// A talker, as a Taken names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedTalker<'a> {
    /// Empty if it is not known.
    pub identity: &'a [u8],
    pub ssrc: Option<u32>,
}

pub fn parts(announcement: &[u8]) -> impl Iterator<Item = Message<'_>> {
    messages(announcement).filter_map(Result::ok)
}

/// The bytes of the last message.
pub fn latest(announcement: &[u8]) -> &[u8] {
    parts(announcement).last().map_or(&[], Message::as_bytes)
}

/// Takes in a Taken or an Idle. A message that would make the announcement grow is not kept.
pub fn note(announcement: &mut Vec<u8>, message: Message<'_>) {
    let first = Message::first(announcement).filter(|own| {
        message.is_about_override() && own.kind() == MessageType::Taken && !own.is_about_override()
    });
    let sequences =
        first.and_then(|own| own.number(Field::SEQUENCE)).zip(message.number(Field::SEQUENCE));
    announcement.truncate(first.map_or(0, |own| own.as_bytes().len()));
    let room = announcement.capacity().min(MessageBuilder::MAX_LEN) - announcement.len();
    if message.kind() == MessageType::Idle && message.is_about_override() {
        // The first talker's Taken stands again, and must not look older than this Idle.
        let sequence_offset = sequences.map_or(0, |(old, new)| new.wrapping_sub(old));
        FieldEdits { audio_ssrc: None, sequence_offset }.apply(announcement);
    } else if message.as_bytes().len() <= room {
        announcement.extend_from_slice(message.as_bytes());
    }
}

/// The talkers, with the one that a rewritten stream carries first.
pub fn talkers(announcement: &[u8]) -> impl Iterator<Item = NamedTalker<'_>> + Clone {
    let mut takens = parts(announcement).filter(|own| own.kind() == MessageType::Taken);
    let (first, overriding) = (takens.next(), takens.next());
    overriding.into_iter().chain(first).flat_map(talkers_in)
}

fn talkers_in(taken: Message<'_>) -> impl Iterator<Item = NamedTalker<'_>> + Clone {
    let (mut users, mut ssrcs) = (taken.users(Field::GRANTED_USERS), taken.ssrcs());
    let is_listed = users.is_some() || ssrcs.is_some();
    let identity = taken.field(Field::GRANTED_PARTY).unwrap_or_default();
    let only = NamedTalker { identity, ssrc: taken.audio_ssrc() };
    let listed = std::iter::from_fn(move || {
        let (identity, ssrc) =
            (users.as_mut().and_then(Iterator::next), ssrcs.as_mut().and_then(Iterator::next));
        let is_named = |own: &NamedTalker<'_>| {
            identity == Some(own.identity) || ssrc.is_some() && ssrc == own.ssrc
        };
        let named = Some(only).filter(is_named);
        (identity.is_some() || ssrc.is_some()).then(|| NamedTalker {
            identity: identity.or(named.map(|own| own.identity)).unwrap_or_default(),
            ssrc: ssrc.or(named.and_then(|own| own.ssrc)),
        })
    });
    listed.chain((!is_listed).then_some(only))
}

/// Writes the Taken that stands after a Release Multi Talker, if anyone still talks.
pub fn after_release(
    announcement: &[u8],
    release: Message<'_>,
    buffer: &mut BytesMut,
) -> Option<Bytes> {
    let rest = talkers(announcement).filter(|own| !release.releases(own.identity, own.ssrc));
    let taken = taken_for(Message::first(announcement)?, rest.clone().next()?, buffer);
    Some(taken.talkers(rest.map(|own| (own.identity, own.ssrc.unwrap_or_default()))).finish())
}

/// Begins a Taken like `taken`, which names only `talker`.
pub fn taken_for<'a>(
    taken: Message<'_>,
    talker: NamedTalker<'_>,
    buffer: &'a mut BytesMut,
) -> MessageBuilder<'a> {
    let own = MessageBuilder::new(buffer, MessageType::Taken, taken.ssrc());
    let own = if taken.wants_ack() { own.wanting_ack() } else { own };
    let own = own
        .identity(Field::GRANTED_PARTY, talker.identity)
        .audio_ssrc(talker.ssrc.unwrap_or_default());
    let kept = [Field::PERMISSION, Field::SEQUENCE, Field::INDICATOR];
    kept.into_iter()
        .filter_map(|field| Some((field, taken.number(field)?)))
        .fold(own, |own, (field, value)| own.number(field, value))
}
