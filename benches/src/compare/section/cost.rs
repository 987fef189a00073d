//! Measures CPU per packet and latency. Each round measures every subject once, in turn.

use anyhow::ensure;

use super::{Bench, median, micros};
use crate::plot::Bar;
use crate::report::Report;
use crate::subject::Driver::{self, Portable, Uring, Xdp, XdpWithoutKernelPath};
use crate::subject::{Bare, BareProgram, InKernel, Node, Rtpengine};
use crate::traffic::{Sample, Traffic};
use crate::workload::{LEGS_PER_UE, ListenerSetup, Workload};

#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Rtpengine,
    Nat,
    Bare(Bare),
    BareProgram(BareProgram),
    Node(Driver),
}

/// Medians over the rounds.
#[derive(Clone, Copy)]
struct Figures {
    /// The nanoseconds of CPU per packet.
    cost: f64,
    /// The lowest and highest cost of any round.
    spread: (f64, f64),
    /// The 50th and 99th percentiles, in microseconds.
    latency: Option<(f64, f64)>,
    /// The number of rounds in which it lost packets.
    lossy_rounds: usize,
}

pub fn groups(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let case = |name, subject, setup| (name, subject, Workload::groups(setup));
    let cases = [
        case("rtpengine", Subject::Rtpengine, ListenerSetup::Plain),
        case("bare `sendmmsg` loop", Subject::Bare(Bare::Sendmmsg), ListenerSetup::Plain),
        case("`portable`", Subject::Node(Portable), ListenerSetup::Plain),
        case("`uring`", Subject::Node(Uring), ListenerSetup::Plain),
        case("`uring`, `rewrite`", Subject::Node(Uring), ListenerSetup::Rewrite),
        case(
            "`uring`, each UE in all 20 groups",
            Subject::Node(Uring),
            ListenerSetup::AllAffiliated,
        ),
        case("bare AF_XDP loop", Subject::Bare(Bare::Xdp), ListenerSetup::Plain),
        case(
            "`xdp` without the kernel path",
            Subject::Node(XdpWithoutKernelPath),
            ListenerSetup::Plain,
        ),
        case("bare XDP program", Subject::BareProgram(BareProgram::FanOut), ListenerSetup::Plain),
        case("`xdp`", Subject::Node(Xdp), ListenerSetup::Plain),
        case("`xdp`, `rewrite`", Subject::Node(Xdp), ListenerSetup::Rewrite),
        case("`xdp`, each UE in all 20 groups", Subject::Node(Xdp), ListenerSetup::AllAffiliated),
    ];
    let figures =
        compare(bench, report, "20 groups of 100 listeners", "delivered", cases, |sample| {
            sample.delivered
        })?;
    let [
        rtpengine,
        bare,
        _,
        uring,
        uring_rewrite,
        uring_all,
        _,
        _,
        bare_xdp,
        xdp,
        xdp_rewrite,
        xdp_all,
    ] = figures;

    for (driver, plain, share, bare, margin, rewrite, all) in [
        (Uring, uring, 3.0, bare, 1.15, uring_rewrite, uring_all),
        (Xdp, xdp, 10.0, bare_xdp, 1.25, xdp_rewrite, xdp_all),
    ] {
        report.fraction(
            format!("`{driver}`: CPU against rtpengine's"),
            plain.cost / rtpengine.cost,
            share,
        );
        report.factor(
            format!("`{driver}`: CPU against the bare subject's"),
            plain.cost / bare.cost,
            margin,
        );
        report.factor(
            format!("`{driver}`: `rewrite` against plain"),
            rewrite.cost / plain.cost,
            1.15,
        );
        report.factor(
            format!("`{driver}`: each UE in all 20 groups against plain"),
            all.cost / plain.cost,
            1.15,
        );
        if let Some(((_, ours), (_, theirs))) = plain.latency.zip(rtpengine.latency) {
            report.fraction(
                format!("`{driver}`: p99 latency against rtpengine's"),
                ours / theirs,
                2.0,
            );
        }
    }
    report.fraction(
        "`xdp`, `rewrite`: CPU against rtpengine's",
        xdp_rewrite.cost / rtpengine.cost,
        10.0,
    );
    let plain = cases
        .iter()
        .zip(figures)
        .filter(|((.., workload), _)| workload.setup == ListenerSetup::Plain);
    report.bars.extend(plain.map(|(&(name, subject, _), figures)| Bar {
        name: name.replace('`', ""),
        ours: matches!(subject, Subject::Node(_)),
        share: figures.cost / rtpengine.cost,
    }));
    Ok(())
}

pub fn legs(bench: &Bench, report: &mut Report) -> anyhow::Result<()> {
    let case =
        |name, subject, setup| (name, subject, Workload { streams: 1000, listeners: 1, setup });
    let cases = [
        case("rtpengine", Subject::Rtpengine, ListenerSetup::Plain),
        case("the kernel's NAT", Subject::Nat, ListenerSetup::Plain),
        case(
            "bare XDP program, relaying",
            Subject::BareProgram(BareProgram::Relay),
            ListenerSetup::Plain,
        ),
        case("`portable`, 1:1 calls", Subject::Node(Portable), ListenerSetup::Plain),
        case("`uring`, 1:1 calls", Subject::Node(Uring), ListenerSetup::Plain),
        case(
            "`xdp` without the kernel path, 1:1 calls",
            Subject::Node(XdpWithoutKernelPath),
            ListenerSetup::Plain,
        ),
        case("`xdp`, 1:1 calls", Subject::Node(Xdp), ListenerSetup::Plain),
        case("`xdp`, plain relays", Subject::Node(Xdp), ListenerSetup::Relays),
        case(
            "bare XDP program, dropping",
            Subject::BareProgram(BareProgram::Drop),
            ListenerSetup::Plain,
        ),
        case("`uring`, 10 legs per UE", Subject::Node(Uring), ListenerSetup::LegsPerUe),
        case("`xdp`, 10 legs per UE", Subject::Node(Xdp), ListenerSetup::LegsPerUe),
    ];
    let figures = compare(
        bench,
        report,
        "1,000 streams with one listener each",
        "received",
        cases,
        |sample| sample.offered,
    )?;
    let [rtpengine, nat, _, _, uring, _, xdp, relays, _, uring_legs, xdp_legs] = figures;
    for (name, ours, share) in [
        ("`uring`, 1:1 calls", uring, 2.0),
        ("`xdp`, 1:1 calls", xdp, 2.0),
        ("`uring`, 10 legs per UE", uring_legs, 2.0),
        ("`xdp`, 10 legs per UE", xdp_legs, 6.0),
    ] {
        report.fraction(
            format!("{name}: CPU against rtpengine's"),
            ours.cost / rtpengine.cost,
            share,
        );
    }
    report.factor("`xdp`, plain relays: CPU against the kernel's NAT", relays.cost / nat.cost, 1.0);
    Ok(())
}

/// Measures the cases, and adds their table to the report. The first case is the baseline.
fn compare<const N: usize>(
    bench: &Bench,
    report: &mut Report,
    title: &str,
    packet: &str,
    cases: [(&str, Subject, Workload); N],
    packets: fn(&Sample) -> u64,
) -> anyhow::Result<[Figures; N]> {
    let mut samples = cases.map(|_| Vec::new());
    for round in 1..=bench.rounds {
        for (&(name, subject, workload), samples) in cases.iter().zip(&mut samples) {
            // A stall of the machine can make any subject lose packets, so each gets three tries. If
            // the last one loses some too, the table says so.
            let attempt = |may_lose| {
                measure(bench, subject, workload, may_lose)
                    .inspect_err(|error| eprintln!("{name}: {error}"))
            };
            let sample = attempt(false).or_else(|_| attempt(false)).or_else(|_| attempt(true))?;
            eprintln!("{title}, round {round}: {name}: {:.0} ns", sample.cost(packets(&sample)));
            samples.push(sample);
        }
    }
    let figures = samples.map(|samples| {
        let costs = || samples.iter().map(|sample| sample.cost(packets(sample)));
        let percentile =
            |percentile| median(samples.iter().map(|sample| micros(sample.percentile(percentile))));
        Figures {
            cost: median(costs()),
            spread: (costs().fold(f64::MAX, f64::min), costs().fold(0.0, f64::max)),
            lossy_rounds: samples.iter().filter(|sample| sample.lost > 0).count(),
            latency: (!samples[0].latency.is_empty()).then(|| (percentile(50.0), percentile(99.0))),
        }
    });
    let rows = cases.iter().zip(figures).map(
        |((name, ..), Figures { cost, spread: (low, high), latency, lossy_rounds })| {
            let latency =
                latency.map_or("-".to_owned(), |(p50, p99)| format!("{p50:.0} / {p99:.0}"));
            format!(
                "{name} | {:.3} | {cost:.0} ({low:.0} to {high:.0}) | {latency} | {lossy_rounds}",
                cost / figures[0].cost
            )
        },
    );
    report.table(
        title,
        &format!(
            "subject | CPU, rtpengine = 1 | ns per {packet} packet (range) | latency p50 / p99, µs | rounds with loss"
        ),
        rows,
    );
    Ok(figures)
}

fn measure(
    bench: &Bench,
    subject: Subject,
    workload: Workload,
    may_lose: bool,
) -> anyhow::Result<Sample> {
    let mut endpoints = bench.endpoints(workload)?;
    let _in_kernel;
    let (process, targets) = match subject {
        Subject::Bare(bare) => {
            let process = bare.start(bench.cpus)?;
            let mut silence = Traffic::new(&[], Vec::new(), &[]);
            // The bare loop sends by itself, so this measurement has no talkers and only waits.
            silence.measure(&process, std::time::Duration::ZERO)?;
            let sample = silence.measure(&process, bench.length)?;
            ensure!(sample.delivered > 0, "the bare {bare} loop sent nothing");
            return Ok(sample);
        }
        Subject::Nat => {
            _in_kernel = InKernel::nat(&endpoints)?;
            (None, InKernel::targets(&endpoints))
        }
        Subject::BareProgram(program) => {
            (_in_kernel, endpoints.probes) = (InKernel::program(program, &endpoints)?, 0);
            (None, InKernel::targets(&endpoints))
        }
        Subject::Rtpengine => {
            let mut rtpengine = Rtpengine::start(bench.cpus)?;
            let targets = rtpengine.provision(&endpoints)?;
            (Some(rtpengine.process), targets)
        }
        Subject::Node(driver) => {
            let node = Node::start(driver, 1, bench.cpus)?;
            let targets = node.provision(&endpoints, workload.setup)?;
            (Some(node.process), targets)
        }
    };
    let sample = bench.warm_up(&process, &endpoints, targets)?.measure(&process, bench.length)?;
    let heard = if workload.setup == ListenerSetup::LegsPerUe { LEGS_PER_UE } else { 1 };
    let copies =
        if subject == Subject::BareProgram(BareProgram::Drop) { 0 } else { workload.listeners };
    let due = sample.offered * copies as u64 / heard as u64;
    // On a slow machine, this load can be more than one thread can carry. The cost is then counted
    // over the packets that were delivered. That favours the subject, because a thread that never
    // sleeps does not pay for waking up.
    if (may_lose || subject == Subject::Rtpengine) && (due / 2..due).contains(&sample.delivered) {
        let offered = sample.offered * sample.delivered / due;
        return Ok(Sample { offered, lost: due - sample.delivered, ..sample });
    }
    // The bare program overflows the device's ring whenever one poll brings three packets. It has
    // made those copies all the same.
    if subject == Subject::BareProgram(BareProgram::FanOut)
        && (due / 2..due).contains(&sample.delivered)
    {
        return Ok(Sample { delivered: due, lost: due - sample.delivered, ..sample });
    }
    ensure!(
        sample.delivered == due,
        "{} of {due} packets were delivered; is the machine busy?",
        sample.delivered
    );
    ensure!(
        sample.latency.len() == sample.frames * endpoints.probes as u64,
        "the probes missed packets"
    );
    Ok(sample)
}
