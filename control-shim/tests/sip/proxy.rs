//! A SIP proxy for the simulated node, which uses the JSON form of ng. Each pair of peers has one
//! Call-ID, and each peer's name is its tag.

use std::net::{IpAddr, SocketAddr};

use serde_json::{Value, json};
use talkburst_control::Simulation;
use talkburst_control::command::Outcome;
use talkburst_control::config::Config;

pub use crate::net::*;

pub const AMR_WB: &str = "96\r\na=rtpmap:96 AMR-WB/16000";

/// An SDP with audio in these `formats` and, with any `parameters`, floor control.
pub fn sdp(address: SocketAddr, formats: &str, parameters: Option<&str>) -> String {
    let (ip, port, version) = (address.ip(), address.port(), if address.is_ipv4() { 4 } else { 6 });
    let head =
        format!("v=0\r\no=- 1 1 IN IP{version} {ip}\r\ns=-\r\nc=IN IP{version} {ip}\r\nt=0 0\r\n");
    let floor = parameters.map(|parameters| match parameters {
        "" => format!("m=application {} udp MCPTT\r\n", port + 2),
        _ => format!("m=application {} udp MCPTT\r\na=fmtp:MCPTT {parameters}\r\n", port + 2),
    });
    format!("{head}m=audio {port} RTP/AVP {formats}\r\n{}", floor.unwrap_or_default())
}

/// The rest of the first line that begins with `prefix`.
pub fn line<'a>(reply: &'a Value, prefix: &str) -> Option<&'a str> {
    reply["sdp"].as_str().unwrap().lines().find_map(|line| line.strip_prefix(prefix))
}

/// Where the receiver of a reply's SDP is to send.
pub fn addresses(reply: &Value) -> Outcome {
    let ip: IpAddr = line(reply, "c=").unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    let address = |prefix| {
        let port = line(reply, prefix)?.split(' ').next()?.parse().ok()?;
        SocketAddr::new(ip, port).to_string().parse().ok()
    };
    let mut outcome = Outcome::default();
    (outcome.media, outcome.floor) = (address("m=audio "), address("m=application "));
    outcome
}

pub fn node_media(reply: &Value) -> SocketAddr {
    addresses(reply).media.unwrap().into()
}

impl Net {
    /// A node with these lines of a configuration file.
    pub fn configured(toml: &str) -> Self {
        let mut net = Self::new();
        net.node = Simulation::configured(3, &toml::from_str::<Config>(toml).unwrap());
        net
    }

    pub fn try_ng(&mut self, request: Value) -> Value {
        let datagram = format!("{} {request}", fastrand::u64(..));
        let reply = self.current_node().ng([127, 0, 0, 1].into(), datagram.as_bytes()).unwrap();
        self.sync_nodes();
        serde_json::from_str(str::from_utf8(&reply).unwrap().split_once(' ').unwrap().1).unwrap()
    }

    #[track_caller]
    pub fn ng(&mut self, request: Value) -> Value {
        let reply = self.try_ng(request);
        assert_eq!(reply["result"], "ok", "{reply}");
        reply
    }

    /// The reason why a request fails.
    #[track_caller]
    pub fn refusal(&mut self, request: Value) -> String {
        let reply = self.try_ng(request);
        reply["error-reason"].as_str().unwrap_or_else(|| panic!("{reply}")).to_owned()
    }

    pub fn sdp(&mut self, peer: &str, parameters: Option<&str>) -> String {
        sdp(self.address(peer, false), AMR_WB, parameters)
    }

    /// A request between two peers. Its SDP has floor control, unless `extra` has another.
    pub fn message(&mut self, command: &str, [from, to]: [&str; 2], extra: Value) -> Value {
        let author = if command == "answer" { to } else { from };
        let call_id = [from.min(to), from.max(to)].join("+");
        let request = json!({
            "command": command, "call-id": call_id, "from-tag": from, "to-tag": (command == "answer").then_some(to),
            "sdp": self.sdp(author, Some("")), "received-from": ["IP4", self.address(author, false).ip()],
        });
        merged(request, &extra)
    }

    /// Passes an offer or an answer on, and has its receiver send where it is told to.
    #[track_caller]
    pub fn signal(&mut self, command: &str, peers @ [from, to]: [&str; 2], extra: Value) -> Value {
        let request = self.message(command, peers, extra);
        let reply = self.ng(request);
        if reply["sdp"].is_string() {
            self.set_destination(if command == "answer" { from } else { to }, addresses(&reply));
        }
        reply
    }

    /// Has a UE join the group that is named after its controlling server. Returns the answer.
    #[track_caller]
    pub fn join(&mut self, ue: &str, server: &str, extra: Value) -> Value {
        self.signal(
            "offer",
            [ue, server],
            merged(json!({"mcptt-user": ue, "mcptt-group": server}), &extra),
        );
        self.signal("answer", [ue, server], json!({}))
    }

    /// Sends from any address, and returns where the node's datagrams went.
    pub fn inject(&mut self, from: &str, to: SocketAddr, bytes: &[u8]) -> Vec<String> {
        self.node.emitted().for_each(drop);
        assert!(self.node.receive_at(to.into(), from.parse::<SocketAddr>().unwrap().into(), bytes));
        self.destinations()
    }

    pub fn destinations(&mut self) -> Vec<String> {
        self.node.emitted().map(|sent| sent.to.to_string()).collect()
    }

    #[track_caller]
    pub fn assert_empty(&mut self) {
        assert_eq!(self.ng(json!({"command": "list"}))["calls"], json!([]));
        assert_eq!(self.node.open_ports(), 0);
    }
}
