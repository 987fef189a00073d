//! The structures that the XDP programs share with the workers. `program.bpf.c` describes the fields.

#![forbid(unsafe_code)]

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use crate::wire::Endpoint;

/// The most flows of one worker.
pub const FLOWS: usize = 32_768;
/// The most flows of one worker that have more than one copy. Each has a block of copies.
pub const BLOCKS: usize = 512;
/// The most copies of one flow. They must fit the programs' `POLL_BUDGET`.
pub const MAX_COPIES: usize = 192;
/// A worker's copies: one for each flow, and then the blocks.
pub const COPIES: usize = FLOWS + BLOCKS * MAX_COPIES;
/// The bytes of one worker's ring, in which a record takes 32.
pub const RING_SIZE: usize = 2 << 20;
/// The most CPUs. On a further one, the programs take no packet.
pub const CPUS: usize = 1024;
pub const HEADERS: usize = 72;

pub const OFF: u32 = 0;
pub const ON: u32 = 1;
pub const IS_FLUSH: u16 = 1;

/// The sizes of a device's maps, in order. A frame is cloned once for each entry of one of them.
pub fn clone_counts() -> impl Iterator<Item = usize> {
    (1..8).chain((8..=MAX_COPIES).step_by(4))
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Key {
    remote: [u8; 16],
    local: [u8; 16],
    ports: [[u8; 2]; 2],
    is_ipv6: u32,
}

/// The program has a flow while `state` is not [`OFF`]. Otherwise the worker has it.
#[derive(Debug)]
#[repr(C)]
pub struct Flow {
    pub state: AtomicU32,
    pub worker: AtomicU32,
    pub last_ns: AtomicU64,
    pub max_gap_ns: AtomicU32,
    pub max_step: AtomicU32,
    pub ssrc: AtomicU32,
    pub timestamp: AtomicU32,
    pub sequence: AtomicU16,
    pub payload_type: AtomicU16,
    pub packets_left: AtomicU16,
    pub copies: AtomicU16,
    pub clones: AtomicU16,
    pub target: AtomicU16,
    pub first_copy: AtomicU32,
    pub cpu: AtomicU32,
    pub cursor: AtomicU16,
    _cursor_sequence: AtomicU16,
    pub finished_sequence: AtomicU16,
    pub flush: AtomicU16,
}

#[derive(Debug)]
#[repr(C, align(64))]
pub struct Cpu {
    pub flushes: AtomicU16,
    _rest: [AtomicU16; 287],
}

/// The programs only read it.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub struct Copy {
    pub headers: [u8; HEADERS],
    pub headers_length: u8,
    pub is_ipv6: bool,
    /// With the top bit set, or zero to leave the packet's own.
    pub payload_type: u8,
    pub rewrites: bool,
    pub ssrc: u32,
    pub timestamp_offset: u32,
    pub sequence_offset: u16,
    /// The engine's name for the rewritten stream.
    pub slot: u32,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Record {
    pub time_ns: u64,
    pub flow: u32,
    pub timestamp: u32,
    pub sequence: u16,
    pub length: u16,
}

#[derive(Debug)]
#[repr(C)]
pub struct Shared {
    pub lost: AtomicU64,
    pub paused_until_ns: AtomicU64,
}

const _: () = assert!(size_of::<Key>() == 40 && size_of::<Flow>() == 64 && size_of::<Cpu>() == 576);
const _: () = assert!(size_of::<Copy>() == 96 && size_of::<Record>() == 24);

impl Key {
    pub fn new(remote: Endpoint, local: Endpoint) -> Self {
        let [remote_ip, local_ip] = [remote.ip, local.ip].map(|ip| match ip {
            IpAddr::V4(ip) => u128::from(u32::from_le_bytes(ip.octets())).to_le_bytes(),
            IpAddr::V6(ip) => ip.octets(),
        });
        let ports = [remote.port, local.port].map(u16::to_be_bytes);
        Self { remote: remote_ip, local: local_ip, ports, is_ipv6: local.ip.is_ipv6().into() }
    }
}
