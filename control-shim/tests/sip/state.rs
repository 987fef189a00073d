//! What a restart, a failover and an upgrade keep.

use serde_json::{Value, json};
use talkburst_control::Simulation;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::MessageType;

use crate::proxy::*;
use crate::simulation::{pick, request};

const UES: [&str; 4] = ["ann", "bob", "cy", "di"];
const GROUPS: [&str; 5] = ["g", "h", "k", "hosted", "private"];
const REPLACEMENTS: [fn(&mut Simulation); 5] = [
    |node| node.restart(3),
    |node| node.restart(1),
    |node| node.restart(5),
    Simulation::fail_over,
    Simulation::upgrade,
];

fn node_with_store() -> Net {
    let mut net = Net::new();
    net.node.keep_state();
    net
}

fn command(rng: &mut fastrand::Rng) -> Value {
    let (ue, other, group) = (pick(rng, &UES), pick(rng, &UES), pick(rng, &GROUPS[..4]));
    let [one, two] =
        [(); 2].map(|()| format!("10.0.0.{}:{}", rng.u8(1..3), 4000 + 2 * rng.u16(..2)));
    let (maybe, flag) = (rng.bool().then_some(group), rng.bool());
    let commands = [
        json!({"op": "put_ue", "ue": ue, "media": one, "floor": "10.0.0.1:4009", "max_streams": rng.u8(1..3), "nat": flag.then_some("203.0.113.1")}),
        json!({"op": "put_ue", "ue": ue, "media": two, "fixed_primary": maybe}),
        json!({"op": "put_group", "group": group, "source": flag.then_some(&one), "pool": maybe.map(|_| "cell")}),
        json!({"op": "put_group", "group": group, "floor_control": "local", "chained": ["h"]}),
        json!({"op": "affiliate", "ue": ue, "group": group}),
        json!({"op": "affiliate", "ue": ue, "group": group, "source": flag.then_some(&two), "max_priority": 3}),
        json!({"op": "deaffiliate", "ue": ue, "group": group}),
        json!({"op": "set_primary", "ue": ue, "call": maybe}),
        json!({"op": "set_lock", "ue": ue, "call": maybe}),
        json!({"op": "set_lock", "ue": ue, "call": null, "only": group}),
        json!({"op": "set_hold", "ue": ue, "call": group, "hold": flag}),
        json!({"op": "select_group", "ue": ue, "group": maybe}),
        json!({"op": "set_kind", "call": group, "kind": pick(rng, &["normal", "emergency", "imminent_peril"]), "up_to": flag.then_some("normal"), "initiator": ue}),
        json!({"op": "end_call", "call": pick(rng, &GROUPS)}),
        json!({"op": "start_call", "call": group}),
        json!({"op": "start_private_call", "call": "private", "caller": ue, "callee": other}),
        json!({"op": pick(rng, &["remove_ue", "put_ue"]), "ue": ue}),
        json!({"op": "remove_group", "group": group}),
        json!({"op": "put_user", "user": ue, "implicit_groups": [group]}),
        json!({"op": pick(rng, &["sign_in", "sign_out"]), "user": ue, "ue": other}),
        json!({"op": "set_floor_key", "ue": ue, "key": flag.then(|| "07".repeat(16)), "salt": "09".repeat(12)}),
        json!({"op": "put_relay", "relay": "r", "a": {"media": one}, "b": {"media": two}}),
    ];
    pick(rng, &commands)
}

/// Returns all that the API shows, except what depends on the workers or on the current traffic.
fn snapshot(net: &mut Net) -> Value {
    let ues = UES.into_iter().flat_map(|id| [format!("ues/{id}"), format!("users/{id}")]);
    let groups = GROUPS.into_iter().flat_map(|id| [format!("groups/{id}"), format!("calls/{id}")]);
    let paths = ues.chain(groups).chain(["relays/r".to_owned()]);
    let mut views = Vec::from_iter(paths.map(|path| net.show(&path)));
    for view in views.iter_mut().filter_map(Value::as_object_mut) {
        view.retain(|field, _| {
            !["worker", "last_activity_ms", "talks_on", "talker", "talkers", "queue"]
                .contains(&&**field)
        });
        let lists = view.values_mut().filter_map(Value::as_array_mut);
        lists.for_each(|list| list.sort_by_key(Value::to_string));
    }
    let dialogs = (0..3).map(|call| {
        net.try_ng(json!({"command": "query", "call-id": call.to_string()}))["tags"].to_string()
    });
    let dialogs = Vec::from_iter(dialogs.map(|tags| tags.matches("local port").count()));
    json!([views, dialogs, net.node.open_ports()])
}

#[test]
fn whatever_was_acknowledged_is_there_afterwards() {
    for seed in 0..60 {
        let (mut net, mut rng) = (node_with_store(), fastrand::Rng::with_seed(seed));
        net.run(json!({"op": "put_pool", "pool": "cell", "capacity": 99}));
        net.group("hosted", json!({}));
        for round in 0..4 {
            for _ in 0..60 {
                if seed % 2 == 0 && rng.u8(..3) == 0 {
                    let request = request(&mut net, &mut rng);
                    net.try_ng(request);
                } else {
                    let _ = net.try_run((0..rng.u8(1..3)).map(|_| command(&mut rng)).collect());
                }
            }
            // What admission and the engines do by themselves is stored a moment later.
            let before = snapshot(net.wait(100));
            REPLACEMENTS[(seed as usize + round) % 4](&mut net.node);
            let after = snapshot(&mut net);
            for (before, after) in
                before[0].as_array().unwrap().iter().zip(after[0].as_array().unwrap())
            {
                assert_eq!(after, before, "seed {seed}, round {round}");
            }
            assert_eq!(
                [&after[1], &after[2]],
                [&before[1], &before[2]],
                "seed {seed}, round {round}"
            );
        }
    }
}

#[test]
fn a_call_goes_on_with_its_lock_its_learned_address_and_its_floor_ssrc() {
    for replace in REPLACEMENTS {
        let mut net = node_with_store();
        let behind_nat = json!({"sdp": sdp("192.168.1.2:4000".parse().unwrap(), AMR_WB, Some("mc_floor_ssrc=7")), "received-from": ["IP4", "203.0.113.2"]});
        let answer = net.join("ann", "a", merged(behind_nat.clone(), &json!({"mcptt-lock": 1})));
        net.join(
            "ann",
            "b",
            serde_json::from_str(&behind_nat.to_string().replace("ssrc=7", "ssrc=8")).unwrap(),
        );
        net.join("bob", "b", json!({}));
        net.signal("delete", ["bob", "b"], json!({}));
        net.signal(
            "offer",
            ["cy", "c"],
            json!({"mcptt-user": "cy", "mcptt-group": "c", "mcptt-kind": "emergency"}),
        );
        net.inject("203.0.113.2:6000", node_media(&answer), b"");
        replace(&mut net.wait(100).node);

        net.talk("b");
        net.destinations();
        net.talk("a");
        assert_eq!(net.destinations(), ["203.0.113.2:6000"]);
        assert_eq!(net.inject("203.0.113.2:6002", node_media(&answer), b""), NOTHING);
        net.wait(20).talk("b");
        assert_eq!(net.destinations(), NOTHING);
        assert_eq!(line(&net.join("ann", "a", behind_nat), "a=fmtp"), line(&answer, "a=fmtp"));
        assert!(net.show("ues/bob").is_null());
        assert_eq!(net.show("calls/c")["kind"], "emergency");
        net.signal("answer", ["cy", "c"], json!({}));
        net.talk("c");
        assert_eq!(net.got("cy"), ["voice c"]);
    }
}

#[test]
fn a_lock_that_its_call_has_released_stays_released() {
    let mut net = node_with_store();
    net.join("ann", "a", json!({"mcptt-lock": 1}));
    net.talk("a");
    net.wait(40_000).node.restart(3);
    assert!(net.show("ues/ann")["lock"].is_null() && net.show("calls/a").is_null());
}

#[test]
fn an_upgrade_goes_on_with_a_rewritten_stream() {
    let mut net = Net::new();
    net.join("ann", "a", json!({"mcptt-header": "rewrite"}));
    for _ in 0..4 {
        net.wait(20).talk("a");
        net.node.upgrade();
    }
    let headers = Vec::from_iter(
        net.datagrams("ann").iter().map(|bytes| RtpHeader::parse(bytes, false).unwrap()),
    );
    assert_eq!(headers.len(), 4);
    for (step, header) in (0..).zip(&headers) {
        assert_eq!(
            (header.ssrc(), header.sequence()),
            (headers[0].ssrc(), headers[0].sequence() + step)
        );
    }
}

#[test]
fn an_srtcp_index_never_comes_again() {
    let mut net = node_with_store();
    net.join("ann", "a", json!({}));
    let key = |key: Option<String>| json!({"op": "set_floor_key", "ue": "ann", "key": key, "salt": "09".repeat(12)});
    net.run(key(Some("07".repeat(16))));
    let mut indexes = Vec::new();
    for replace in
        [REPLACEMENTS[0], REPLACEMENTS[3], REPLACEMENTS[0], REPLACEMENTS[4], REPLACEMENTS[4]]
    {
        for _ in 0..2 {
            net.send("a", true, &message(MessageType::Idle, 1, |message| message));
            indexes.extend(
                net.datagrams("ann")
                    .iter()
                    .map(|bytes| u32::from_be_bytes(*bytes.last_chunk().unwrap())),
            );
        }
        net.run(key(None));
        replace(&mut net.node);
        net.run(key(Some("07".repeat(16))));
    }
    assert!(indexes.len() == 10 && indexes.is_sorted_by(|a, b| a < b), "{indexes:?}");
}
