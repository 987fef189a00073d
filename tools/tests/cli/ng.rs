//! The ng port on real sockets, and beside rtpengine's.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

/// A SIP proxy. Like Kamailio's, its socket is connected.
pub struct Proxy(UdpSocket);

impl Proxy {
    pub fn new(from: &str, to: SocketAddr) -> Self {
        let Handset(socket) = Handset::new(from);
        socket.connect(to).unwrap();
        Self(socket)
    }

    pub fn of(node: &Node) -> Self {
        Self::new("127.0.0.1", address(node))
    }

    pub fn ask(&self, request: &Value) -> Value {
        let cookie = fastrand::u64(..);
        self.0.send(format!("{cookie} {request}").as_bytes()).unwrap();
        let mut buffer = vec![0; 65_536];
        let length = self.0.recv(&mut buffer).expect("a reply comes");
        serde_json::from_slice(
            buffer[..length].strip_prefix(format!("{cookie} ").as_bytes()).unwrap(),
        )
        .unwrap()
    }

    /// Sets a call up. Returns where the offerer and the answerer are to send.
    pub fn call(
        &self,
        id: &str,
        [offerer, answerer]: [&Handset; 2],
        flags: Value,
    ) -> [SocketAddr; 2] {
        let [offer, answer] =
            [("offer", offerer), ("answer", answerer)].map(|(command, Handset(socket))| {
                let mut request = message(command, id, socket.local_addr().unwrap());
                request
                    .as_object_mut()
                    .unwrap()
                    .extend(flags.as_object().cloned().unwrap_or_default());
                told(&self.ask(&request))
            });
        [answer, offer]
    }
}

fn address(node: &Node) -> SocketAddr {
    node.log.split("ng on udp:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

fn sdp(address: SocketAddr, rest: &str) -> String {
    let (version, ip, port) = (if address.is_ipv4() { 4 } else { 6 }, address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP{version} {ip}\r\ns=-\r\nc=IN IP{version} {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\n{rest}"
    )
}

fn message(command: &str, id: &str, address: SocketAddr) -> Value {
    let mut request = json!({"command": command, "call-id": id, "from-tag": "f", "ICE": "remove", "sdp": sdp(address, "a=sendrecv\r\n")});
    if command == "answer" {
        request["to-tag"] = "t".into();
    }
    request
}

#[track_caller]
fn told(reply: &Value) -> SocketAddr {
    let sdp = reply["sdp"].as_str().unwrap_or_else(|| panic!("{reply}"));
    let word = |prefix, index| {
        sdp.lines().find(|line| line.starts_with(prefix)).unwrap().split(' ').nth(index).unwrap()
    };
    SocketAddr::new(word("c=", 2).parse().unwrap(), word("m=audio", 1).parse().unwrap())
}

const VOICE: &[u8] = b"\x80\0\0\x01\0\0\0\0ssrcvoice";

#[test]
fn a_ue_on_ipv4_behind_a_nat_hears_a_server_on_ipv6() {
    for driver in ["auto", "portable"] {
        let node = Node::start(&format!(
            "--io {driver} --ng 127.0.0.1:0 --media-ip 127.0.0.2 --advertised-ip 127.0.0.9 --core-ip ::1"
        ));
        let [private, public, server] = ["127.0.0.3", "127.0.0.4", "::1"].map(Handset::new);
        let flags =
            json!({"mcptt-user": "ann", "mcptt-group": "g", "received-from": ["IP4", "127.0.0.4"]});
        let [advertised, leg] = Proxy::of(&node).call("c", [&private, &server], flags);
        assert_eq!(
            (advertised.ip().to_string(), leg.ip().to_string()),
            ("127.0.0.9".into(), "::1".into())
        );
        let bound = SocketAddr::from(([127, 0, 0, 2], advertised.port()));
        public.0.send_to(VOICE, bound).unwrap();
        assert_eq!(server.packet(), (VOICE.to_vec(), leg));
        server.0.send_to(b"\x80\0\0\x01\0\0\0\0servvoice", leg).unwrap();
        assert_eq!(public.packet().1, bound);
    }
}

#[test]
fn only_allowed_proxies_are_answered_and_from_the_address_that_they_asked() {
    for all in ["0.0.0.0", "[::]"] {
        let node = Node::start(&format!("--ng {all}:0 --ng-allow 127.0.1.0/24,127.0.0.7"));
        let [stranger, allowed] = ["127.0.0.1", "127.0.1.9"]
            .map(|from| Proxy::new(from, ([127, 0, 0, 5], address(&node).port()).into()));
        stranger
            .0
            .send(format!("1 {}", message("offer", "c", ([127, 0, 0, 1], 9).into())).as_bytes())
            .unwrap();
        assert_eq!(allowed.ask(&json!({"command": "list"})), json!({"result": "ok", "calls": []}));
        assert_eq!(node.metric("ng_requests_total{result=\"not_allowed\"}"), 1);
    }
    assert!(
        failure(&mut serve("--ng 192.0.2.1:2223"), 1).contains("name the proxies with --ng-allow")
    );
}

#[test]
fn a_busy_port_is_skipped_and_the_lack_of_ports_or_descriptors_is_said() {
    // An address of this test's own, so that the fixed ports are free.
    let _busy = UdpSocket::bind("127.0.5.16:21002").unwrap();
    let mut limited = without_settings("sh");
    limited.args(["-c", "ulimit -n 64; exec \"$0\" serve --control 127.0.0.1:0 --ng 127.0.0.1:0 --workers 1 --media-ip 127.0.5.17", BINARY]);
    for (node, most) in [
        (Node::start("--ng 127.0.0.1:0 --workers 1 --media-ip 127.0.5.16 --ports 21000-21007"), 1),
        (Node::spawn(&mut limited), 24),
    ] {
        let proxy = Proxy::of(&node);
        let offer = |index: u16| {
            proxy.ask(&message(
                "offer",
                &index.to_string(),
                ([127, 0, 0, 1], 4000 + 2 * index).into(),
            ))
        };
        let taken = (0..=most).take_while(|&index| offer(index)["result"] == "ok").count() as u16;
        assert!((1..=most).contains(&taken));
        assert_eq!(offer(taken)["error-reason"], "Ran out of ports");
        (0..taken).for_each(|index| {
            drop(proxy.ask(&json!({"command": "delete", "call-id": index.to_string()})))
        });
        assert_eq!(node.metric("port_pairs"), 0);
        assert_eq!(offer(taken)["result"], "ok");
    }
}

#[test]
#[ignore = "needs root"]
fn the_multicast_copy_reaches_a_socket_that_has_joined() {
    isolate();
    let node = Node::start("");
    let [media, control] = [5000, 5100].map(|port| {
        let Handset(socket) = Handset::bound(("239.1.2.3", port));
        socket.join_multicast_v4(&[239, 1, 2, 3].into(), &[127, 0, 0, 1].into()).unwrap();
        Handset(socket)
    });
    let multicast =
        json!({"tmgi": "00000100f110", "media": "239.1.2.3:5000", "control": "239.1.2.3:5100"});
    let mut talker = Talker::new(1, "127.0.0.1", |source| {
        node.run(
            json!([{"op": "put_group", "group": "g", "source": source, "multicast": multicast}]),
        )
    });
    let (handset, _) = node.ue("u", "127.0.0.1", json!({}), &["g"]);
    node.run(json!([{"op": "set_listening", "ue": "u", "bearers": ["00000100f110"]}]));
    media.expect(&talker.talk());
    assert_eq!(&control.packet().0[8..12], b"MCMC");
    node.run(json!([{"op": "set_listening", "ue": "u", "bearers": []}]));
    handset.expect(&talker.talk());
}

/// What a proxy can depend on in a reply: all but times, ports and the order of attributes.
fn essence(reply: &Value) -> Value {
    let lines = reply["sdp"]
        .as_str()
        .unwrap_or_default()
        .lines()
        .filter(|line| !["o=", "s=", "a=rtcp:"].iter().any(|own| line.starts_with(own)));
    let mut lines: Vec<_> = lines
        .map(|line| {
            line.replace(|c: char| c.is_ascii_digit() && c != '0' && line.starts_with("m="), "0")
        })
        .collect();
    lines.sort();
    let streams = |tag: &Value| {
        let medias = tag["medias"].as_array().unwrap().iter();
        Vec::from_iter(medias.map(|media| {
            json!([
                media["index"],
                media["type"],
                media["protocol"],
                media["streams"][0]["advertised endpoint"]
            ])
        }))
    };
    let tags: Vec<_> = reply["tags"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, tag)| json!([name, streams(tag)]))
        .collect();
    let sessions = &reply["statistics"]["currentstatistics"]["sessionstotal"];
    // rtpengine spells Call-ID in two ways.
    let plain = ["result", "error-reason", "warning", "calls", "from-tag", "from-tags", "to-tag"]
        .map(|key| reply[key].to_string().to_lowercase());
    json!([plain, lines, tags, reply["totals"]["RTP"], sessions])
}

pub fn beside_rtpengine() -> (Node, Peer, [Proxy; 2]) {
    isolate();
    let node = Node::start("--ng 127.0.0.1:0");
    let flags = "--config-file=none --table=-1 --foreground --log-stderr --log-level=2 --interface=127.0.0.1 --listen-ng=127.0.0.1:2223 --port-min=40000 --port-max=41000 --num-threads=1 --delete-delay=0";
    let rtpengine = Peer::listening(Command::new("rtpengine").args(flags.split(' ')), 2223);
    let proxies = [Proxy::of(&node), Proxy::new("127.0.0.1", ([127, 0, 0, 1], 2223).into())];
    (node, rtpengine, proxies)
}

#[test]
#[ignore = "needs root and rtpengine"]
fn the_same_requests_get_the_same_replies_as_from_rtpengine() {
    let (_node, _rtpengine, proxies) = beside_rtpengine();
    let both = |request: Value| {
        let [ours, theirs] = proxies.each_ref().map(|proxy| proxy.ask(&request));
        assert_eq!(essence(&ours), essence(&theirs), "{request}\n{ours}\n{theirs}");
        [ours, theirs]
    };
    let [ann, bob] = ["127.0.0.2", "127.0.0.3"].map(Handset::new);
    let [a, b] = [&ann, &bob].map(|handset| handset.0.local_addr().unwrap());
    let about = |command: &str| json!({"command": command, "call-id": "c", "from-tag": "f"});
    let with = |mut request: Value, key: &str, value: &str| {
        request[key] = value.into();
        request
    };

    for request in [
        json!({"command": "ping"}),
        json!({}),
        json!({"command": "dance"}),
        about("offer"),
        with(about("offer"), "sdp", "junk"),
    ] {
        both(request);
    }
    for request in [
        message("answer", "c", b),
        about("query"),
        about("delete"),
        about("block media"),
        json!({"command": "list"}),
    ] {
        both(request);
    }
    both(message("offer", "c", a));
    for reply in both(message("answer", "c", b)) {
        ann.0.send_to(VOICE, told(&reply)).unwrap();
        assert_eq!(bob.packet().0, VOICE);
    }
    wait_until("both have counted the packet", || {
        proxies.iter().all(|proxy| proxy.ask(&about("query"))["totals"]["RTP"]["packets"] == 1)
    });
    for command in ["query", "list", "statistics", "block media", "unblock media"] {
        both(about(command));
    }
    // The callee holds the call, and adds floor control.
    let floor = "m=application 5002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\na=sendrecv\r\n";
    let again = with(with(about("offer"), "from-tag", "t"), "to-tag", "f");
    both(with(
        with(again.clone(), "ICE", "remove"),
        "sdp",
        &sdp(b, &format!("a=sendonly\r\n{floor}")),
    ));
    both(with(
        with(with(again, "command", "answer"), "ICE", "remove"),
        "sdp",
        &sdp(a, &format!("a=recvonly\r\n{floor}")),
    ));
    both(with(about("delete"), "from-tag", "t"));
    both(about("query"));

    both(with(about("publish"), "sdp", &sdp(a, "a=sendonly\r\n")));
    both(with(about("subscribe request"), "to-tag", "s"));
    both(with(with(about("subscribe answer"), "to-tag", "s"), "sdp", &sdp(b, "a=recvonly\r\n")));
    both(with(about("unsubscribe"), "to-tag", "s"));
}
