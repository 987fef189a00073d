//! Serves Prometheus metrics, read at each scrape from the workers, the controller and the host.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use rustix::time::{ClockId, clock_gettime};
use strum::VariantArray;
use talkburst_dataplane::engine::Rule;
use talkburst_dataplane::io::HostLosses;
use talkburst_dataplane::monitor::{Counter, DropReason, Histogram, Monitor};

use super::cluster::ClusterAccess;
use crate::core::api::{Code, Refusal};
use crate::core::ng::NgCounters;
use crate::runtime::ControlHandle;

type CounterOf = fn(&Monitor) -> &Counter;

#[derive(Debug)]
struct Scrape {
    node: ControlHandle,
    gauges: [(&'static str, &'static str, usize); 10],
    totals: [(&'static str, &'static str, u64); 4],
    ng: NgCounters,
}

/// Counters and gauges for Prometheus.
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The Prometheus text format", body = String)))]
pub async fn metrics(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
) -> Result<impl IntoResponse, Refusal> {
    let is_cut_off = cluster.fault().is_some();
    let turned_away = node.turned_away.load(Relaxed);
    let (gauges, totals, ng) = node
        .ask(move |controller| {
            let (directory, status) = (controller.directory(), controller.status());
            let gauges = [
                ("ues", "UEs provisioned", directory.ues.len()),
                ("groups", "Groups provisioned", directory.groups.len()),
                ("trunks", "Trunks to other nodes", directory.cluster.trunks()),
                ("relays", "Plain relays", directory.relays.len()),
                ("dialogs", "SIP dialogs that the ng port follows", status.dialogs),
                ("port_pairs", "Port pairs open", directory.ports.len()),
                (
                    "port_pairs_unbound",
                    "Stored port pairs that are not open",
                    directory.ports.missing().0,
                ),
                ("draining", "1 while the node takes no new UE", directory.draining.into()),
                ("standby", "1 while the node follows another", controller.is_standby().into()),
                (
                    "store_failing",
                    "1 while the store takes no changes",
                    (is_cut_off || status.store_fault.is_some()).into(),
                ),
            ];
            let totals = [
                (
                    "socket_drops",
                    "Datagrams that the kernel dropped at the media sockets",
                    directory.ports.kernel_drops(),
                ),
                ("store_writes", "Writes to the store", status.store_writes),
                ("store_failures", "Writes to the store that failed", status.store_failures),
                ("api_turned_away", "Connections and requests that were not let in", turned_away),
            ];
            Ok((gauges, totals, status.ng))
        })
        .await?;
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Process));
    let own = registry.sub_registry_with_prefix("talkburst");
    own.register_collector(Box::new(Scrape { node, gauges, totals, ng }));
    // A sandbox may have no netlink or /proc. The host's metrics are then left out.
    if let Ok(Ok(losses)) = tokio::task::spawn_blocking(HostLosses::read).await {
        own.register_collector(Box::new(Host(losses)));
    }
    let mut body = String::new();
    prometheus_text::encode(&mut body, &registry)
        .map_err(|error| Refusal::new(Code::Unavailable, error.to_string()))?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], body))
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let mut build = out.encode_descriptor(
            "build_info",
            "The version, and the I/O driver in use",
            None,
            MetricType::Gauge,
        )?;
        let labels =
            [("version", env!("CARGO_PKG_VERSION")), ("driver", &self.node.driver.to_string())];
        build.encode_family(&labels)?.encode_gauge(&1i64)?;

        for (name, help, value) in
            [("workers", "Worker threads", self.node.monitors.len())].into_iter().chain(self.gauges)
        {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))?;
        }

        for (name, help, total) in self.totals {
            out.encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&total, None)?;
        }

        let per_worker: [(_, _, CounterOf); _] = [
            ("packets_received", "Datagrams that have come to the sockets", |monitor| {
                &monitor.received
            }),
            ("packets_sent", "Datagrams handed to the network", |monitor| &monitor.sent),
            (
                "packets_sent_by_xdp",
                "Datagrams that went by AF_XDP or the kernel path",
                |monitor| &monitor.sent_by_xdp,
            ),
            (
                "kernel_path_packets",
                "Received datagrams that the kernel path has handled",
                |monitor| &monitor.kernel_received,
            ),
            (
                "kernel_path_full",
                "Times that a stream found no room in the kernel path",
                |monitor| &monitor.kernel_full,
            ),
            (
                "packets_unheard",
                "Good packets that no UE of the worker was listening to",
                |monitor| &monitor.unheard,
            ),
            ("trunk_frames_received", "Frames from other nodes", |monitor| &monitor.trunk_received),
            ("trunk_frames_sent", "Frames queued for other nodes", |monitor| &monitor.trunk_sent),
            ("events_lost", "Events that came faster than they were read", |monitor| {
                &monitor.events_lost
            }),
        ];
        for (name, help, counter) in per_worker {
            let counts = self.node.monitors.iter().map(|monitor| counter(monitor).get());
            counters(&mut out, (name, help, "worker"), counts.enumerate())?;
        }

        let mut latency = out.encode_descriptor(
            "forwarding_seconds",
            "How long copies were in the node",
            None,
            MetricType::Histogram,
        )?;
        for (worker, monitor) in self.node.monitors.iter().enumerate() {
            let bounds =
                Histogram::BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6).chain([f64::MAX]);
            let buckets: Vec<_> =
                bounds.zip(monitor.latency.buckets.iter().map(Counter::get)).collect();
            let (sum, count) = (
                monitor.latency.sum_us.get() as f64 / 1e6,
                buckets.iter().map(|&(_, count)| count).sum(),
            );
            latency
                .encode_family(&[("worker", worker.to_string())])?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        let NgCounters { requests, errors, opened, rejected, expired } = self.ng;
        let results = [
            ("ok", requests - errors),
            ("error", errors),
            ("not_allowed", self.node.ng_denied.load(Relaxed)),
        ];
        counters(
            &mut out,
            ("ng_requests", "Requests to the ng port, repeats aside", "result"),
            results.into_iter(),
        )?;
        let fates = [("opened", opened), ("rejected", rejected), ("expired", expired)];
        counters(
            &mut out,
            ("dialog_events", "What became of SIP dialogs", "event"),
            fates.into_iter(),
        )?;
        let drops = DropReason::VARIANTS
            .iter()
            .map(|&reason| (<&str>::from(reason), self.total(|monitor| monitor.drops(reason))));
        counters(&mut out, ("drops", "Packets and copies dropped", "reason"), drops)?;
        let switches = Rule::VARIANTS
            .iter()
            .map(|&rule| (<&str>::from(rule), self.total(|monitor| monitor.switches(rule))));
        counters(&mut out, ("switches", "Changes in what a UE hears", "rule"), switches)
    }
}

#[derive(Debug)]
struct Host(HostLosses);

impl Collector for Host {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Packets of any program that were dropped at the host's interfaces";
        let mut drops = out.encode_descriptor("host_drops", help, None, MetricType::Counter)?;
        for own in &self.0.interfaces {
            // The encoder does not escape a label's value.
            let name = own.name.replace(['"', '\\'], "_");
            for (place, count) in
                [("qdisc", own.qdisc), ("transmit", own.transmit), ("receive", own.receive)]
            {
                drops
                    .encode_family(&[("interface", name.as_str()), ("place", place)])?
                    .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
            }
        }
        let help = "ICMP messages that told the host of an unreachable destination";
        out.encode_descriptor("host_unreachable", help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&self.0.unreachable, None)
    }
}

/// The process's CPU time and memory, under Prometheus's standard names.
#[derive(Debug)]
struct Process;

impl Collector for Process {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let cpu = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        out.encode_descriptor("process_cpu_seconds", "CPU time used", None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&cpu.as_secs_f64(), None)?;
        let memory = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let Some(Ok(pages)) = memory.split(' ').nth(1).map(str::parse::<i64>) else {
            return Ok(());
        };
        out.encode_descriptor(
            "process_resident_memory_bytes",
            "Resident memory",
            None,
            MetricType::Gauge,
        )?
        .encode_gauge(&(pages * rustix::param::page_size() as i64))
    }
}

impl Scrape {
    fn total(&self, counter: impl Fn(&Monitor) -> &Counter) -> u64 {
        self.node.monitors.iter().map(|monitor| counter(monitor).get()).sum()
    }
}

fn counters(
    out: &mut DescriptorEncoder<'_>,
    (name, help, label): (&str, &str, &str),
    counts: impl Iterator<Item = (impl ToString, u64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    for (value, count) in counts {
        family
            .encode_family(&[(label, value.to_string())])?
            .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
    }
    Ok(())
}
