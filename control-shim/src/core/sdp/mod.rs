//! Session descriptions (RFC 8866), kept as their lines so that all but the edits pass unchanged.
//!
//! The SDP crates parse into a model and print that, which reorders lines and loses what they do
//! not know, and they refuse the loose forms that real phones send.

mod announced;
mod edit;
mod floor;
mod formats;
mod session;

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use announced::{Announced, Payload};
pub use edit::Termination;
pub use floor::Parameters;
pub use formats::{Format, ModeSet, agree};
pub use session::Origin;

/// A session description. Each byte is kept as one `char`, so that text in any encoding passes
/// through unchanged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sdp {
    session: Lines,
    pub media: Vec<Media>,
    line_end: &'static str,
}

/// An `m=` line and those that follow it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    pub kind: String,
    pub port: u16,
    /// All that follows the port, as it came.
    rest: String,
    lines: Lines,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Lines(Vec<String>);

/// What the author of a description does on a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    /// The text is that of rtpengine, which operators know.
    #[error("Failed to parse SDP")]
    NotSdp,
    #[error("Failed to parse SDP: line {0} {1}")]
    Line(usize, &'static str),
}

impl Sdp {
    /// The most streams in a description. It is more than any client offers, and each can cost a
    /// port.
    const MAX_MEDIA: usize = 16;

    pub fn parse(bytes: &[u8]) -> Result<Self, SdpError> {
        bytes.iter().copied().map(char::from).collect::<String>().parse()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_string().chars().map(|byte| byte as u8).collect()
    }

    /// The host of a stream. The error completes a sentence that begins with the stream.
    pub fn host(&self, media: &Media) -> Result<IpAddr, String> {
        let line = media.lines.value("c=").or(self.session.value("c=")).ok_or("has no c= line")?;
        let address = line.split_whitespace().nth(2).and_then(|address| address.split('/').next());
        let host =
            address.and_then(|address| address.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        host.map(|host| host.to_canonical())
            .ok_or_else(|| format!("has no IP address in {line:?}; names are not resolved"))
    }

    pub fn first_host(&self) -> Option<IpAddr> {
        self.media.iter().filter(|media| media.is_live()).find_map(|media| self.host(media).ok())
    }

    /// A stream's direction. The old way to hold a call, a host of zeroes, counts too.
    pub fn direction(&self, media: &Media) -> Direction {
        let named = |lines: &Lines| {
            Direction::NAMES
                .iter()
                .find(|(name, _)| lines.has(name))
                .map(|&(_, direction)| direction)
        };
        let direction = named(&media.lines).or(named(&self.session)).unwrap_or(Direction::BOTH);
        let zeroes = self.host(media).is_ok_and(|host| host.is_unspecified());
        Direction { receives: direction.receives && !zeroes, ..direction }
    }

    /// Whether the session or any stream has this attribute.
    pub fn has(&self, name: &str) -> bool {
        self.session.has(name) || self.media.iter().any(|media| media.lines.has(name))
    }

    /// Whether the session has an attribute with this value.
    pub fn has_value(&self, name: &str, value: &str) -> bool {
        self.session.attributes(name).any(|own| own == value)
    }

    /// The enabled streams that carry RTP.
    pub fn rtp_streams(&self) -> impl Iterator<Item = &Media> {
        self.media.iter().filter(|media| media.is_live() && media.is_rtp())
    }

    /// The voice stream: the first that is marked as speech, or else the first audio.
    pub fn speech(&self) -> Option<usize> {
        let audio = (self.media.iter().enumerate()).filter(|(_, media)| {
            media.is_live() && media.kind.eq_ignore_ascii_case("audio") && media.is_rtp()
        });
        audio
            .min_by_key(|(_, media)| media.lines.value("i=") != Some("speech"))
            .map(|(index, _)| index)
    }

    /// The stream of MCPTT floor control.
    pub fn floor(&self) -> Option<usize> {
        self.media.iter().position(|media| {
            media.is_live()
                && media.words().skip(1).any(|format| format.eq_ignore_ascii_case("MCPTT"))
        })
    }
}

impl Media {
    pub fn transport(&self) -> &str {
        self.words().next().unwrap_or_default()
    }

    /// Whether the stream is enabled and uses UDP. TCP streams do not pass through the node.
    pub fn is_live(&self) -> bool {
        let lowest = self.transport().split('/').next().unwrap_or_default();
        self.port != 0
            && ["RTP", "UDP", "UDPTL"].iter().any(|known| lowest.eq_ignore_ascii_case(known))
    }

    pub fn is_rtp(&self) -> bool {
        self.has_layer("RTP")
    }

    pub fn is_srtp(&self) -> bool {
        self.has_layer("SAVP") || self.has_layer("SAVPF")
    }

    pub fn has_layer(&self, name: &str) -> bool {
        self.transport().split('/').any(|layer| layer.eq_ignore_ascii_case(name))
    }

    /// Whether it asks for a run of ports, as layered codecs do.
    pub fn is_layered(&self) -> bool {
        self.rest.starts_with('/') && !self.rest.starts_with("/1 ")
    }

    /// The port and any host of `a=rtcp`.
    pub fn rtcp(&self) -> Option<(u16, Option<IpAddr>)> {
        let mut words = self.lines.attributes("rtcp").next()?.split_whitespace();
        Some((words.next()?.parse().ok()?, words.nth(2).and_then(|host| host.parse().ok())))
    }

    /// The first SSRC that it announces.
    pub fn ssrc(&self) -> Option<u32> {
        self.lines.attributes("ssrc").next()?.split_whitespace().next()?.parse().ok()
    }

    pub fn has(&self, name: &str) -> bool {
        self.lines.has(name)
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.lines.attributes(name).next()
    }

    /// The transport, then the formats.
    fn words(&self) -> impl Iterator<Item = &str> {
        self.rest.split_whitespace().skip(usize::from(self.rest.starts_with('/')))
    }

    fn parse(line: &str) -> Option<Self> {
        let (kind, after) = line.split_once(' ')?;
        let after = after.trim_start();
        let (port, rest) = after.split_at(after.find([' ', '/'])?);
        let media = Self {
            kind: kind.to_owned(),
            port: port.parse().ok()?,
            rest: rest.to_owned(),
            lines: Lines::default(),
        };
        (!media.transport().is_empty()).then_some(media)
    }
}

impl Lines {
    fn value(&self, prefix: &str) -> Option<&str> {
        self.0.iter().find_map(|line| line.strip_prefix(prefix)).map(str::trim)
    }

    /// The value of each attribute with this name.
    fn attributes(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(move |line| attribute(line, name))
    }

    fn has(&self, name: &str) -> bool {
        self.attributes(name).next().is_some()
    }
}

/// The value of a line that is this attribute.
fn attribute<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = line
        .strip_prefix("a=")?
        .split_at_checked(name.len())
        .filter(|(own, _)| own.eq_ignore_ascii_case(name))?;
    let rest = rest.trim();
    rest.strip_prefix(':').map(str::trim_start).or(rest.is_empty().then_some(""))
}

impl Direction {
    const BOTH: Self = Self { sends: true, receives: true };
    const NAMES: [(&str, Self); 4] = [
        ("sendrecv", Self::BOTH),
        ("sendonly", Self { sends: true, receives: false }),
        ("recvonly", Self { sends: false, receives: true }),
        ("inactive", Self { sends: false, receives: false }),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES
            .iter()
            .find(|&&(_, direction)| direction == self)
            .map_or("sendrecv", |&(name, _)| name)
    }
}

impl std::str::FromStr for Sdp {
    type Err = SdpError;

    fn from_str(text: &str) -> Result<Self, SdpError> {
        if !text.trim_start().starts_with("v=") {
            return Err(SdpError::NotSdp);
        }
        let line_end = if text.contains('\n') && !text.contains("\r\n") { "\n" } else { "\r\n" };
        let mut sdp = Self { session: Lines::default(), media: Vec::new(), line_end };
        for (number, line) in (1..).zip(text.split('\n')) {
            let line = line.trim_end_matches('\r').trim_start_matches([' ', '\t']);
            let fault = |fault| SdpError::Line(number, fault);
            match line.as_bytes() {
                [] => {}
                _ if line.contains(['\0', '\r']) => return Err(fault("holds a control character")),
                [b'm', b'=', ..] if sdp.media.len() == Self::MAX_MEDIA => {
                    return Err(fault("is a stream too many; the most is 16"));
                }
                [b'm', b'=', ..] => sdp.media.push(
                    Media::parse(&line[2..]).ok_or(fault("is not like m=audio 4000 RTP/AVP 0"))?,
                ),
                [b'a'..=b'z' | b'A'..=b'Z', b'=', ..] => {
                    sdp.media
                        .last_mut()
                        .map_or(&mut sdp.session, |media| &mut media.lines)
                        .0
                        .push(line.to_owned());
                }
                _ => return Err(fault("does not begin with a letter and =")),
            }
        }
        Ok(sdp)
    }
}

impl fmt::Display for Sdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.line_end;
        self.session.0.iter().try_for_each(|line| write!(f, "{line}{end}"))?;
        for Media { kind, port, rest, lines } in &self.media {
            write!(f, "m={kind} {port}{rest}{end}")?;
            lines.0.iter().try_for_each(|line| write!(f, "{line}{end}"))?;
        }
        Ok(())
    }
}

impl Serialize for Sdp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Sdp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        crate::core::api::command::from_text(deserializer)
    }
}
