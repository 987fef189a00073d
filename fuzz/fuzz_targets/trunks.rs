//! A run of frames between a host and a guest, under their true addresses and keys.

#![no_main]

use std::time::Duration;

use talkburst_control::command::Command;
use talkburst_control::{Emitted, SimulatedRegistry, Simulation};

const SETUP: [&str; 2] = [
    r#"[
        {"op": "put_group", "group": "hosted", "floor_control": "local"},
        {"op": "put_group", "group": "remote", "floor_control": "remote", "source": "10.0.0.3:4000"},
        {"op": "put_ue", "ue": "a", "media": "10.0.0.1:4000", "floor": "10.0.0.1:4001"},
        {"op": "affiliate", "ue": "a", "group": "hosted"},
        {"op": "affiliate", "ue": "a", "group": "remote"}
    ]"#,
    r#"[
        {"op": "put_ue", "ue": "b", "media": "10.0.0.2:4000", "floor": "10.0.0.2:4001", "header": "rewrite", "half_duplex": true},
        {"op": "affiliate", "ue": "b", "group": "hosted"},
        {"op": "affiliate", "ue": "b", "group": "remote"},
        {"op": "request_floor", "ue": "b", "call": "hosted"}
    ]"#,
];

/// Returns the frames that passed.
fn carry(nodes: &mut [Simulation; 2]) -> Vec<Emitted> {
    let mut all = Vec::new();
    loop {
        let frames = Vec::from_iter(
            nodes
                .iter_mut()
                .flat_map(Simulation::emitted)
                .filter(|sent| sent.from.ip == sent.to.ip),
        );
        if frames.is_empty() {
            return all;
        }
        for frame in frames {
            nodes
                .iter_mut()
                .for_each(|node| _ = node.receive_at(frame.to, frame.from, &frame.bytes));
            all.push(frame);
        }
    }
}

// Each comes after a byte for its trunk and the time before it, and one for its length.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (registry, mut rest) = (SimulatedRegistry::default(), bytes);
    let mut nodes = [0, 1].map(|index| {
        let ports = format!("ports = '{0}0000-{0}0999'", index + 1);
        let mut node = Simulation::configured(1 + index, &toml::from_str(&ports).unwrap());
        node.join(index.to_string().parse().unwrap(), &registry);
        node.execute(&Command::parse_batch(SETUP[index].as_bytes()).unwrap()).unwrap();
        node
    });
    nodes[0].follow_registry();
    let real = carry(&mut nodes);
    while let [how, length, first, detail, worker, ue, tail @ ..] = rest {
        let body;
        (body, rest) = tail.split_at(tail.len().min((*length).into()));
        let now = nodes[0].now() + Duration::from_millis(u64::from(how >> 4).pow(3));
        let Emitted { from, to, bytes: model, .. } = &real[usize::from(how & 15) % real.len()];
        let frame =
            [&[0xc0 | first & 15, *detail], &model[2..8], &[*worker, 0, 0, *ue], body].concat();
        for node in &mut nodes {
            node.advance(now);
            node.receive_at(*to, *from, &frame);
        }
        carry(&mut nodes);
    }
});
