//! The results of a run, as JSON and as text.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::plan::RACE_MARGIN;
use crate::handset::FRAME;
use crate::output::table;

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("max", 100.0)];

#[derive(serde::Serialize)]
pub struct Report {
    pub ues: u32,
    pub groups: usize,
    pub seconds: f64,
    pub sent_packets: u64,
    pub delivered_packets: u64,
    pub delivered_per_second: f64,
    /// The packets that had to arrive. Those that race with a switch are not counted.
    pub expected_packets: u64,
    pub lost_packets: u64,
    pub wrong_call_packets: u64,
    pub duplicate_packets: u64,
    pub clipped_bursts: u64,
    pub floor_messages: u64,
    pub ungranted_requests: u64,
    pub node_cpu_cores: f64,
    pub node_cpu_ns_per_packet: Option<f64>,
    pub node_drops: BTreeMap<String, u64>,
    pub forwarding_us: Latency,
    pub switch_us: Latency,
    pub command_us: Latency,
    pub grant_us: Latency,
    pub late_entry_us: Latency,
    pub generator_lag_us: Latency,
    /// Why the generator could not keep up, if it could not.
    pub generator_limit: Option<String>,
    /// Whether something was so late that the node may have seen events in another order.
    pub order_in_doubt: bool,
    /// After a search, the highest loss-free number of UEs.
    pub capacity_ues: Option<u32>,
    /// After a search, what went wrong at the lowest load that failed.
    pub next_load: Option<String>,
}

/// A histogram of latencies in nanoseconds, with three significant digits.
pub struct Latency(pub Histogram<u64>);

impl Default for Latency {
    fn default() -> Self {
        Self(Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid"))
    }
}

impl Latency {
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn percentile(&self, percentile: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_percentile(percentile))
    }

    fn micros(&self, percentile: f64) -> Option<f64> {
        (self.count() > 0).then(|| self.percentile(percentile).as_nanos() as f64 / 1e3)
    }
}

impl Serialize for Latency {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("count", &self.count())?;
        PERCENTILES.iter().try_for_each(|&(name, percentile)| {
            map.serialize_entry(name, &self.micros(percentile))
        })?;
        map.end()
    }
}

impl Report {
    pub fn latencies(&self) -> [(&'static str, &Latency); 5] {
        [
            ("forwarding", &self.forwarding_us),
            ("switch", &self.switch_us),
            ("command", &self.command_us),
            ("grant", &self.grant_us),
            ("late-entry", &self.late_entry_us),
        ]
    }

    /// Whether the node carried the load correctly and in time. A queue can hide a short overload,
    /// so the p99 of forwarding must also stay under a frame.
    pub fn is_loss_free(&self) -> bool {
        self.lost_packets + self.wrong_call_packets + self.ungranted_requests == 0
            && self.forwarding_us.percentile(99.0) < FRAME
    }

    pub fn verdict(&self) -> String {
        let p99 = self.forwarding_us.percentile(99.0).as_secs_f64() * 1e3;
        match &self.generator_limit {
            _ if self.is_loss_free() => "loss-free".to_owned(),
            Some(why) => format!("the generator was the limit, not the node: {why}"),
            None => format!(
                "{} packets lost, {} of the wrong call, p99 {p99:.1} ms",
                self.lost_packets, self.wrong_call_packets
            ),
        }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let cost =
            self.node_cpu_ns_per_packet.map(|cost| format!(", {cost:.0} ns per delivered packet"));
        let drops: Vec<_> =
            self.node_drops.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        for (label, value) in [
            ("load", format!("{} UEs and {} groups for {} s", self.ues, self.groups, self.seconds)),
            (
                "delivered",
                format!(
                    "{:.0} packets/s, {} in all, from {} sent",
                    self.delivered_per_second, self.delivered_packets, self.sent_packets
                ),
            ),
            ("lost", format!("{} of {} packets", self.lost_packets, self.expected_packets)),
            ("wrong call", format!("{} packets", self.wrong_call_packets)),
            ("duplicates", format!("{} packets", self.duplicate_packets)),
            ("clipped", format!("{} bursts", self.clipped_bursts)),
            (
                "floor",
                format!(
                    "{} requests granted, {} not; {} messages received",
                    self.grant_us.count(),
                    self.ungranted_requests,
                    self.floor_messages
                ),
            ),
            (
                "node CPU",
                format!(
                    "{:.1}% of a core{}",
                    100.0 * self.node_cpu_cores,
                    cost.unwrap_or_default()
                ),
            ),
            ("node drops", if drops.is_empty() { "none".to_owned() } else { drops.join(", ") }),
        ] {
            writeln!(out, "{label:<12}{value}")?;
        }
        writeln!(out)?;
        let rows =
            self.latencies().into_iter().chain([("generator lag", &self.generator_lag_us)]).map(
                |(name, latency)| {
                    let [a, b, c, d, e] = PERCENTILES.map(|(_, percentile)| {
                        latency
                            .micros(percentile)
                            .map_or("-".to_owned(), |micros| format!("{micros:.0}"))
                    });
                    [name.to_owned(), latency.count().to_string(), a, b, c, d, e]
                },
            );
        let [a, b, c, d, e] = PERCENTILES.map(|(name, _)| name);
        table::print(out, ["latency, µs", "count", a, b, c, d, e], rows)?;

        if let Some(why) = &self.generator_limit {
            writeln!(out, "\nThe generator itself was at its limit: {why}.")?;
        }
        if self.order_in_doubt {
            writeln!(
                out,
                "\nA packet or command was over {RACE_MARGIN:?} late, so the node may have been right to select other calls than planned."
            )?;
        }
        let Some(most) = self.capacity_ues else { return Ok(()) };
        let next = self.next_load.as_ref().map(|next| format!(" At {next}."));
        writeln!(
            out,
            "\nThe highest loss-free load found is {most} UEs.{}",
            next.unwrap_or_default()
        )
    }
}
