//! Tests each driver on real sockets, with a pool so small that it runs out of buffers.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::*;
use crate::engine::{Datagram, Marked};
use crate::monitor::Reporter;
use crate::types::Channel;
use crate::wire::{Endpoint, MAX_PACKET, RtpHeader};

const TIMEOUT: Duration = Duration::from_secs(10);
const POOL: usize = 8;

struct Rig<D> {
    driver: D,
    monitor: Arc<Monitor>,
    waker: Arc<Waker>,
    peer: UdpSocket,
}

impl<D: Driver> Rig<D> {
    fn new(open: impl FnOnce(BufferPool, &Waker, Arc<Monitor>) -> io::Result<D>) -> Self {
        let (monitor, waker) =
            (Reporter::default().monitor().clone(), Arc::new(Waker::new().unwrap()));
        let driver = open(BufferPool::new(POOL), &waker, monitor.clone())
            .expect("this test needs a host that allows the driver");
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { driver, monitor, waker, peer }
    }

    fn attach(&mut self, port: usize) -> (SocketId, std::net::SocketAddr) {
        let socket = bind((Ipv4Addr::LOCALHOST, 0).into(), Dscp::EF).unwrap();
        let (id, address) = (SocketId::new(port.into(), Channel::Media), socket.local_addr());
        self.driver.attach(id, Arc::new(socket)).unwrap();
        (id, address.unwrap())
    }

    fn receive_until(&mut self, mut done: impl FnMut(Received) -> bool) {
        let started = Instant::now();
        loop {
            let turn = self.driver.receive(Some(Duration::from_millis(100))).unwrap();
            if turn.filter_map(|datagram| done(datagram).then_some(())).count() > 0 {
                return;
            }
            assert!(started.elapsed() < TIMEOUT, "datagrams stopped coming");
        }
    }

    fn finish(self) {
        assert_eq!(self.driver.close().unwrap().missing(), 0, "buffers leaked");
    }
}

fn a_queue_longer_than_the_pool_arrives_whole(mut rig: Rig<impl Driver>) {
    let (_, address) = rig.attach(0);
    for index in 0..64u8 {
        let length = if index == 20 { 9000 } else { 73 };
        rig.peer.send_to(&vec![index; length], address).unwrap();
    }
    let mut got = Vec::new();
    rig.receive_until(|datagram| {
        got.push((datagram.bytes[0], datagram.bytes.len().min(MAX_PACKET + 1)));
        got.len() == 64
    });
    let expected = (0..64).map(|index| (index, if index == 20 { MAX_PACKET + 1 } else { 73 }));
    assert_eq!(got, expected.collect::<Vec<_>>());
    rig.finish();
}

fn empty_datagrams_come_together_like_any_others(mut rig: Rig<impl Driver>) {
    let (_, address) = rig.attach(0);
    (1..POOL).for_each(|_| _ = rig.peer.send_to(b"", address).unwrap());
    rig.peer.send_to(b"voice", address).unwrap();
    let turn = rig.driver.receive(Some(TIMEOUT)).unwrap();
    let lengths = Vec::from_iter(turn.map(|datagram| datagram.bytes.len()));
    assert_eq!(lengths, [0, 0, 0, 0, 0, 0, 0, 5]);
    rig.finish();
}

fn a_flooded_socket_does_not_starve_another(mut rig: Rig<impl Driver>) {
    let ((_, flooded), (quiet_id, quiet)) = (rig.attach(0), rig.attach(1));
    (0..200).for_each(|_| _ = rig.peer.send_to(b"flood", flooded).unwrap());
    rig.peer.send_to(b"quiet", quiet).unwrap();
    let mut before = 0;
    rig.receive_until(|datagram| {
        before += 1;
        datagram.socket == quiet_id
    });
    assert!(before < 100, "it waited for {before} others");
    rig.finish();
}

fn an_empty_pool_pauses_without_loss_or_spin(mut rig: Rig<impl Driver>) {
    let (_, address) = rig.attach(0);
    (0..2 * POOL as u8).for_each(|index| _ = rig.peer.send_to(&[index], address).unwrap());
    let mut held = Vec::new();
    rig.receive_until(|datagram| {
        held.push(datagram.bytes);
        held.len() == POOL
    });

    // The first turns may still collect the completion that ends the receive.
    let started = Instant::now();
    (0..22).for_each(|_| assert_eq!(rig.driver.receive(None).unwrap().count(), 0));
    assert!(started.elapsed() >= 20 * EMPTY_POOL_SLEEP, "the driver spins");
    assert!(held.iter().map(|bytes| bytes[0]).eq(0..POOL as u8), "a held buffer was reused");

    // Drop the packets on another thread, as happens when another worker holds them last.
    std::thread::spawn(move || drop(held)).join().unwrap();
    let mut rest = Vec::new();
    rig.receive_until(|datagram| {
        rest.push(datagram.bytes[0]);
        rest.len() == POOL
    });
    assert!(rest.into_iter().eq(POOL as u8..2 * POOL as u8));
    rig.finish();
}

fn more_ready_sockets_than_buffers_are_all_served(mut rig: Rig<impl Driver>) {
    for port in 0..300 {
        let (_, address) = rig.attach(port);
        rig.peer.send_to(b"x", address).unwrap();
    }
    let mut served = std::collections::BTreeSet::new();
    rig.receive_until(|datagram| served.insert(datagram.socket.row()) && served.len() == 300);
    rig.finish();
}

fn a_failed_send_costs_one_datagram(mut rig: Rig<impl Driver>) {
    let (from, _) = rig.attach(0);
    let to = Endpoint::from(rig.peer.local_addr().unwrap());
    let bodies: Vec<_> = (0..64u8).map(|index| [index]).collect();
    let head = |index: u8| (index % 2 == 1).then(|| RtpHeader::new(96, index.into(), 0, 0).into());
    let datagrams = bodies.iter().map(|body| {
        // The kernel refuses port zero.
        let to = if [0, 5, 6, 63].contains(&body[0]) { Endpoint { port: 0, ..to } } else { to };
        Datagram { from, to, head: head(body[0]), body }
    });
    rig.driver.send(datagrams.map(|datagram| Marked { datagram, dscp: None })).unwrap();

    for index in (1..5).chain(7..63u8) {
        let mut buffer = [0; 16];
        let length = rig.peer.recv(&mut buffer).unwrap();
        assert_eq!(
            buffer[..length],
            Datagram { from, to, head: head(index), body: &[index] }.to_vec()
        );
    }
    assert_eq!(rig.monitor.sent.get(), 60);
    assert_eq!(rig.monitor.drops(DropReason::SendFailed).get(), 4);
    rig.finish();
}

fn a_detached_port_is_free_at_once_and_its_slot_clean(mut rig: Rig<impl Driver>) {
    // Keep a second socket receiving, because on older kernels that can keep a detached one open.
    rig.attach(1);
    for _ in 0..20 {
        let (id, address) = rig.attach(0);
        rig.peer.send_to(b"new", address).unwrap();
        rig.receive_until(|datagram| {
            assert_eq!(datagram.bytes, "new");
            true
        });
        rig.peer.send_to(b"old", address).unwrap();
        rig.driver.detach(id).unwrap();
        bind(address, Dscp::EF).unwrap();
    }
    rig.finish();
}

fn the_waker_ends_every_wait(mut rig: Rig<impl Driver>) {
    let started = Instant::now();
    for _ in 0..3 {
        assert!(rig.waker.may_sleep(|| false));
        let waker = rig.waker.clone();
        let waking = std::thread::spawn(move || waker.wake());
        assert_eq!(rig.driver.receive(Some(TIMEOUT)).unwrap().count(), 0);
        waking.join().unwrap();
    }
    assert!(started.elapsed() < TIMEOUT);
    rig.finish();
}

macro_rules! for_each_driver {
    ($($test:ident),* $(,)?) => {
        mod uring {
            use super::*;
            $(#[test] fn $test() {
                super::$test(Rig::new(|pool, waker, monitor| Uring::new(pool, POOL as u16, waker, monitor)));
            })*
        }
        mod portable {
            use super::*;
            $(#[test] fn $test() { super::$test(Rig::new(Portable::new)); })*
        }
    };
}

for_each_driver!(
    a_queue_longer_than_the_pool_arrives_whole,
    empty_datagrams_come_together_like_any_others,
    a_flooded_socket_does_not_starve_another,
    an_empty_pool_pauses_without_loss_or_spin,
    more_ready_sockets_than_buffers_are_all_served,
    a_failed_send_costs_one_datagram,
    a_detached_port_is_free_at_once_and_its_slot_clean,
    the_waker_ends_every_wait,
);
