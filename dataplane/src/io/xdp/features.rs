//! Asks the kernel whether a device can send the frames that an XDP program redirects to it.
//!
//! A device that cannot drops them without a word. That includes a veth whose peer has neither a
//! program nor GRO. Linux has answered this question since 6.3, and before that the answer is no.

#![forbid(unsafe_code)]

use netlink_packet_core::NlasIterator;
use netlink_sys::protocols::NETLINK_GENERIC;
use netlink_sys::{Socket, SocketAddr};

const CONTROL_FAMILY: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const GET_DEVICE: u8 = 1;
const DEVICE_INDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
/// `NETDEV_XDP_ACT_REDIRECT` and `NETDEV_XDP_ACT_NDO_XMIT`.
const REDIRECTS: u64 = 1 << 1 | 1 << 2;
/// The sizes of `nlmsghdr` and `genlmsghdr`.
const HEADERS: usize = 16 + 4;

/// A frame can come in on any of the devices, and leave by any.
pub fn all_redirect(devices: &[u32]) -> bool {
    devices.iter().all(|&device| takes_redirects(device))
}

fn takes_redirects(device: u32) -> bool {
    let family = ask(CONTROL_FAMILY, GET_FAMILY, (FAMILY_NAME, b"netdev\0\0"), FAMILY_ID);
    let features = family.and_then(|family| {
        ask(
            u16::from_ne_bytes(family),
            GET_DEVICE,
            (DEVICE_INDEX, &device.to_ne_bytes()),
            XDP_FEATURES,
        )
    });
    features.is_some_and(|features| u64::from_ne_bytes(features) & REDIRECTS == REDIRECTS)
}

/// Sends a generic netlink command with one attribute, and returns one attribute of the reply.
fn ask<const N: usize>(
    family: u16,
    command: u8,
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    let attribute = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    let length = ((HEADERS + attribute.len()) as u32).to_ne_bytes();
    let flags = (libc::NLM_F_REQUEST as u16).to_ne_bytes();
    let request =
        [&length[..], &family.to_ne_bytes(), &flags, &[0; 8], &[command, 1, 0, 0], &attribute]
            .concat();
    let socket = Socket::new(NETLINK_GENERIC).ok()?;
    socket.send_to(&request, &SocketAddr::new(0, 0), 0).ok()?;
    let (reply, _) = socket.recv_from_full().ok()?;
    let attributes = reply.get(HEADERS..).filter(|_| reply[4..6] == family.to_ne_bytes())?;
    let found =
        NlasIterator::new(attributes).map_while(Result::ok).find(|own| own.kind() == wanted)?;
    found.value().try_into().ok()
}
