//! Microbenchmarks of the engine without I/O. Run them with `cargo bench -p talkburst-benches`.

#![allow(missing_docs, reason = "criterion's macros make public items")]

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use talkburst_benches::{Fixture, speech};
use talkburst_dataplane::tables::{Affiliation, HeaderMode, Update};
use talkburst_dataplane::wire::RtpHeader;

const SIZES: [usize; 4] = [10, 100, 1000, 10_000];

fn parsing(c: &mut Criterion) {
    let plain = speech(1, 1);
    let mut extended = plain;
    // Padding, an extension of one word, and two CSRCs.
    extended[0] |= 0x32;
    extended[22..24].copy_from_slice(&[0, 1]);
    extended[72] = 4;
    for (name, packet) in [("parse/plain", plain), ("parse/csrc_extension_padding", extended)] {
        assert!(RtpHeader::parse(&packet, false).is_ok());
        c.bench_function(name, |b| b.iter(|| RtpHeader::parse(black_box(&packet), false)));
    }
}

/// Times a change of primary that switches one UE, while all its groups but the emergency talk.
fn decision(c: &mut Criterion) {
    let mut group = c.benchmark_group("decision");
    for talking in [2, 20, 100] {
        let mut fixture = Fixture::new(1, talking + 1, HeaderMode::Passthrough);
        (1..talking).for_each(|call| _ = fixture.talk(call));
        let mut primaries =
            (0..talking).cycle().map(|call| Update::SetPrimary(0.into(), Some(call.into())));
        group.bench_function(BenchmarkId::new("talking_groups", talking), |b| {
            b.iter(|| fixture.apply(primaries.next().as_slice()));
        });
    }
}

fn burst_start(c: &mut Criterion) {
    let mut group = c.benchmark_group("burst_start");
    for members in SIZES {
        let mut fixture = Fixture::new(members, 2, HeaderMode::Passthrough);
        group.throughput(Throughput::Elements(members as u64));
        group.bench_function(BenchmarkId::new("members", members), |b| {
            b.iter_custom(|rounds| (0..rounds).map(|_| fixture.time_burst_start()).sum());
        });
    }
}

fn fan_out(c: &mut Criterion) {
    for (name, header) in
        [("fan_out", HeaderMode::Passthrough), ("fan_out_rewriting", HeaderMode::Rewrite)]
    {
        let mut group = c.benchmark_group(name);
        for listeners in SIZES {
            let mut fixture = Fixture::new(listeners, 2, header);
            group.throughput(Throughput::Elements(listeners as u64));
            group.bench_function(BenchmarkId::new("listeners", listeners), |b| {
                b.iter(|| fixture.next_frame())
            });
        }
    }
}

/// Times a UE that leaves a talking group and rejoins. The cost should not depend on the group's
/// size.
fn updates_under_traffic(c: &mut Criterion) {
    let mut group = c.benchmark_group("leave_and_rejoin");
    for members in SIZES {
        let mut fixture = Fixture::new(members, 2, HeaderMode::Passthrough);
        let mut random = fastrand::Rng::with_seed(1);
        group.bench_function(BenchmarkId::new("members", members), |b| {
            b.iter_custom(|rounds| {
                let timed = (0..rounds).map(|round| {
                    if round % 1000 == 0 {
                        assert_eq!(fixture.next_frame(), members);
                    }
                    let (ue, started) = (random.usize(..members).into(), std::time::Instant::now());
                    fixture.apply(&[Update::Deaffiliate(ue, 0.into())]);
                    fixture.apply(&[Update::Affiliate(ue, 0.into(), Affiliation::default())]);
                    started.elapsed()
                });
                timed.sum()
            });
        });
    }
}

criterion_group!(benches, parsing, decision, burst_start, fan_out, updates_under_traffic);
criterion_main!(benches);
