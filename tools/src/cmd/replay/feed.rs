//! Merges the packets of several captures in order of time.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::pcap::{Input, Packet, Reader};
use crate::script::from_millis;

#[derive(Clone)]
pub struct Overlay {
    pub path: PathBuf,
    offset: Duration,
}

pub struct PacketFeed {
    /// Each capture's reader, its time offset, and whether it has a packet left.
    readers: Vec<(Reader, Duration, bool)>,
    /// The reader whose packet was returned last, and which must advance before the next.
    last_read: Option<usize>,
}

/// A captured packet, with its time in the replay.
#[derive(Clone, Copy)]
pub struct TimedPacket<'a> {
    pub at: Duration,
    /// The index of the packet's capture, counted from 0.
    pub capture: usize,
    pub packet: &'a Packet,
}

impl PacketFeed {
    pub fn new(inputs: &[Input], overlays: &[Overlay]) -> anyhow::Result<Self> {
        let offsets =
            [Duration::ZERO].into_iter().chain(overlays.iter().map(|overlay| overlay.offset));
        let open = |(input, offset)| {
            let mut reader = Reader::new(input)?;
            reader.advance().map(|has_packet| (reader, offset, has_packet))
        };
        Ok(Self {
            readers: inputs.iter().zip(offsets).map(open).collect::<anyhow::Result<_>>()?,
            last_read: None,
        })
    }

    /// Returns the time of the first capture's first frame, since the Unix epoch.
    pub fn origin(&self) -> Duration {
        self.readers[0].0.origin.unwrap_or_default()
    }

    /// Returns the earliest remaining UDP datagram.
    pub fn next(&mut self) -> anyhow::Result<Option<TimedPacket<'_>>> {
        loop {
            if let Some((reader, _, has_packet)) =
                self.last_read.map(|index| &mut self.readers[index])
            {
                *has_packet = reader.advance()?;
            }
            let waiting =
                self.readers.iter().enumerate().filter(|(_, (.., has_packet))| *has_packet);
            let earliest = waiting
                .map(|(index, (reader, offset, _))| {
                    (reader.packet().at.saturating_add(*offset), index)
                })
                .min();
            self.last_read = earliest.map(|(_, index)| index);
            let Some((at, capture)) = earliest else { return Ok(None) };
            if self.readers[capture].0.packet().is_udp {
                return Ok(Some(TimedPacket {
                    at,
                    capture,
                    packet: self.readers[capture].0.packet(),
                }));
            }
        }
    }
}

impl FromStr for Overlay {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text
            .rsplit_once('@')
            .and_then(|(path, millis)| Some((path, millis.parse::<f64>().ok()?)))
        {
            Some((_, millis)) if !(0.0..1e12).contains(&millis) => {
                Err("an offset cannot be negative; name the earlier capture first")
            }
            Some((path, millis)) => Ok(Self { path: path.into(), offset: from_millis(millis) }),
            None => Ok(Self { path: text.into(), offset: Duration::ZERO }),
        }
    }
}
