//! Sets up and ends SIP dialogs over ng, while the node forwards 100,000 packets a second.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::ensure;
use hdrhistogram::Histogram;

use super::{Bench, in_parallel, median, micros};
use crate::report::Report;
use crate::subject::ng::{NG, request, sdp};
use crate::subject::{Driver, Node};
use crate::traffic::wait_until;
use crate::workload::{ListenerSetup, Workload};

const PER_SECOND: u32 = 2000;
/// Set-ups fall due this many at a time, whether or not the node has answered the earlier ones.
const STEP: u32 = 10;
/// The most set-ups in progress. A real proxy is limited too: each of its processes handles one at
/// a time.
const AT_ONCE: u32 = 30;
/// How many dialogs are open at any time. Each is a leg to a controlling server, and a user has
/// three.
const OPEN_DIALOGS: u32 = 1500;
const PER_USER: u32 = 3;
/// Memory is read after `WARM_UP` dialogs, and again after `MEASURED` more. The warm-up fills the
/// node's cache of replies.
const WARM_UP: u32 = 40_000;
const MEASURED: u32 = 100_000;
const SAMPLE_LENGTH: Duration = Duration::from_secs(2);

struct Proxy {
    socket: UdpSocket,
    next: u32,
    /// The time from sending a step's requests to each reply, in microseconds.
    latency: Histogram<u64>,
}

pub fn run(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let workload = Workload::groups(ListenerSetup::Plain);
    let endpoints = bench.endpoints(workload)?;
    let node = Node::start(Driver::Uring, 1, bench.cpus)?;
    let targets = node.provision(&endpoints, ListenerSetup::Plain)?;
    let mut traffic = bench.warm_up(&node.process, &endpoints, targets)?;
    let held = || {
        anyhow::Ok([
            node.metric("port_pairs")?,
            node.metric("ues")?,
            node.metric("groups")?,
            node.process.descriptors()?,
        ])
    };
    let before = held()?;
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    let mut proxy = Proxy { socket, next: 0, latency: Histogram::new(3)? };

    let (mut lost, mut rates, mut p99s, mut memory) = (0, Vec::new(), Vec::new(), 0.0);
    while proxy.next < WARM_UP + MEASURED {
        let (sample, rate) = in_parallel(
            || proxy.churn(SAMPLE_LENGTH),
            || traffic.measure(&node.process, SAMPLE_LENGTH),
        )?;
        lost +=
            (sample.offered * workload.listeners as u64).abs_diff(sample.delivered) + sample.gaps;
        rates.push(rate);
        p99s.push(micros(sample.percentile(99.0)));
        if proxy.next == WARM_UP {
            memory = node.process.memory("VmRSS")?;
        }
    }
    let growth = node.process.memory("VmRSS")? / memory;
    (proxy.next - OPEN_DIALOGS..proxy.next)
        .try_for_each(|dialog| proxy.exchange(&[delete(dialog)]))?;
    let left: u64 = before.iter().zip(held()?).map(|(before, after)| before.abs_diff(after)).sum();

    let rate = median(rates);
    let name = format!("{rate:.0} dialog set-ups a second");
    report.target(
        format!("{name}: packets lost"),
        "none",
        lost.to_string(),
        lost == 0 && rate > 0.99 * f64::from(PER_SECOND),
    );
    report.target(
        format!("After {MEASURED} dialogs: ports, descriptors, UEs and groups left over"),
        "none",
        left.to_string(),
        left == 0,
    );
    report.factor(format!("After {MEASURED} dialogs: memory against before"), growth, 1.02);
    let replies = [50.0, 99.0].map(|percentile| proxy.latency.value_at_percentile(percentile));
    report.table(
        &format!("Beside {name}"),
        "forwarding p99, µs | ng replies p50, µs | ng replies p99, µs",
        [format!("{:.0} | {} | {}", median(p99s), replies[0], replies[1])],
    );
    Ok(())
}

impl Proxy {
    /// Sets up and ends dialogs for `length`. Returns the set-ups per second that it achieved.
    fn churn(&mut self, length: Duration) -> anyhow::Result<f64> {
        let (start, step) = (Instant::now(), Duration::from_secs(1) * STEP / PER_SECOND);
        let (mut done, steps) = (0, length.div_duration_f64(step) as u32);
        while done < steps {
            let due = steps.min(start.elapsed().div_duration_f64(step) as u32 + 1);
            let taken = due.saturating_sub(done).clamp(1, AT_ONCE / STEP);
            let dialogs = self.next..self.next + taken * STEP;
            self.next = dialogs.end;
            self.exchange(&Vec::from_iter(dialogs.clone().map(offer)))?;
            let old = dialogs.clone().filter_map(|dialog| dialog.checked_sub(OPEN_DIALOGS));
            self.exchange(&Vec::from_iter(dialogs.map(answer).chain(old.map(delete))))?;
            done += taken;
            wait_until(start + step * done);
        }
        Ok(f64::from(steps * STEP) / start.elapsed().as_secs_f64())
    }

    fn exchange(&mut self, requests: &[Vec<u8>]) -> anyhow::Result<()> {
        let (start, mut buffer) = (Instant::now(), [0; 8192]);
        requests.iter().try_for_each(|request| self.socket.send_to(request, NG).map(drop))?;
        for _ in requests {
            let length = self.socket.recv(&mut buffer)?;
            let reply = String::from_utf8_lossy(&buffer[..length]);
            ensure!(
                reply.contains("6:result2:ok") && !reply.contains("7:warning"),
                "the node replied {reply}"
            );
            self.latency.record(start.elapsed().as_micros() as u64)?;
        }
        Ok(())
    }
}

/// Returns SDP for audio and floor control, on a loopback address unique to the party. Nothing is
/// sent to that address.
fn description(network: u32, party: u32) -> String {
    let address = SocketAddr::from((Ipv4Addr::from_bits(network + party), 4000));
    sdp(address, "sendrecv")
        + "m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"
}

fn offer(dialog: u32) -> Vec<u8> {
    let (user, group) = (
        format!("sip:unit-{}@mcptt.example", dialog / PER_USER),
        format!("sip:group-{}@mcptt.example", dialog % 999),
    );
    let (call, sdp) = (dialog.to_string(), description(0x7f20_0000, dialog / PER_USER));
    request(
        dialog,
        "offer",
        &[
            ("call-id", &call),
            ("from-tag", "a"),
            ("mcptt-user", &user),
            ("mcptt-group", &group),
            ("sdp", &sdp),
        ],
        "",
    )
}

fn answer(dialog: u32) -> Vec<u8> {
    let (call, sdp) = (dialog.to_string(), description(0x7f40_0000, dialog));
    request(
        dialog,
        "answer",
        &[("call-id", &call), ("from-tag", "a"), ("to-tag", "b"), ("sdp", &sdp)],
        "",
    )
}

fn delete(dialog: u32) -> Vec<u8> {
    request(dialog, "delete", &[("call-id", &dialog.to_string()), ("from-tag", "a")], "")
}
