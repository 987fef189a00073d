//! The kernel path, across a veth to real sockets. Their kernel checks every length and checksum.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;

use crate::far_host::FarHost;
use crate::forwarding::packet_and_dscp;
use crate::rig::*;
use crate::upgrades::{replace, talk_through};

const NODE: &str = "--io xdp --media-ip 198.18.0.1,fd18::1 --workers 1";
const HOSTS: [&str; 4] = ["198.18.0.2", "fd18::2", "198.19.0.1", "fd19::1"];

fn connect() -> FarHost {
    let far = FarHost::connect(2);
    far.take_redirects();
    far
}

fn count(node: &Api, metric: &str) -> u64 {
    // A query passes through each worker, which has then read the kernel's records.
    node.get("/v1/ues?limit=1");
    node.metric(metric)
}

fn in_kernel(node: &Api) -> u64 {
    count(node, "kernel_path_packets_total")
}

/// A talker on the far host. `command` makes it a source, and `field` names its port in the result.
fn far_talker(
    far: &FarHost,
    node: &Api,
    (tag, host): (u8, &'static str),
    command: impl FnOnce(SocketAddr) -> Value,
) -> Talker {
    let Handset(socket) = far.run(|| Handset::new(host));
    let outcome = node.run(json!([command(socket.local_addr().unwrap())]))[0].take();
    let to = outcome["media"].as_str().or(outcome["a"].as_str()).unwrap().parse().unwrap();
    Talker::on(socket, to, tag)
}

fn group(name: &str) -> impl FnOnce(SocketAddr) -> Value {
    move |source| json!({"op": "put_group", "group": name, "source": source, "payload_type": 96, "burst_gap_ms": 60_000, "conversation_ms": 60_000, "hang_ms": 60_000})
}

/// Talks until the kernel takes a packet, and each of `ues` has had all.
fn reach_kernel(node: &Api, talker: &mut Talker, ues: &[Handset]) {
    wait_until("the kernel takes the stream", || {
        let (before, sent) = (in_kernel(node), talker.talk_padded(40));
        ues.iter().for_each(|ue| _ = ue.expect(&sent));
        in_kernel(node) > before
    });
}

fn drain(Handset(socket): &Handset) -> impl Iterator<Item = Vec<u8>> {
    socket.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2048];
    std::iter::from_fn(move || {
        socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
    })
}

/// Takes out of a rewritten stream what is random, and the time that each switch took.
fn normalise(packets: &mut [Vec<u8>]) {
    let headers = Vec::from_iter(packets.iter().map(|own| RtpHeader::parse(own, false).unwrap()));
    for (index, (packet, header)) in packets.iter_mut().zip(&headers).enumerate() {
        let before = headers[index.saturating_sub(1)];
        let step =
            if header.marker() { 0 } else { header.timestamp().wrapping_sub(before.timestamp()) };
        let own = header.renumbered(
            header.sequence().wrapping_sub(before.sequence()),
            step,
            header.ssrc() ^ before.ssrc(),
        );
        packet[..RtpHeader::LEN].copy_from_slice(&own.to_bytes());
    }
}

/// Plays a seeded scenario. Returns what each UE got, the node's counts, and the kernel's share.
fn play(far: &FarHost, seed: u64, flags: &str) -> (Vec<Vec<Vec<u8>>>, [u64; 4], u64) {
    let (node, mut random) =
        (Node::start(&format!("{NODE} {flags}")), fastrand::Rng::with_seed(seed));
    let mut talkers = Vec::from_iter((0..3).map(|call| {
        far_talker(far, &node, (call + 1, HOSTS[usize::from(call)]), group(&call.to_string()))
    }));
    let ues = Vec::from_iter((0..12).map(|ue| far.run(move || Handset::new(HOSTS[ue % 4]))));
    let rewrites = |ue: usize| ue % 3 == 1 && ue < 11;
    for (ue, handset) in ues[..11].iter().enumerate() {
        let (id, header) = (ue.to_string(), if rewrites(ue) { "rewrite" } else { "passthrough" });
        node.run(json!([{"op": "put_ue", "ue": id, "media": handset.0.local_addr().unwrap(), "header": header}]));
        let affiliate = |call: u8| json!({"op": "affiliate", "ue": id, "group": call.to_string(), "payload_type": (ue % 5 == 2).then_some(104)});
        node.run((u8::from(ue == 0)..3).map(affiliate).collect());
    }
    talkers.push(far_talker(
        far,
        &node,
        (4, HOSTS[1]),
        |source| json!({"op": "affiliate", "ue": "0", "group": "0", "source": source}),
    ));
    let other = ues[11].0.local_addr().unwrap();
    talkers.push(far_talker(
        far,
        &node,
        (5, HOSTS[0]),
        |own| json!({"op": "put_relay", "relay": "r", "a": {"media": own}, "b": {"media": other}}),
    ));

    let (mut got, mut sent) = (vec![Vec::new(); ues.len()], 0);
    for _ in 0..300 {
        // Only one stream's order is certain, so each run ends before the next command or stream.
        let talker = &mut talkers[random.usize(..5)];
        for _ in 0..random.u8(1..12) {
            match random.u8(..30) {
                0 => talker.skip(),
                1 => talker.repeat(),
                _ => {}
            }
            talker.talk_padded(
                random.choice([16, 17, 18, 73, 73, 73, 73, 172, 511, 512, 513]).unwrap(),
            );
            sent += 1;
        }
        wait_until("every copy is in", || {
            let [received, copies] =
                ["packets_received_total", "packets_sent_total"].map(|name| count(&node, name));
            got.iter_mut().zip(&ues).for_each(|(own, ue)| own.extend(drain(ue)));
            received == sent
                && count(&node, "packets_sent_total") == copies
                && got.iter().map(Vec::len).sum::<usize>() as u64 == copies
        });
        let (ue, call) = (random.u8(..11).to_string(), random.u8(..3).to_string());
        let command = match random.u8(..12) {
            0 | 1 => json!({"op": "set_primary", "ue": ue, "call": call}),
            2 => json!({"op": "set_lock", "ue": ue, "call": random.bool().then_some(call)}),
            3 => json!({"op": "set_hold", "ue": ue, "call": call, "hold": random.bool()}),
            4 => json!({"op": "end_call", "call": call}),
            5 if random.u8(..4) == 0 => {
                json!({"op": "set_kind", "call": call, "kind": "emergency"})
            }
            _ => continue,
        };
        node.run(json!([command]));
    }
    got.iter_mut().enumerate().filter(|&(ue, _)| rewrites(ue)).for_each(|(_, own)| normalise(own));
    let counts = ["packets_sent_total", "packets_unheard_total", "drops_total", "switches_total"];
    (got, counts.map(|name| count(&node, name)), 100 * in_kernel(&node) / sent)
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn each_ue_gets_the_same_bytes_with_the_kernel_path_and_without() {
    let far = connect();
    for seed in 0..run_length("KERNEL_PATH_SEEDS", 3) {
        let [(plain, plain_counts, none), (got, counts, share)] =
            ["--kernel-path=false", ""].map(|flags| play(&far, seed, flags));
        for (ue, (plain, got)) in plain.iter().zip(&got).enumerate() {
            assert!(!got.is_empty(), "seed {seed}: UE {ue} got nothing");
            let first = plain.iter().zip(got).enumerate().find(|(_, (plain, got))| plain != got);
            assert_eq!((first, plain.len()), (None, got.len()), "seed {seed}, UE {ue}");
        }
        assert_eq!((counts, none), (plain_counts, 0), "seed {seed}");
        assert!(share >= 5, "seed {seed}: the kernel took only {share}% of the packets");
    }
}

/// The kernel's id for the link that holds the node's program on the device.
fn link_id(node: &Node) -> String {
    let files = std::fs::read_dir(format!("/proc/{}/fdinfo", node.pid())).unwrap();
    let mut texts = files.filter_map(|file| std::fs::read_to_string(file.ok()?.path()).ok());
    let text = texts.find(|text| text.contains("link_type:\txdp")).expect("it has a link");
    text.lines().find(|line| line.starts_with("link_id")).unwrap().to_owned()
}

fn listeners(far: &FarHost, node: &Api) -> (Talker, Vec<Handset>) {
    let talker = far_talker(far, node, (1, HOSTS[0]), group("g"));
    let ues = ["passthrough", "rewrite"]
        .iter()
        .flat_map(|header| HOSTS.map(|host| far.ue(node, host, header)));
    (talker, ues.collect())
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_command_acts_on_the_very_next_packet_and_timers_see_what_the_kernel_took() {
    let (far, node) = (connect(), Node::start(&format!("{NODE} --dscp-emergency 44")));
    let (mut talker, ues) = listeners(&far, &node);
    for _ in 0..20 {
        reach_kernel(&node, &mut talker, &ues);
        node.run(
            json!([{"op": "set_hold", "ue": "198.18.0.2 passthrough", "call": "g", "hold": true}]),
        );
        let sent = talker.talk_padded(40);
        ues[1..].iter().for_each(|ue| _ = ue.expect(&sent));
        node.run(
            json!([{"op": "set_hold", "ue": "198.18.0.2 passthrough", "call": "g", "hold": false}]),
        );
    }
    reach_kernel(&node, &mut talker, &ues);
    for (kind, dscp, taken) in [("emergency", 44, 0), ("normal", 46, 1)] {
        node.run(json!([{"op": "set_kind", "call": "g", "kind": kind}]));
        let before = in_kernel(&node);
        talker.talk_padded(40);
        assert!(ues.iter().all(|ue| packet_and_dscp(ue).1 == dscp));
        assert_eq!(in_kernel(&node) - before, taken, "{kind}");
    }
    let last_activity = || node.get("/v1/calls/g")["last_activity_ms"].as_u64().unwrap();
    let before = last_activity();
    wait_until("the kernel's packets keep the call going", || {
        reach_kernel(&node, &mut talker, &ues);
        last_activity() > before + 20
    });
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn no_packet_is_lost_to_commands_or_an_upgrade_and_a_kill_leaves_no_program() {
    let (far, mut node) = (connect(), Node::start(NODE));
    let (mut talker, ues) = listeners(&far, &node);
    reach_kernel(&node, &mut talker, &ues);
    let before = link_id(&node);
    talk_through(&mut talker, &ues, Duration::from_millis(1), || {
        for round in 0..200 {
            node.run(json!([{"op": "set_primary", "ue": "fd18::2 rewrite", "call": (round % 2 == 0).then_some("g")}]));
        }
        replace(&mut node, NODE);
    });
    reach_kernel(&node, &mut talker, &ues);
    assert_eq!(link_id(&node), before, "the program was detached on the way");
    node.crash();
    wait_until("the program is gone", || !ip("link show near").contains("prog/xdp"));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_device_that_takes_no_redirect_is_left_to_the_workers_and_the_unheard_is_still_dropped() {
    let (far, node) = (FarHost::connect(1), Node::start(NODE));
    assert!(node.log.contains("only drops what nobody hears"), "{}", node.log);
    let (mut talker, ues) = listeners(&far, &node);
    for _ in 0..20 {
        let sent = talker.talk_padded(40);
        ues.iter().for_each(|ue| _ = ue.expect(&sent));
    }
    assert_eq!(in_kernel(&node), 0);
    reach_kernel(&node, &mut far_talker(&far, &node, (2, HOSTS[1]), group("unheard")), &[]);
    far.take_redirects();
    reach_kernel(&node, &mut talker, &ues);
}

#[test]
#[ignore = "needs root, iproute2, ethtool and setpriv"]
fn without_the_right_or_the_device_the_node_says_why_and_goes_on() {
    let far = connect();
    let binary = env!("CARGO_BIN_EXE_talkburst");
    let limited = |args: &str| {
        let mut command = without_settings("setpriv");
        command.args(["--bounding-set=-bpf,-perfmon,-sys_admin", binary]).args(args.split(' '));
        command
    };
    let doctor = limited(&format!("doctor {NODE}")).output().unwrap().stdout;
    assert!(String::from_utf8_lossy(&doctor).contains("CAP_BPF"));
    let node = Node::spawn(&mut limited(&format!("serve --control 127.0.0.1:0 {NODE}")));
    assert!(
        node.log.contains("the kernel path is off") && node.log.contains("CAP_BPF"),
        "{}",
        node.log
    );
    let (mut talker, ues) = listeners(&far, &node);
    let sent = talker.talk();
    ues.iter().for_each(|ue| _ = ue.expect(&sent));
    node.crash();

    // The first node's program is another's to the second, which may fail for want of a queue.
    let (_first, shown) =
        (Node::start(&format!("{NODE} --ports 21000-21099")), ip("link show near"));
    let second = failure(&mut serve(NODE), 1);
    assert!(second.contains("the device has another XDP program"), "{second}");
    assert_eq!(ip("link show near"), shown);
}

/// In a guest, this runs on virtio NICs and an older kernel.
#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn on_a_nic_it_drops_and_since_linux_6_3_forwards() {
    let far = if is_guest() { FarHost::connect_by_nic() } else { connect() };
    let node = Node::start(NODE);
    assert!(node.log.contains("the kernel path runs on near"), "{}", node.log);
    reach_kernel(&node, &mut far_talker(&far, &node, (2, HOSTS[1]), group("unheard")), &[]);
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let only_drops = node.log.contains("only drops what nobody hears");
    assert_eq!(only_drops, release.starts_with("6.1."), "{}", node.log);
    if !only_drops {
        let (mut talker, ues) = listeners(&far, &node);
        (0..20).for_each(|_| reach_kernel(&node, &mut talker, &ues));
    }
    assert_eq!(node.metric("drops_total"), 0);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn copies_that_a_device_refuses_are_counted_and_the_workers_take_over() {
    let (far, node) = (connect(), Node::start(NODE));
    let (mut talker, ues) = listeners(&far, &node);
    reach_kernel(&node, &mut talker, &ues);
    // With the node stopped, the kernel sends on to a far end that has ceased to poll.
    node.signal(Signal::STOP);
    far.run(|| stdout(Command::new("ethtool").args(["-K", "far", "gro", "off"])));
    talker.talk_padded(40);
    far.take_redirects();
    let sent = talker.talk_padded(40);
    node.signal(Signal::CONT);
    wait_until("the loss is counted", || count(&node, "drops_total") == ues.len() as u64);
    ues.iter().for_each(|ue| _ = ue.expect(&sent));
    let before = in_kernel(&node);
    for _ in 0..5 {
        let sent = talker.talk_padded(40);
        ues.iter().for_each(|ue| _ = ue.expect(&sent));
    }
    assert_eq!(in_kernel(&node), before);
}
