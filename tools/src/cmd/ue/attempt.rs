//! The state machine for one press of the talk button: request the floor, talk, and release it.

use std::time::Instant;

use anyhow::{anyhow, bail};
use bytes::Bytes;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{Message, MessageType};

use crate::audio::wav::{PCMU, RATE};
use crate::handset::{self, FRAME};

const FRAME_LEN: usize = RATE as usize / 50;
/// The most times that a Floor Release or a Floor Request is sent (counters C100 and C101).
const MAX_SENDS: u8 = 3;

pub struct TalkAttempt {
    speech: Vec<u8>,
    floor_ssrc: u32,
    priority: u8,
    state: State,
    /// When the next packet is due.
    due: Option<Instant>,
    /// Why the speech was not sent completely.
    failure: Option<String>,
}

#[derive(Clone, Copy)]
enum State {
    Requesting { sent: u8 },
    Talking { ssrc: u32, frame: usize },
    Releasing { sent: u8 },
    Over,
}

pub enum Output {
    Floor(Bytes),
    Voice(Vec<u8>),
}

impl TalkAttempt {
    pub fn new(speech: Vec<u8>, floor_ssrc: u32, priority: u8, start: Instant) -> Self {
        let state = State::Requesting { sent: 0 };
        Self { speech, floor_ssrc, priority, state, due: Some(start), failure: None }
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over)
    }

    /// Returns the next packet that is due by `now`.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        let due = self.due.filter(|&due| due <= now)?;
        match self.state {
            State::Requesting { sent: sent @ ..MAX_SENDS } => {
                self.enter(
                    State::Requesting { sent: sent + 1 },
                    Some(now + handset::RESPONSE_TIMEOUT),
                );
                Some(Output::Floor(handset::request(self.floor_ssrc, self.priority)))
            }
            State::Talking { ssrc, frame } => {
                let Some(payload) = self.speech.chunks(FRAME_LEN).nth(frame) else {
                    self.state = State::Releasing { sent: 0 };
                    return self.poll(now);
                };
                let header = RtpHeader::new(PCMU, frame as u16, (frame * FRAME_LEN) as u32, ssrc);
                let header = if frame == 0 { header.marked() } else { header };
                let packet = [&header.to_bytes(), payload].concat();
                self.enter(State::Talking { ssrc, frame: frame + 1 }, Some(due + FRAME));
                Some(Output::Voice(packet))
            }
            State::Releasing { sent: sent @ ..MAX_SENDS } => {
                self.enter(
                    State::Releasing { sent: sent + 1 },
                    Some(now + handset::RESPONSE_TIMEOUT),
                );
                Some(Output::Floor(handset::release(self.floor_ssrc)))
            }
            State::Requesting { .. } => {
                self.failure = Some(
                    "the Floor Request got no answer; does the group have floor control?"
                        .to_owned(),
                );
                self.enter(State::Over, None);
                None
            }
            State::Releasing { .. } | State::Over => {
                self.enter(State::Over, None);
                None
            }
        }
    }

    /// Handles a floor message of the call that the handset talks on.
    pub fn on_message(&mut self, message: Message<'_>, now: Instant) {
        use MessageType::{Deny, Granted, Idle, QueuePositionInfo, QueuedRequests, Revoke, Taken};

        match (self.state, message.kind()) {
            (State::Requesting { .. }, Granted) => {
                let ssrc = message.audio_ssrc().unwrap_or(self.floor_ssrc);
                self.enter(State::Talking { ssrc, frame: 0 }, Some(now));
            }
            (State::Requesting { .. }, QueuePositionInfo) => self.due = None,
            (State::Requesting { .. }, Deny | QueuedRequests) => {
                self.failure = Some(handset::describe(message));
                self.enter(State::Over, None);
            }
            (State::Talking { .. }, Revoke) => {
                self.failure = Some(handset::describe(message));
                self.enter(State::Releasing { sent: 0 }, Some(now));
            }
            (State::Releasing { .. }, Idle | Taken | MessageType::ReleaseMultiTalker) => {
                self.enter(State::Over, None)
            }
            _ => {}
        }
    }

    /// Returns an error unless all of the speech was sent.
    pub fn finish(self) -> anyhow::Result<()> {
        match (self.failure, self.state) {
            (Some(why), _) => Err(anyhow!(why)),
            (None, State::Releasing { .. } | State::Over) => Ok(()),
            (None, _) => bail!("it was stopped before the end"),
        }
    }

    fn enter(&mut self, state: State, due: Option<Instant>) {
        (self.state, self.due) = (state, due);
    }
}
