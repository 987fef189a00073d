//! Edits one party's description before it is passed to the other party.

use std::net::IpAddr;

use talkburst_dataplane::wire::Endpoint;

use super::{Direction, Lines, Media, Sdp, attribute};

/// The attributes of ICE. If any were left in, peers would try to bypass the node.
const ICE: [&str; 9] = [
    "candidate",
    "end-of-candidates",
    "ice-lite",
    "ice-mismatch",
    "ice-options",
    "ice-pacing",
    "ice-pwd",
    "ice-ufrag",
    "remote-candidates",
];
/// The attributes that the node copies from an offer into its own answer.
const ECHOED: [&str; 6] = ["rtpmap", "fmtp", "ptime", "maxptime", "rtcp-mux", "mid"];

/// How the node describes its own end of a session.
pub struct Termination {
    /// The session id and version of the `o=` line.
    pub session: u64,
    pub version: u64,
    /// The indexes of the streams that the node accepts.
    pub audio: usize,
    pub floor: Option<usize>,
    pub payload_type: u8,
    pub direction: Direction,
}

impl Sdp {
    /// Removes all ICE attributes. Returns true if there were any.
    pub fn remove_ice(&mut self) -> bool {
        ICE.map(|name| self.remove(name)).contains(&true)
    }

    /// Removes an attribute from the session and every stream. Returns true if it was present.
    pub fn remove(&mut self, name: &str) -> bool {
        let had = self.has(name);
        if had {
            let media = self.media.iter_mut().map(|media| &mut media.lines);
            media
                .chain([&mut self.session])
                .for_each(|lines| lines.0.retain(|line| attribute(line, name).is_none()));
        }
        had
    }

    /// Sets the address of each live stream, and rejects a live stream that is given none. Other
    /// streams are unchanged.
    pub fn relocate(&mut self, addresses: &[Option<Endpoint>]) {
        let original = self.session.value("c=").map(|value| format!("c={value}"));
        let of = |index: usize| addresses.get(index).copied().flatten();
        let first = (0..self.media.len()).filter(|&index| self.media[index].is_live()).find_map(of);
        let shared = first.filter(|_| original.is_some()).map(|first| connection(first.ip));
        shared.iter().for_each(|line| self.session.set_connection(line.clone()));
        for (index, media) in self.media.iter_mut().enumerate() {
            let has_own = media.lines.value("c=").is_some();
            match of(index) {
                Some(address) if media.is_live() => {
                    media.set_port(address.port);
                    if has_own || shared != Some(connection(address.ip)) {
                        media.lines.set_connection(connection(address.ip));
                    }
                }
                None if media.is_live() => media.port = 0,
                _ if media.port != 0 && !has_own && shared.is_some() => {
                    original.iter().for_each(|line| media.lines.set_connection(line.clone()));
                }
                _ => {}
            }
        }
    }

    pub fn add_attribute(&mut self, name: &str, value: &str) {
        self.session.0.push(format!("a={name}:{value}"));
    }

    /// Gives a direction to each stream that is held only by a host of zeroes.
    pub fn state_holds(&mut self) {
        for index in 0..self.media.len() {
            let media = &self.media[index];
            if media.is_live() && self.host(media).is_ok_and(|host| host.is_unspecified()) {
                let (direction, media) = (self.direction(media), &mut self.media[index]);
                Direction::NAMES.iter().for_each(|(name, _)| media.set_attribute(name, None));
                media.set_attribute(direction.name(), Some(""));
            }
        }
    }

    /// Builds the node's own description from the streams of this one. Its addresses are not set
    /// yet.
    pub fn terminate(&self, end: &Termination) -> Self {
        let session = [
            "v=0",
            &format!("o=- {} {} IN IP4 0.0.0.0", end.session, end.version),
            "s=-",
            "c=IN IP4 0.0.0.0",
            "t=0 0",
        ];
        let mut own = Self { session: Lines(session.map(str::to_owned).into()), ..self.clone() };
        for (index, media) in own.media.iter_mut().enumerate() {
            let is_audio = index == end.audio;
            let echoed = if is_audio { &ECHOED[..] } else { &["mid"] };
            media.lines.0.retain(|line| {
                is_audio && line.starts_with("i=")
                    || echoed.iter().any(|name| attribute(line, name).is_some())
            });
            if is_audio {
                media.retain_formats(|payload_type| payload_type == end.payload_type);
                media.lines.0.push(format!("a={}", end.direction.name()));
            } else if Some(index) == end.floor {
                // Some clients know the line only in this spelling.
                " udp MCPTT".clone_into(&mut media.rest);
            } else {
                media.port = 0;
            }
        }
        own
    }
}

impl Media {
    /// Replaces an attribute, or removes it. An empty value makes it a flag.
    pub fn set_attribute(&mut self, name: &str, value: Option<&str>) {
        self.retain_attributes(name, |_| false);
        let colon = if value == Some("") { "" } else { ":" };
        self.lines.0.extend(value.map(|value| format!("a={name}{colon}{value}")));
    }

    pub fn retain_attributes(&mut self, name: &str, keep: impl Fn(&str) -> bool) {
        self.lines.0.retain(|line| attribute(line, name).is_none_or(&keep));
    }

    /// Sets the RTP profile. Keys that were offered on the off chance do not suit one without SRTP.
    pub fn set_profile(&mut self, profile: &str) {
        self.rest = self.rest.replacen(self.transport(), profile, 1);
        if !self.is_srtp() {
            self.set_attribute("crypto", None);
        }
    }

    pub fn set_rtcp_mux(&mut self, muxes: bool) {
        if muxes != self.has("rtcp-mux") {
            self.set_attribute("rtcp-mux", muxes.then_some(""));
            // These may describe the other form.
            ["rtcp", "rtcp-mux-only"].into_iter().for_each(|name| self.set_attribute(name, None));
        }
    }

    /// Writes `a=rtcp` with its address. Only an answer can be sure of rtcp-mux.
    pub fn name_rtcp_host(&mut self, host: IpAddr, is_answer: bool) {
        let implied = self.port + u16::from(!is_answer || !self.has("rtcp-mux"));
        let port = self.rtcp().map_or(implied, |(port, _)| port);
        self.set_attribute("rtcp", Some(&format!("{port} {}", network_address(host))));
    }

    /// Sets the RTP port. RTCP moves to the port above, or to the same port if it shared RTP's.
    fn set_port(&mut self, port: u16) {
        let rtcp = port + u16::from(self.rtcp().is_none_or(|(own, _)| own != self.port));
        self.port = port;
        let lines = self.lines.0.iter_mut().filter(|line| attribute(line, "rtcp").is_some());
        lines.for_each(|line| *line = format!("a=rtcp:{rtcp}"));
    }
}

impl Lines {
    /// Replaces the `c=` lines, or inserts one where the grammar requires it.
    fn set_connection(&mut self, line: String) {
        let is_connection = |line: &String| line.starts_with("c=");
        let after_title = usize::from(self.0.first().is_some_and(|first| first.starts_with("i=")));
        let position = self.0.iter().position(is_connection).unwrap_or(after_title);
        self.0.retain(|line| !is_connection(line));
        self.0.insert(position, line);
    }
}

fn connection(host: IpAddr) -> String {
    format!("c={}", network_address(host))
}

pub(super) fn network_address(host: IpAddr) -> String {
    format!("IN IP{} {host}", if host.is_ipv4() { 4 } else { 6 })
}
