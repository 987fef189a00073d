//! Asks the kernel for its network tables.

#![forbid(unsafe_code)]

use std::io;

use netlink_packet_core::{
    DecodeError, NLM_F_DUMP, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, NlasIterator, ParseableParametrized,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{LinkAttribute, LinkHeader, LinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// The size of `ifinfomsg`.
const LINK_HEADER: usize = 16;

/// Gives `visit` each entry of the tables that `requests` name.
pub fn dump(
    requests: impl IntoIterator<Item = Message>,
    mut visit: impl FnMut(Message),
) -> io::Result<()> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    requests.into_iter().try_for_each(|request| dump_one(&socket, request, &mut visit))
}

fn dump_one(socket: &Socket, request: Message, visit: &mut impl FnMut(Message)) -> io::Result<()> {
    let mut request = NetlinkMessage::from(request);
    request.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while !rest.is_empty() {
            let message = NetlinkMessage::<Entry>::deserialize(rest).map_err(io::Error::other)?;
            rest = rest
                .get((message.header.length as usize).next_multiple_of(4)..)
                .unwrap_or_default();
            match message.payload {
                // The kernel reports a dump that failed partway in `Done`, and not in `Error`.
                NetlinkPayload::Done(done) if done.code < 0 => {
                    return Err(io::Error::from_raw_os_error(-done.code));
                }
                NetlinkPayload::Done(_) => return Ok(()),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                NetlinkPayload::InnerMessage(Entry(message)) => visit(message),
                _ => {}
            }
        }
    }
}

/// One entry of a table. A link has hundreds of attributes, whose layouts differ between kernels
/// and kinds of device. An attribute that cannot be parsed is skipped, so that it does not fail the
/// whole table.
struct Entry(Message);

impl NetlinkDeserializable for Entry {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        if header.message_type != libc::RTM_NEWLINK {
            return Message::deserialize(header, payload).map(Self);
        }
        let mut link = LinkMessage::default();
        link.header = LinkHeader::parse(payload)?;
        for attribute in NlasIterator::new(payload.get(LINK_HEADER..).unwrap_or_default()) {
            let family = link.header.interface_family;
            link.attributes.extend(LinkAttribute::parse_with_param(&attribute?, family).ok());
        }
        Ok(Self(Message::NewLink(link)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_read_without_the_attribute_that_cannot_be() {
        let attribute = |kind: u16, value: &[u8]| {
            [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
        };
        let too_long = attribute(libc::IFLA_MTU, &[0; 8]);
        let payload = [&[0; LINK_HEADER][..], &too_long, &attribute(libc::IFLA_IFNAME, b"eth\0")];
        let mut header = NetlinkHeader::default();
        header.message_type = libc::RTM_NEWLINK;
        assert!(Message::deserialize(&header, &payload.concat()).is_err());
        let Ok(Entry(Message::NewLink(link))) = Entry::deserialize(&header, &payload.concat())
        else {
            panic!("it is no link");
        };
        assert_eq!(link.attributes, [LinkAttribute::IfName("eth".to_owned())]);
    }
}
