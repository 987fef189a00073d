//! A call as `query` and `delete` describe it, under rtpengine's names.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Map, Value};
use talkburst_dataplane::engine::Traffic;
use talkburst_dataplane::wire::Endpoint;

use super::dialog::{Dialog, Party, PartyIndex};

/// What a worker knows of one party's stream.
#[derive(Clone, Copy, Default)]
pub struct StreamReading {
    pub learned: Option<Endpoint>,
    pub rtp: Traffic,
    pub rtcp: Traffic,
}

#[derive(Serialize)]
pub struct CallReport<'a> {
    pub created: u64,
    pub created_us: u64,
    #[serde(rename = "last signal")]
    pub last_signal: u64,
    /// The node does not measure the quality of streams.
    #[serde(rename = "SSRC")]
    pub ssrc: Map<String, Value>,
    pub tags: BTreeMap<&'a str, PartyReport<'a>>,
    pub totals: BTreeMap<&'static str, Counts>,
}

#[derive(Serialize)]
pub struct PartyReport<'a> {
    tag: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    created: u64,
    subscriptions: Vec<Link<'a>>,
    subscribers: Vec<Link<'a>>,
    medias: Vec<MediaReport<'a>>,
}

#[derive(Clone, Serialize)]
struct Link<'a> {
    tag: &'a str,
    r#type: &'static str,
}

#[derive(Serialize)]
struct MediaReport<'a> {
    index: usize,
    r#type: &'a str,
    protocol: Option<&'a str>,
    streams: Vec<StreamReport>,
}

#[derive(Serialize)]
struct StreamReport {
    #[serde(rename = "local port")]
    local_port: u16,
    #[serde(rename = "local address")]
    local_address: IpAddr,
    family: &'static str,
    endpoint: EndpointReport,
    #[serde(rename = "advertised endpoint")]
    advertised_endpoint: EndpointReport,
    stats: Counts,
}

#[derive(Serialize)]
struct EndpointReport {
    family: &'static str,
    address: IpAddr,
    port: u16,
}

#[derive(Default, Serialize)]
pub struct Counts {
    packets: u64,
    bytes: u64,
    /// Always zero, because the node counts drops by reason and not by call.
    errors: u64,
}

impl<'a> PartyReport<'a> {
    pub fn new(dialog: &'a Dialog, which: PartyIndex, readings: &[StreamReading]) -> Self {
        let (party, other) = (&dialog[which], &dialog[which.other()].tag);
        let links = Vec::from_iter(
            (!other.is_empty()).then_some(Link { tag: other, r#type: "offer/answer" }),
        );
        let medias =
            party.sdp.iter().flat_map(|sdp| &sdp.media).enumerate().map(|(index, media)| {
                MediaReport {
                    index: index + 1,
                    r#type: &media.kind,
                    protocol: media.is_rtp().then(|| media.transport()),
                    streams: Vec::from_iter(
                        readings
                            .get(index)
                            .and_then(|&reading| StreamReport::new(party, index, reading)),
                    ),
                }
            });
        Self {
            tag: &party.tag,
            label: party.label.as_deref(),
            created: dialog.created_ms / 1000,
            subscriptions: links.clone(),
            subscribers: links,
            medias: medias.collect(),
        }
    }
}

impl StreamReport {
    fn new(party: &Party, index: usize, reading: StreamReading) -> Option<Self> {
        let (local, signalled) =
            (EndpointReport::from(party.local[index]?.0), party.stream(index).media.0);
        Some(Self {
            local_port: local.port,
            local_address: local.address,
            family: local.family,
            endpoint: reading.learned.unwrap_or(signalled).into(),
            advertised_endpoint: signalled.into(),
            stats: Counts::from_iter([reading.rtp]),
        })
    }
}

impl From<Endpoint> for EndpointReport {
    fn from(Endpoint { ip, port }: Endpoint) -> Self {
        Self { family: if ip.is_ipv4() { "IPv4" } else { "IPv6" }, address: ip, port }
    }
}

impl FromIterator<Traffic> for Counts {
    fn from_iter<I: IntoIterator<Item = Traffic>>(traffic: I) -> Self {
        let add = |sum: Self, more: Traffic| Self {
            packets: sum.packets + more.packets,
            bytes: sum.bytes + more.bytes,
            ..sum
        };
        traffic.into_iter().fold(Self::default(), add)
    }
}
