//! Describes a benchmark's load: how many streams there are, and who listens to each.

use std::net::{SocketAddr, UdpSocket};

use crate::veth;
use crate::wire::Wire;

/// How the listeners are affiliated to the streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListenerSetup {
    /// Each listener is affiliated to one group.
    Plain,
    /// As `Plain`, with rewritten headers.
    Rewrite,
    /// Each listener is affiliated to every group, and has its own group as primary.
    AllAffiliated,
    /// Each listener has rewritten headers, its own group as primary, and a second group to switch
    /// to.
    Paired,
    /// As `Paired`, without rewritten headers.
    PairedPlain,
    /// Each stream is a plain relay to its one listener.
    Relays,
    /// Each stream is one UE's own leg, and each UE has [`LEGS_PER_UE`] and hears one.
    LegsPerUe,
    /// As `Plain`, but the first [`EMERGENCIES`] groups are emergencies, and all probes listen to
    /// those.
    WithEmergencies,
}

pub const LEGS_PER_UE: usize = 10;
pub const EMERGENCIES: usize = 2;
const PROBED_STREAMS: usize = 20;

/// Streams of 50 packets a second, each with the same number of listeners.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub streams: usize,
    pub listeners: usize,
    pub setup: ListenerSetup,
}

/// The sockets and addresses of a workload.
pub struct Endpoints {
    pub talkers: Vec<UdpSocket>,
    /// The listeners' addresses, for each stream.
    pub listeners: Vec<Vec<SocketAddr>>,
    /// How many of the listeners are probes.
    pub probes: usize,
}

impl Workload {
    /// Twenty groups of a hundred.
    pub const fn groups(setup: ListenerSetup) -> Self {
        Self { streams: 20, listeners: 100, setup }
    }

    pub fn endpoints(self, probes: &[UdpSocket], wire: Option<&Wire>) -> anyhow::Result<Endpoints> {
        let mut listeners: Vec<Vec<SocketAddr>> = (0..self.streams)
            .map(|stream| {
                (0..self.listeners)
                    .map(|index| veth::listener(stream * self.listeners + index).into())
                    .collect()
            })
            .collect();
        let probe_positions: Vec<_> = match self.setup {
            ListenerSetup::WithEmergencies => (0..EMERGENCIES)
                .flat_map(|stream| (0..self.listeners).map(move |index| (stream, index)))
                .collect(),
            // The probes are spread evenly over the streams, and over the positions in a fan-out,
            // including the last.
            _ => (0..PROBED_STREAMS)
                .map(|probe| {
                    (
                        probe * self.streams / PROBED_STREAMS,
                        ((probe + 1) * self.listeners - 1) / PROBED_STREAMS,
                    )
                })
                .collect(),
        };
        for (&(stream, index), probe) in probe_positions.iter().zip(probes) {
            listeners[stream][index] = probe.local_addr()?;
        }
        let talkers = match wire {
            Some(wire) => wire.talkers(self.streams)?,
            None => (0..self.streams)
                .map(|_| UdpSocket::bind((veth::NEAR, 0)))
                .collect::<Result<_, _>>()?,
        };
        Ok(Endpoints { talkers, listeners, probes: probe_positions.len() })
    }
}
