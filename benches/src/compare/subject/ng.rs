//! Builds requests in the ng protocol, which both rtpengine and the node accept.

use std::net::SocketAddr;

pub const NG: &str = "127.0.0.1:2223";

/// Encodes a request. `extra` holds further dictionary entries, in bencode.
pub fn request(cookie: u32, command: &str, fields: &[(&str, &str)], extra: &str) -> Vec<u8> {
    let strings =
        [("command", command)].into_iter().chain(fields.iter().copied()).flat_map(<[_; 2]>::from);
    let entries: String = strings.map(|text| format!("{}:{text}", text.len())).collect();
    format!("{cookie} d{entries}{extra}e").into_bytes()
}

pub fn sdp(address: SocketAddr, direction: &str) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\na={direction}\r\n"
    )
}
