//! Live workers allocate nothing per packet. The allocator counts for the whole process, so this
//! test has the process to itself.

#![allow(clippy::unwrap_used)]

use std::alloc::System;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use talkburst_dataplane::io::{DriverKind, Dscp, bind};
use talkburst_dataplane::tables::*;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::worker::{Change, Settings, Workers};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn uring_and_portable_workers_allocate_nothing_per_packet() {
    for driver in [DriverKind::Uring, DriverKind::Portable] {
        let cpu = rustix::thread::sched_getcpu();
        let mut workers = Workers::start(&[cpu, cpu], &Settings::new(driver.clone(), 1)).unwrap();
        let handsets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let mut changes = vec![Change::default(), Change::default()];
        let open = |change: &mut Change, port: usize| {
            let socket = bind("127.0.0.1:0".parse().unwrap(), Dscp::EF).unwrap();
            let address = socket.local_addr().unwrap();
            change.attach.push((SocketId::new(port.into(), Channel::Media), Arc::new(socket)));
            address
        };

        // One UE on each worker, the second with a rewritten stream that it gets from the other.
        let (ue, call) = (UeId::from(0), CallId::from(0));
        for (index, header) in
            [HeaderMode::Passthrough, HeaderMode::Rewrite].into_iter().enumerate()
        {
            open(&mut changes[index], index);
            handsets[index].set_read_timeout(Some(Duration::from_secs(10))).unwrap();
            let mut profile =
                UeProfile::new(index.into(), handsets[index].local_addr().unwrap().into());
            profile.header = header;
            changes[index].updates = vec![
                Update::PutUe(ue, profile),
                Update::PutCall(call, Box::default()),
                Update::Affiliate(ue, call, Affiliation::default()),
            ];
        }
        let leg = open(&mut changes[0], 2);
        changes[0].updates.push(Update::Listen(
            call,
            Some(RxFilter::new(2.into(), Accept::Anyone, Accept::Nobody)),
        ));
        let routing = Routing {
            has_own_legs: false,
            home: 0.into(),
            followers: [0.into(), 1.into()].into_iter().collect(),
            gate: IdleFloorPolicy::Open,
        };
        changes.iter_mut().for_each(|change| change.updates.push(Update::Route(call, routing)));
        workers.apply(changes).unwrap();

        let server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut packet = [0; 73];
        let region = Region::new(ALLOCATOR);
        // More packets than a pool has buffers, so that each is reused.
        for round in 0..400u16 {
            server.send_to(b"not RTP", leg).unwrap();
            for sequence in round * 50..(round + 1) * 50 {
                let header = RtpHeader::new(96, sequence, u32::from(sequence) * 320, 1);
                packet[..RtpHeader::LEN].copy_from_slice(&header.to_bytes());
                server.send_to(&packet, leg).unwrap();
            }
            for handset in &handsets {
                (0..50).for_each(|_| assert_eq!(handset.recv(&mut packet).unwrap(), 73));
            }
        }
        let counted = region.change();
        assert_eq!(
            (counted.allocations, counted.reallocations, counted.deallocations),
            (0, 0, 0),
            "{driver}"
        );
        workers.stop().unwrap();
    }
}
