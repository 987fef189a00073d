//! The shipped Kamailio configuration and SIPp scenarios, as the guide runs them.

use std::path::Path;
use std::process::Command;

use crate::rig::*;

const USERS: &str = r#"
$sht(users=>ann/password) = "secret";
$sht(users=>ann/priority) = 5;
$sht(users=>ann/urgent) = 1;
$sht(users=>ann/sip:fire@mcptt.example) = 1;
$sht(users=>ann/sip:medic@mcptt.example) = 1;
$sht(users=>ann/sip:police@mcptt.example) = 1;
$sht(users=>bob/password) = "secret";
$sht(users=>bob/node) = 1;
$sht(users=>bob/sip:fire@mcptt.example) = 1;
"#;
const ANN: &str = "/v1/ues/sip:ann@mcptt.example";

/// Ann's node and Bob's, Kamailio and SIPp's controlling server. Each group's audio is its first letter.
struct Site {
    server: Option<Peer>,
    _kamailio: Peer,
    node: Node,
    second: Node,
    folder: tempfile::TempDir,
}

impl Site {
    fn start() -> Self {
        isolate();
        let folder = tempfile::tempdir().unwrap();
        let deploy = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy");
        for file in ["kamailio", "sipp"]
            .into_iter()
            .flat_map(|name| deploy.join(name).read_dir().unwrap())
            .map(Result::unwrap)
        {
            std::fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
        }
        std::fs::write(folder.path().join("users.cfg"), USERS).unwrap();
        for group in ["fire", "medic", "police"] {
            std::fs::write(
                folder.path().join(format!("{group}.ulaw")),
                [group.as_bytes()[0]; 1600],
            )
            .unwrap();
        }
        let nodes = folder.path().join("nodes.cfg");
        let both = std::fs::read_to_string(&nodes).unwrap().replace("# modparam", "modparam");
        std::fs::write(nodes, both).unwrap();
        let node = Node::start("--ng 127.0.0.1:2223");
        let second = Node::start("--ng 127.0.0.2:2223 --media-ip 127.0.0.2");
        let kamailio = Peer::listening(
            Command::new("kamailio")
                .args("-f kamailio.cfg -DD -E -Y . -w .".split(' '))
                .current_dir(&folder),
            5060,
        );
        let server =
            Peer::listening(&mut sipp(folder.path(), "-sf server.xml -p 5070 -mp 7000"), 5070);
        Self { server: Some(server), _kamailio: kamailio, node, second, folder }
    }

    fn handset(&self, user: &str, password: &str, calls: u8) -> Command {
        let flags = format!(
            "-sf handset.xml -inf groups.csv -m {calls} -cid_str call-%u -p 5080 -mp 8000 -s {user} -au {user} -ap {password} -key rtp_port 4000 -key floor_port 4002 127.0.0.1:5060"
        );
        sipp(self.folder.path(), &flags)
    }

    fn cue(&self, call: u8, what: &str) {
        stdout(&mut sipp(
            self.folder.path(),
            &format!(
                "-sf cue.xml -m 1 -mp 9000 -p 5090 -cid_str call-{call} -s {what} 127.0.0.1:5080"
            ),
        ));
    }
}

/// From some moment on, for a second.
fn hears_only(ear: &Handset, group: &str) {
    let is_group = || ear.packet().0[12] == group.as_bytes()[0];
    wait_until(&format!("{group} is heard"), is_group);
    assert!((0..50).all(|_| is_group()));
}

fn sipp(folder: &Path, flags: &str) -> Command {
    let mut command = Command::new("sipp");
    command
        .args("-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -nostdin -timeout 60".split(' '))
        .args(flags.split(' '))
        .current_dir(folder);
    command
}

#[test]
#[ignore = "needs root, Kamailio and SIPp"]
fn a_user_joins_three_groups_through_kamailio_and_hears_the_right_one() {
    let site = Site::start();
    let ear = Handset::at(4000);
    let hears_only = |group| hears_only(&ear, group);
    let handset = Peer::listening(&mut site.handset("ann", "secret", 3), 5080);
    wait_until("all three calls talk", || {
        site.node.get("/v1/calls")["items"].as_array().unwrap().len() == 3
    });
    hears_only("medic");
    site.cue(3, "lock");
    hears_only("police");
    site.cue(1, "emergency");
    hears_only("fire");
    let ann = site.node.get(ANN);
    assert_eq!(
        [&ann["primary"], &ann["lock"]],
        ["sip:medic@mcptt.example", "sip:police@mcptt.example"]
    );

    (1..=3).for_each(|call| site.cue(call, "leave"));
    handset.finish();
    assert_eq!(
        ["ues", "groups", "dialogs", "port_pairs"].map(|gauge| site.node.metric(gauge)),
        [0; 4]
    );
    assert_eq!(site.node.metric("ng_requests_total{result=\"error\"}"), 0);
    assert_eq!(site.second.metric("dialog_events_total"), 0);
}

#[test]
#[ignore = "needs root, Kamailio and SIPp"]
fn the_proxy_believes_its_own_table_and_not_the_ue() {
    let site = Site::start();
    let is_refused = |mut handset: Command| !handset.output().unwrap().status.success();
    assert!(is_refused(site.handset("ann", "wrong", 1)));
    for group in ["medic", "fire@mcptt.example mcptt-kind=system x"] {
        std::fs::write(site.folder.path().join("groups.csv"), format!("SEQUENTIAL\n{group};0\n"))
            .unwrap();
        assert!(is_refused(site.handset("bob", "secret", 1)));
    }
    assert_eq!(site.second.metric("dialog_events_total"), 0);

    std::fs::write(site.folder.path().join("groups.csv"), "SEQUENTIAL\nfire;0\n").unwrap();
    let handset = Peer::listening(&mut site.handset("bob", "secret", 1), 5080);
    let ear = Handset::at(4000);
    hears_only(&ear, "fire");
    site.cue(1, "emergency");
    wait_until("the re-INVITE is answered", || site.second.metric("ng_requests_total") == 6);
    hears_only(&ear, "fire");
    assert_eq!(site.second.get("/v1/calls/sip:fire@mcptt.example")["kind"], "normal");
    site.cue(1, "leave");
    handset.finish();
    assert_eq!([site.node.metric("dialog_events_total"), site.second.metric("dialogs")], [0, 0]);
}

/// The next SIP message that begins so.
fn message(Handset(socket): &Handset, start: &str) -> String {
    let mut buffer = [0; 4096];
    let mut next = || {
        socket
            .recv(&mut buffer)
            .map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
    };
    std::iter::from_fn(|| Some(next().expect(start)))
        .find(|message| message.starts_with(start))
        .unwrap()
}

fn headers(message: &str, names: &[&str]) -> String {
    message
        .split_inclusive('\n')
        .filter(|line| names.iter().any(|name| line.starts_with(name)))
        .collect()
}

#[test]
#[ignore = "needs root, Kamailio and SIPp"]
fn the_server_calls_a_registered_ue_with_an_offer_and_without_and_offers_again() {
    let mut site = Site::start();
    site.server = None;
    stdout(&mut sipp(
        site.folder.path(),
        "-sf register.xml -m 1 -p 5080 -mp 8000 -s ann -au ann -ap secret 127.0.0.1:5060",
    ));
    let [server, ue, mouth, ear] = [5070, 5080, 6000, 4000].map(Handset::at);
    let send = |Handset(from): &Handset, head: String, parts: &[(&str, &str)]| {
        let body: String = parts
            .iter()
            .map(|(kind, part)| {
                format!("--b\r\nContent-Type: application/{kind}\r\n\r\n{part}\r\n")
            })
            .collect();
        let (kind, body) = if parts.is_empty() {
            ("", body)
        } else {
            ("Content-Type: multipart/mixed;boundary=b\r\n", body + "--b--\r\n")
        };
        from.send_to(
            format!("{head}{kind}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
            "127.0.0.1:5060",
        )
        .unwrap();
    };
    let [own, answer] = [6000, 4000].map(|port| format!("v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n"));
    let info = (
        "vnd.3gpp.mcptt-info+xml",
        "<mcpttinfo><mcptt-Params><mcptt-calling-group-id>\n<mcpttURI>sip:fire@mcptt.example</mcpttURI>\n</mcptt-calling-group-id><imminentperil-ind><mcpttBoolean>true</mcpttBoolean></imminentperil-ind></mcptt-Params></mcpttinfo>",
    );
    for late in [false, true] {
        let request = |method: &str, target: &str, number: u8, rest: &str| {
            format!(
                "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:5070;branch=z9hG4bK{late}{method}\r\nFrom: <sip:fire@mcptt.example>;tag=s\r\nCall-ID: {late}\r\nCSeq: {number} {method}\r\nContact: <sip:127.0.0.1:5070>\r\nMax-Forwards: 9\r\n{rest}"
            )
        };
        let offer = [info, ("sdp", &own)];
        send(
            &server,
            request("INVITE", "sip:ann@mcptt.example", 1, "To: <sip:ann@mcptt.example>\r\n"),
            &offer[..if late { 1 } else { 2 }],
        );
        let echoed =
            headers(&message(&ue, "INVITE"), &["Via", "Record-Route", "From", "Call-ID", "CSeq"]);
        send(
            &ue,
            format!(
                "SIP/2.0 200 OK\r\n{echoed}To: <sip:ann@mcptt.example>;tag=u\r\nContact: <sip:ann@192.168.1.2>\r\n"
            ),
            &[("sdp", &answer)],
        );
        let accepted = message(&server, "SIP/2.0 200");
        let (route, contact) = (
            headers(&accepted, &["Record-Route", "To"]).replace("Record-", ""),
            headers(&accepted, &["Contact"]),
        );
        let contact = contact.split(['<', '>']).nth(1).unwrap();
        send(&server, request("ACK", contact, 1, &route), &offer[if late { 1 } else { 2 }..]);
        message(&ue, "ACK");

        let leg: u16 =
            accepted.split("m=audio ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
        let voice = b"\x80\0\0\x01\0\0\0\0ssrcvoice";
        mouth.0.send_to(voice, ("127.0.0.1", leg)).unwrap();
        ear.expect(voice);
        assert_eq!(site.node.get("/v1/calls/sip:fire@mcptt.example")["kind"], "imminent_peril");

        // An offer that would take the leg elsewhere is rejected, and another is accepted.
        let moved = own.replace("6000", "6100");
        for (number, method, status) in
            [(2, "UPDATE", "491 Request Pending"), (3, "PRACK", "200 OK")]
        {
            let rest = format!("{route}RAck: 1 1 INVITE\r\n");
            send(&server, request(method, contact, number, &rest), &[("sdp", &moved)]);
            let relayed = message(&ue, method);
            assert!(!relayed.contains("audio 6100"), "{relayed}");
            let echoed = headers(&relayed, &["Via", "From", "To", "Call-ID", "CSeq"]);
            let parts = [("sdp", &answer[..])];
            send(&ue, format!("SIP/2.0 {status}\r\n{echoed}"), &parts[..usize::from(number == 3)]);
            assert!(!message(&server, &format!("SIP/2.0 {status}")).contains("audio 4000"));
            let voice = [&voice[..3], &[number], &voice[4..]].concat();
            let elsewhere = Handset::at(6100);
            [&mouth, &elsewhere][usize::from(number == 3)]
                .0
                .send_to(&voice, ("127.0.0.1", leg))
                .unwrap();
            ear.expect(&voice);
        }
        send(&server, request("BYE", contact, 4, &route), &[]);
        message(&ue, "BYE");
        assert_eq!(site.node.metric("port_pairs"), 0);
    }
}
