//! Finds the RTP streams in a capture.

use std::path::Path;

use hashbrown::HashMap;
use talkburst_dataplane::wire::{Endpoint, RtpHeader};

/// The packets of one SSRC from one address to another.
pub struct Stream {
    pub source: Endpoint,
    pub destination: Endpoint,
    pub packets: u64,
    last_sequence: u16,
    /// Other traffic can look like an RTP header, but hardly like two consecutive ones.
    confirmed: bool,
}

/// The streams in the order in which they begin.
pub fn streams(path: &Path) -> anyhow::Result<Vec<Stream>> {
    let mut streams = Vec::new();
    let mut indices = HashMap::new();
    super::read(path, |captured| {
        let super::Udp { source, destination, payload, .. } = captured.udp;
        let Ok(header) = RtpHeader::parse(payload, true) else { return Ok(()) };
        let last_sequence = header.sequence();
        let index = *indices.entry((source, destination, header.ssrc())).or_insert_with(|| {
            streams.push(Stream {
                source,
                destination,
                packets: 0,
                last_sequence,
                confirmed: false,
            });
            streams.len() - 1
        });
        let stream = &mut streams[index];
        stream.packets += 1;
        stream.confirmed |= last_sequence.wrapping_sub(stream.last_sequence) == 1;
        stream.last_sequence = last_sequence;
        Ok(())
    })?;
    streams.retain(|stream| stream.confirmed);
    Ok(streams)
}
