//! The subjects that have no process: the kernel's NAT, and bare XDP programs.

use std::net::SocketAddr;

use nix::net::if_::if_nametoindex;
use talkburst_dataplane::io::bpf::{Link, Map, MapKind, Program, ProgramKind, code};

use crate::veth::{DEVICE, NEAR, run};
use crate::wire::BARE_PROGRAMS;
use crate::workload::Endpoints;

const FIRST_PORT: u16 = 20_000;

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum BareProgram {
    Drop,
    Relay,
    FanOut,
}

/// Forwards until it is dropped.
pub enum InKernel {
    Nat,
    Program { _link: Link },
}

impl InKernel {
    /// Has nftables send each stream to its one listener, from the near end's address.
    pub fn nat(endpoints: &Endpoints) -> anyhow::Result<Self> {
        for (name, value) in [
            ("ip_forward", "1"),
            ("conf/all/send_redirects", "0"),
            (&format!("conf/{DEVICE}/send_redirects"), "0"),
        ] {
            std::fs::write(format!("/proc/sys/net/ipv4/{name}"), value)?;
        }
        let streams = (FIRST_PORT..).zip(&endpoints.listeners);
        let entries = Vec::from_iter(
            streams.map(|(port, to)| format!("{port}:{} . {}", to[0].ip(), to[0].port())),
        );
        let rules = format!(
            "table ip relays {{
                chain in {{ type nat hook prerouting priority dstnat; dnat ip addr . port to udp dport map {{ {} }}; }}
                chain out {{ type nat hook postrouting priority srcnat; snat to {NEAR}; }}
            }}\n",
            entries.join(", ").replace(':', " : ")
        );
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, rules)?;
        run("nft", &format!("-f {}", file.path().display())).map(|()| Self::Nat)
    }

    pub fn program(program: BareProgram, endpoints: &Endpoints) -> anyhow::Result<Self> {
        let (device, streams, size) =
            (if_nametoindex(DEVICE)?, endpoints.talkers.len(), endpoints.listeners[0].len());
        let ports = Map::new(MapKind::Hash { key_size: 2 }, 4, streams)?;
        (FIRST_PORT..).take(streams).try_for_each(|port| ports.insert(&port, &0u32))?;
        let (clones, counter) =
            (Map::new(MapKind::Devices, 8, size)?, Map::new(MapKind::MappedArray, 4, 1)?);
        let maps = [("ports", &ports), ("clones", &clones), ("counter", &counter)];
        let address =
            Program::load(ProgramKind::DeviceMap, &code(BARE_PROGRAMS, "address", &maps)?)?;
        (0..size as u32).try_for_each(|index| clones.insert(&index, &address.on_device(device)))?;
        let program =
            Program::load(ProgramKind::Device, &code(BARE_PROGRAMS, &program.to_string(), &maps)?)?;
        Ok(Self::Program { _link: program.attach(device)? })
    }

    /// The address that each talker sends to.
    pub fn targets(endpoints: &Endpoints) -> Vec<SocketAddr> {
        (FIRST_PORT..).take(endpoints.talkers.len()).map(|port| (NEAR, port).into()).collect()
    }
}

impl Drop for InKernel {
    fn drop(&mut self) {
        if let Self::Nat = self {
            let _ = run("nft", "delete table ip relays");
            let _ = std::fs::write("/proc/sys/net/ipv4/ip_forward", "0");
        }
    }
}
