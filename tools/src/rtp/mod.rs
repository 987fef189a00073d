//! Finds the RTP streams in a capture, with their codecs, loss and jitter.

pub mod amr;
mod quality;
mod stream;

use std::rc::Rc;

use hashbrown::HashMap;
use talkburst_control::Announced;
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

pub use quality::Quality;
pub use stream::{Stream, StreamKey, codec_name};

use crate::pcap::{Input, Packet, Reader, SCENARIO_MARK};

/// At least this many candidate streams, and this many SDP addresses, are remembered. A limit is
/// needed because a quarter of all encrypted datagrams begin like RTP, each with a different SSRC.
const RECENT: usize = 1 << 15;

/// What one pass over a capture found.
#[derive(Default)]
pub struct StreamAnalysis {
    /// The streams, in the order in which they begin.
    pub streams: Vec<Stream>,
    indexes: HashMap<StreamKey, usize>,
    candidates: RecentMap<StreamKey, Stream>,
    announced: RecentMap<Endpoint, Rc<Announced>>,
    /// The scenario embedded in the capture, if `talkburst capture` made it.
    pub scenario: Option<String>,
    pub frames: u64,
    pub warnings: Vec<String>,
}

/// A map of bounded size that forgets its oldest entries. It keeps two generations, and drops the
/// older one when the newer is full.
struct RecentMap<K, V>([HashMap<K, V>; 2]);

impl StreamAnalysis {
    pub fn of(input: &Input) -> anyhow::Result<Self> {
        let (mut analysis, mut reader) = (Self::default(), Reader::new(input)?);
        while reader.advance()? {
            analysis.add(reader.packet(), reader.frames == 1);
        }
        analysis.streams.sort_by_key(|stream| stream.first);
        for (index, stream) in analysis.streams.iter_mut().enumerate() {
            // The SDP may have come after the stream began.
            stream.describe(|address| analysis.announced.get(&address).cloned());
            analysis.indexes.insert(stream.key, index);
        }
        Ok(Self { frames: reader.frames, warnings: reader.warnings, ..analysis })
    }

    pub fn stream(&self, key: &StreamKey) -> Option<&Stream> {
        self.indexes.get(key).map(|&index| &self.streams[index])
    }

    fn add(&mut self, packet: &Packet, is_first: bool) {
        if let Some(header) = packet.rtp() {
            self.add_rtp(packet, header);
        } else if packet.payload.starts_with(SCENARIO_MARK.as_bytes())
            && (is_first || self.scenario.is_some())
        {
            let lines = &packet.payload[SCENARIO_MARK.len()..];
            self.scenario.get_or_insert_default().push_str(&String::from_utf8_lossy(lines));
        } else if let Some(sdp) = sdp_in(&packet.payload) {
            Announced::in_sdp(sdp)
                .into_iter()
                .for_each(|stream| self.announced.put(stream.address, stream.into()));
        }
    }

    fn add_rtp(&mut self, packet: &Packet, header: RtpHeader) {
        let key = StreamKey::of(packet, header);
        if let Some(&index) = self.indexes.get(&key) {
            return self.streams[index].add(packet, header);
        }
        let mut stream = self.candidates.take(&key).unwrap_or_else(|| Stream::new(key, packet.at));
        stream.describe(|address| self.announced.get(&address).cloned());
        stream.add(packet, header);
        if stream.is_certain() {
            self.indexes.insert(key, self.streams.len());
            self.streams.push(stream);
        } else {
            self.candidates.put(key, stream);
        }
    }
}

/// Returns the SDP in a SIP message, up to the end of its MIME part.
fn sdp_in(payload: &[u8]) -> Option<&[u8]> {
    let is_text =
        payload.iter().take(8).all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let start = is_text.then(|| memchr::memmem::find(payload, b"\nv=0"))?? + 1;
    let lines = payload[start..]
        .split_inclusive(|&byte| byte == b'\n')
        .take_while(|line| line.get(1) == Some(&b'='));
    Some(&payload[start..][..lines.map(<[u8]>::len).sum()])
}

impl<K, V> Default for RecentMap<K, V> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<K: std::hash::Hash + Eq, V> RecentMap<K, V> {
    fn get(&self, key: &K) -> Option<&V> {
        self.0.iter().find_map(|generation| generation.get(key))
    }

    fn take(&mut self, key: &K) -> Option<V> {
        self.0.iter_mut().find_map(|generation| generation.remove(key))
    }

    fn put(&mut self, key: K, value: V) {
        if self.0[0].len() == RECENT {
            self.0.swap(0, 1);
            self.0[0].clear();
        }
        self.0[0].insert(key, value);
    }
}
