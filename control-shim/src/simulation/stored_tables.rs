//! Takes every stored table through a restart, a failover, an upgrade, a refill and an export.
//!
//! The compiler makes sure that a table has an arm in each match of `persist`. These tests make
//! sure that the arms do their work.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use strum::VariantArray;

use super::Simulation;
use crate::core::api::command::Command;
use crate::core::persist::{Row, Table};
use crate::core::settings::Defaults;

type Rows = BTreeMap<String, Value>;

/// These commands put a row in each table that commands can fill.
fn provisioning() -> Value {
    let (key, salt) = ("07".repeat(16), "09".repeat(12));
    json!([
        {"op": "put_pool", "pool": "cell", "capacity": 4},
        {"op": "put_group", "group": "fire", "pool": "cell", "source": "10.0.0.9:5000"},
        {"op": "put_user", "user": "ann", "groups": ["fire"]},
        {"op": "put_ue", "ue": "radio", "media": "10.0.0.1:4000", "floor": "10.0.0.1:4001"},
        {"op": "sign_in", "user": "ann", "ue": "radio"},
        {"op": "affiliate", "ue": "radio", "group": "fire"},
        {"op": "set_kind", "call": "fire", "kind": "emergency"},
        {"op": "set_floor_key", "ue": "radio", "key": key, "salt": salt},
        {"op": "set_floor_key", "group": "fire", "key": salt.clone() + "00000000", "salt": salt},
        {"op": "put_relay", "relay": "r", "a": {"media": "10.0.0.2:4000"}, "b": {"media": "10.0.0.3:4000"}},
    ])
}

/// The tables that an export leaves out, because no command provisions them.
const NOT_EXPORTED: [Table; 4] =
    [Table::PortShards, Table::Declared, Table::Counter, Table::Dialog];

/// The registry's rows are derived from the others, and are neither restored nor listed.
fn own_tables() -> impl Iterator<Item = Table> {
    Table::VARIANTS.iter().copied().take_while(|&table| table != Table::RegistryUe)
}

fn run(node: &mut Simulation, commands: &Value) {
    node.execute(&Command::parse_batch(commands.to_string().as_bytes()).unwrap()).unwrap();
}

fn empty_node() -> Simulation {
    let mut node = Simulation::new(2, Defaults::default());
    node.keep_state();
    node
}

fn full_node() -> Simulation {
    let mut node = empty_node();
    run(&mut node, &provisioning());
    let declared = Command::parse(r#"{"op": "put_pool", "pool": "cell", "capacity": 4}"#);
    node.controller.declare(vec![declared.unwrap()]).unwrap();
    let sdp =
        "v=0\r\no=- 1 1 IN IP4 10.0.0.4\r\ns=-\r\nc=IN IP4 10.0.0.4\r\nm=audio 4000 RTP/AVP 0\r\n";
    let offer = json!({"command": "offer", "call-id": "c", "from-tag": "a", "sdp": sdp});
    node.ng([127, 0, 0, 1].into(), format!("1 {offer}").as_bytes()).unwrap();
    node
}

fn collect(rows: impl IntoIterator<Item = Row>) -> Rows {
    let latest = BTreeMap::from_iter(rows.into_iter().map(|row| (row.0.to_string(), row)));
    latest.into_iter().filter_map(|(key, row)| Some((key, row.read().unwrap()?))).collect()
}

/// What the node has written to its store.
fn stored(node: &mut Simulation) -> Rows {
    node.controller.save().unwrap();
    collect(node.writes.0.borrow().concat())
}

/// What the node would send to a successor, or to a Redis that has lost its rows.
fn listed(node: &mut Simulation) -> Rows {
    let keys = node.controller.all_keys();
    collect(node.controller.rows_of(&keys).unwrap())
}

fn of_table(rows: &Rows, table: Table) -> Rows {
    let rows = rows.iter().filter(|(key, _)| key.starts_with(&format!("{table}/")));
    let comparable = |mut value: Value| {
        // Nothing has been learned here, which a row may say in two ways.
        value.as_object_mut().map(|fields| fields.remove("learned"));
        // Each process reserves SRTCP indexes anew, so only a counter's presence can be compared.
        if table == Table::Counter { Value::Null } else { value }
    };
    rows.map(|(key, value)| (key.clone(), comparable(value.clone()))).collect()
}

#[test]
fn every_table_is_stored_and_listed_for_a_refill() {
    let mut node = full_node();
    let (stored, listed) = (stored(&mut node), listed(&mut node));
    for table in own_tables() {
        let stored = of_table(&stored, table);
        assert!(!stored.is_empty(), "add a command for {table:?} to `provisioning`");
        assert_eq!(of_table(&listed, table), stored, "{table:?}");
    }
}

#[test]
fn every_table_survives_a_restart_a_failover_and_an_upgrade() {
    for replace in
        [|node: &mut _| Simulation::restart(node, 2), Simulation::fail_over, Simulation::upgrade]
    {
        let mut node = full_node();
        let before = stored(&mut node);
        replace(&mut node);
        let after = listed(&mut node);
        for table in own_tables() {
            assert_eq!(of_table(&after, table), of_table(&before, table), "{table:?}");
        }
    }
}

#[test]
fn an_export_recreates_every_provisioned_table() {
    let (mut original, mut copy) = (empty_node(), empty_node());
    run(&mut original, &provisioning());
    let mut position = None;
    loop {
        let (lines, next) = original.controller.export(position).unwrap();
        run(&mut copy, &lines.lines().map(|line| line.parse::<Value>().unwrap()).collect());
        position = next;
        if position.is_none() {
            break;
        }
    }
    // An export names the port that a group was given, and lets the new node choose the others.
    let without_ports = |mut rows: Rows| {
        for row in rows.values_mut().filter_map(Value::as_object_mut) {
            row.retain(|field, _| !field.starts_with("port"));
            row.get_mut("settings").and_then(Value::as_object_mut).map(|own| own.remove("port"));
        }
        rows
    };
    let [original, copy] = [original, copy].map(|mut node| without_ports(stored(&mut node)));
    for table in own_tables().filter(|table| !NOT_EXPORTED.contains(table)) {
        assert_eq!(of_table(&copy, table), of_table(&original, table), "{table:?}");
    }
}
