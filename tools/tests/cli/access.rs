//! Who gets in, and what a node does with too much.

use std::io::{Read, Write};
use std::net::TcpStream;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use serde_json::{Value, json};

use crate::captures::TestFolder;
use crate::rig::*;

const PUT: &str = r#"[{"op": "put_user", "user": "x"}]"#;

fn status(node: &Node, method: &str, path: &str, headers: &[(&str, &str)]) -> u16 {
    let request = ureq::http::Request::builder().method(method).uri(node.url(path));
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    node.agent
        .run(request.body(if method == "POST" { PUT } else { "" }).unwrap())
        .unwrap()
        .status()
        .as_u16()
}

#[test]
fn a_token_that_may_read_changes_nothing_and_sees_no_key() {
    let folder = TestFolder::new();
    folder.write("node.toml", "audit_log = 'audit'\nng = '127.0.0.1:0'\n[[tokens]]\nname = 'core'\nrole = 'control'\ntoken = 'all'");
    let node =
        Node::start(&format!("--read-token look --config {}", folder.path("node.toml").display()));
    let routes = [
        ("GET", "/v1/ues"),
        ("GET", "/metrics"),
        ("POST", "/v1/commands"),
        ("GET", "/v1/export"),
        ("DELETE", "/v1/drain"),
        ("POST", "/v1/captures"),
    ];
    let with = |token: &str| {
        routes.map(|(method, path)| {
            status(&node, method, path, &[("authorization", &format!("Bearer {token}"))])
        })
    };
    assert_eq!(
        [with("none"), with("look"), with("all")],
        [[401; 6], [200, 200, 403, 403, 403, 403], [200, 200, 200, 200, 200, 400]]
    );

    let (key, salt) = (format!("key={}", "07".repeat(16)), format!("salt={}", "09".repeat(12)));
    stdout(&mut talkburst([
        "ctl",
        "--control",
        &node.address,
        "--token",
        "all",
        "set_floor_key",
        "ue=a\nb",
        &key,
        &salt,
    ]));
    let (proxy, ng) = (Handset::new("127.0.0.1"), node.ng());
    proxy
        .0
        .send_to(br#"1 {"command": "query", "call-id": "c", "flags": ["mcptt-lock=1"]}"#, ng)
        .unwrap();
    wait_until("the request is audited", || folder.read("audit").contains("mcptt-lock"));
    let audit = folder.read("audit");
    let entries =
        Vec::from_iter(audit.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let brief = |entry: &Value| {
        json!([
            entry["token"],
            entry["result"]["code"].as_str().or(entry["result"].as_str()),
            entry["commands"][0]["op"]
        ])
    };
    assert_eq!(brief(&entries[0]), json!(["read_token", "forbidden", null]));
    assert_eq!(brief(&entries[4]), json!(["core", "ok", "put_user"]));
    assert!(
        audit.contains(r#""key":"(hidden)""#) && !audit.contains("0707") && !audit.contains("0909"),
        "{audit}"
    );
}

#[test]
fn a_web_page_has_no_way_in() {
    let node = Node::start("--workers 1");
    for header in [
        ("origin", "https://example.com"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("host", "rebound.example:7450"),
        ("host", "localhost.example"),
    ] {
        assert_eq!(
            [
                status(&node, "POST", "/v1/commands", &[header]),
                status(&node, "GET", "/v1/ues", &[header])
            ],
            [403; 2],
            "{header:?}"
        );
    }
    assert_eq!(node.text("/v1/users/x").0, 404);
    for header in [("host", "localhost:7450"), ("host", "[::1]"), ("sec-fetch-site", "none")] {
        assert_eq!(status(&node, "POST", "/v1/commands", &[header]), 200, "{header:?}");
    }
}

/// Two authorities, and certificates for 127.0.0.1 with their keys.
pub fn write_certificates(folder: &TestFolder) {
    for (authority, leaves) in [("ca", &["node", "client"][..]), ("other", &["stranger"])] {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, authority);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        folder.write(authority, params.self_signed(&key).unwrap().pem());
        let issuer = Issuer::new(params, key);
        for leaf in leaves {
            let key = KeyPair::generate().unwrap();
            let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
                .unwrap()
                .signed_by(&key, &issuer)
                .unwrap();
            folder.write(leaf, certificate.pem() + &key.serialize_pem());
        }
    }
}

#[test]
fn tls_takes_only_clients_of_the_named_authority() {
    let folder = TestFolder::new();
    write_certificates(&folder);
    let node = Node::spawn(
        &mut folder
            .run("serve --control 127.0.0.1:0 --tls-cert node --tls-key node --tls-client-ca ca"),
    );
    let ctl = |args: &str| folder.run(&format!("ctl --control {} {args}node", node.address));
    assert!(stdout(&mut ctl("--ca ca --identity client ")).contains("version"));
    for args in ["", "--ca ca ", "--ca ca --identity stranger ", "--ca other --identity client "] {
        failure(&mut ctl(args), 1);
    }
    // A connection from before a reload is held to the new settings too.
    folder.write("node.toml", "token = 't'");
    let node = Node::spawn(&mut folder.run("serve --control 127.0.0.1:0 --config node.toml"));
    assert_eq!(node.text("/healthz").0, 200);
    folder.write("node.toml", "tls_cert = 'node'\ntls_key = 'node'\ntls_client_ca = 'ca'");
    node.signal(rustix::process::Signal::HUP);
    node.expect_log("reloaded");
    assert_eq!(node.text("/v1/export").0, 403);
    assert!(
        failure(&mut folder.run("serve --tls-cert node --tls-key client"), 1)
            .contains("cannot use client")
    );
}

#[test]
fn too_much_of_anything_is_refused_with_its_limit() {
    let folder = TestFolder::new();
    folder.write("node.toml", "[limits]\nues = 1\naffiliations = 1");
    let node = Node::start(&format!("--workers 1 --config {}", folder.path("node.toml").display()));
    let ue = |id: &str| json!({"op": "put_ue", "ue": id, "media": "127.0.0.1:9"});
    let join = |id: &str| {
        [
            json!({"op": "put_group", "group": id}),
            json!({"op": "affiliate", "ue": "a", "group": id}),
        ]
    };
    for (body, expected, cause) in [
        (json!([ue("a"), ue("b")]).to_string(), 409, "limit of 1 ues"),
        (
            Value::from_iter([ue("a")].into_iter().chain(join("g")).chain(join("h"))).to_string(),
            409,
            "limits.affiliations",
        ),
        (json!([ue(&"x".repeat(513))]).to_string(), 400, "512"),
        (
            format!(
                r#"[{{"op": "put_group", "group": "g", "floor": {}{}}}]"#,
                "[".repeat(100_000),
                "]".repeat(100_000)
            ),
            400,
            "`floor`",
        ),
    ] {
        let (status, answer) = node.post(&body);
        assert!(status == expected && answer.to_string().contains(cause), "{status}: {answer}");
    }
    let exchange = |request: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(&node.address).unwrap(), String::new());
        let _ =
            stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer));
        answer
    };
    assert!(
        exchange("POST /v1/commands HTTP/1.1\r\ncontent-length: 9999999999\r\n\r\n")
            .contains("at most 32 MiB")
    );
    let idle = Vec::from_iter((0..512).map(|_| TcpStream::connect(&node.address).unwrap()));
    assert!(exchange("").contains("limit of 512 connections"));
    drop(idle);
    wait_until("there is room again", || {
        exchange("GET /healthz HTTP/1.0\r\n\r\n").ends_with("ok\n")
    });
}

#[test]
fn the_node_cannot_be_made_to_forward_to_itself() {
    let node = Node::start("--workers 2");
    let group = media(&node.run(json!([{"op": "put_group", "group": "g"}]))[0]);
    let (status, answer) =
        node.post(&json!([{"op": "put_ue", "ue": "loop", "media": group}]).to_string());
    assert!(status == 409 && answer.to_string().contains("the node's own ports"), "{answer}");

    // A bearer is only sent to, so it takes no part in the choice of ports.
    let (handset, _) = node.ue("ann", "127.0.0.1", json!({}), &["g"]);
    node.run(json!([{"op": "put_ue", "ue": "loop", "media": "127.0.0.1:9"}, {"op": "affiliate", "ue": "loop", "group": "g", "bearer": group}]));
    let mut talker = Talker::new(1, "127.0.0.1", |_| json!([{"media": group}]));
    for count in 1..=3 {
        handset.expect(&talker.talk());
        wait_until("the copy is dropped", || node.metric("drops_total{reason=\"looped\"") == count);
    }
}

#[test]
fn a_flood_from_a_talker_or_from_strangers_leaves_other_calls_alone() {
    let node = Node::start("--workers 1");
    let mut talker = node.group("calm", 1, "127.0.0.1");
    let (listener, port) = node.ue("ann", "127.0.0.1", json!({}), &["calm"]);
    let (flooder, _) = node.ue("bob", "127.0.0.1", json!({}), &[]);
    node.ue("cy", "127.0.0.1", json!({}), &[]);
    node.run(json!([{"op": "start_private_call", "call": "noisy", "caller": "bob", "callee": "cy", "floor_control": "none"}]));
    let [mut bob, mut stranger] =
        [2, 3].map(|tag| Talker::new(tag, "127.0.0.1", |_| json!([{"media": port}])));
    bob.socket = flooder.0;
    for _ in 0..100 {
        (0..100).for_each(|_| drop((bob.talk(), stranger.talk())));
        listener.expect(&talker.talk());
    }
    let [flood, unknown] = ["flood", "unknown_source"]
        .map(|reason| node.metric(&format!("drops_total{{reason=\"{reason}\"")));
    assert!(flood > 1000 && unknown > 1000, "{flood} and {unknown}");
}
