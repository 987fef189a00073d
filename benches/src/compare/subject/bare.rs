//! Loops that do nothing but send, at the rate of twenty groups of a hundred listeners. They show
//! the lowest cost that a driver could reach.

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::ValueEnum;
use etherparse::PacketBuilder;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, sendmmsg};
use talkburst_benches::{FRAME, speech};
use talkburst_dataplane::io::{Dscp, TxQueue, bind};

use super::{Cpus, Process};
use crate::veth;
use crate::workload::{ListenerSetup, Workload};

const LOAD: Workload = Workload::groups(ListenerSetup::Plain);
/// A loop exits after this time, in case the harness dies without killing it.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Bare {
    Sendmmsg,
    Xdp,
}

impl Bare {
    pub fn start(self, cpus: Cpus) -> anyhow::Result<Process> {
        Process::spawn(
            Command::new(std::env::current_exe()?).args(["--bare-loop", &self.to_string()]),
            &[cpus.subject],
        )
    }

    pub fn run(self) -> anyhow::Result<()> {
        // The look-up fails outside the benchmark's namespace, so the loop never sends on a real
        // network.
        let device = nix::net::if_::if_nametoindex(veth::DEVICE)?;
        let packet = speech(1, 1);
        let listeners = (0..LOAD.streams * LOAD.listeners).map(veth::listener);
        match self {
            Self::Sendmmsg => {
                let socket = bind((veth::NEAR, 0).into(), Dscp::EF)?;
                let addresses: Vec<_> =
                    listeners.map(|address| Some(SockaddrIn::from(address))).collect();
                let parts = vec![[IoSlice::new(&packet)]; LOAD.listeners];
                let mut headers = MultiHeaders::preallocate(LOAD.listeners, None);
                pace(&addresses, |group| {
                    Ok(sendmmsg(
                        socket.as_raw_fd(),
                        &mut headers,
                        &parts,
                        group,
                        [],
                        MsgFlags::empty(),
                    )
                    .map(drop)?)
                })
            }
            Self::Xdp => {
                let mut queue = TxQueue::open(device, 0, false)?;
                let frames = listeners.map(|to| {
                    let mut frame = Vec::new();
                    let ip = PacketBuilder::ethernet2([2; 6], veth::UNUSED_MAC).ipv4(
                        veth::NEAR.octets(),
                        to.ip().octets(),
                        64,
                    );
                    ip.udp(20_000, to.port()).write(&mut frame, &packet).map(|()| frame)
                });
                pace(&frames.collect::<Result<Vec<_>, _>>()?, |group| {
                    for frame in group {
                        let queued = queue.push(|room| {
                            room[..frame.len()].copy_from_slice(frame);
                            frame.len()
                        });
                        ensure!(queued, "the queue is full");
                    }
                    ensure!(queue.flush().sent == group.len(), "the device refused frames");
                    Ok(())
                })
            }
        }
    }
}

fn pace<T>(
    listeners: &[T],
    mut send: impl FnMut(&[T]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (start, step) = (Instant::now(), FRAME / LOAD.streams as u32);
    for (tick, group) in
        (0..LIFETIME.div_duration_f64(step) as u32).zip(listeners.chunks(LOAD.listeners).cycle())
    {
        std::thread::sleep((step * tick).saturating_sub(start.elapsed()));
        send(group)?;
    }
    Ok(())
}
