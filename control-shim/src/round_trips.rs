//! Every command must come back as it was from each form that it is written in, and a reload or a
//! replay must be able to undo what it made.
//!
//! The commands are drawn from the API's own description, so a new op or field is covered at once.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Map, Value, json};
use strum::VariantNames;
use utoipa::OpenApi;

use crate::cluster::ForwardedRequest;
use crate::config;
use crate::core::api::command::{Command, Op, without_nulls};
use crate::core::persist::{Key, Row};
use crate::http::Api;

#[derive(OpenApi)]
#[openapi(components(schemas(Command)))]
struct Description;

static SCHEMAS: LazyLock<Value> =
    LazyLock::new(|| json!(Description::openapi())["components"]["schemas"].take());

/// Values for the strings that have a form, by the name of their type or field.
fn samples(name: &str) -> &'static [&'static str] {
    match name {
        "Id" => &["a", "null", "sip:ann@example", "é \"\\\n\u{0}😀"],
        "Address" => &["192.0.2.1:4000", "[2001:db8::1]:65535"],
        "Peer" => &["192.0.2.1:4000", "pending/ip4", "pending/ip6"],
        "MulticastAddress" => &["239.1.2.3:5000", "[ff0e::1]:5000"],
        "Tmgi" => &["00000100f110"],
        "Codec" => &["pcmu", "AMR-WB;octet-align=1", "AMR;octet-align=0"],
        "nat" => &["192.0.2.9", "2001:db8::9"],
        "key_id" => &["20000001"],
        "key" | "rand" => &["000102030405060708090a0b0c0d0e0f"],
        "salt" => &["000102030405060708090A0B"],
        "mki" => &["00", "0a0b0c0d"],
        _ => panic!("there are no samples of {name}"),
    }
}

/// A value that fits a schema.
fn draw(schema: &Value, name: &str, random: &mut fastrand::Rng) -> Value {
    let mut one_of =
        |list: &Value| list.as_array().map(|all| all[random.usize(..all.len())].clone());
    if let Some(path) = schema["$ref"].as_str() {
        let name = path.rsplit('/').next().unwrap();
        return draw(&SCHEMAS[name], name, random);
    } else if let Some(choice) = one_of(&schema["oneOf"]) {
        return draw(&choice, name, random);
    } else if let Some(word) = one_of(&schema["enum"]) {
        return word;
    }
    let kind = one_of(&schema["type"]).unwrap_or(schema["type"].clone());
    if let Some(parts) = schema["allOf"].as_array() {
        let parts = parts.iter().map(|part| draw(part, name, random));
        return Map::from_iter(parts.flat_map(|part| part.as_object().unwrap().clone())).into();
    }
    match kind.as_str().unwrap() {
        "null" => Value::Null,
        "boolean" => random.bool().into(),
        "string" => json!(random.choice(samples(name))),
        "integer" => {
            let least = schema["minimum"].as_u64().unwrap_or(0);
            // Without a maximum, all that is known of the type is that it holds a byte.
            json!(random.choice([least, schema["maximum"].as_u64().unwrap_or(255)]))
        }
        "array" => (0..random.u8(..3)).map(|_| draw(&schema["items"], name, random)).collect(),
        _ => {
            let required = schema["required"].as_array().cloned().unwrap_or_default();
            let fields = schema["properties"].as_object().unwrap().iter();
            let mut drawn = Map::new();
            for (field, schema) in fields {
                if required.contains(&json!(field)) || random.bool() {
                    drawn.insert(field.clone(), draw(schema, field, random));
                }
            }
            drawn.into()
        }
    }
}

fn one_of_each_op(seed: u64) -> Vec<Command> {
    let mut random = fastrand::Rng::with_seed(seed);
    let ops = SCHEMAS["Command"]["oneOf"].as_array().unwrap();
    assert_eq!(ops.len(), Command::VARIANTS.len());
    let texts = ops.iter().map(|op| draw(op, "Command", &mut random).to_string());
    texts
        .map(|text| Command::parse(&text).unwrap_or_else(|cause| panic!("{text}: {cause}")))
        .collect()
}

#[test]
fn a_reload_can_undo_each_kind_of_declaration() {
    let commands = Vec::from_iter((0..16).flat_map(one_of_each_op));
    for &op in <Op as strum::VariantArray>::VARIANTS {
        let has_inverse = commands.iter().any(|own| Op::from(own) == op && own.inverse().is_some());
        assert_eq!(has_inverse, config::Config::default().declared(op).is_some(), "{op:?}");
    }
}

/// A live replay takes a 404 to mean that the id is free, and later removes the item.
#[test]
fn each_item_that_a_command_puts_has_a_route() {
    let paths = Api::openapi().paths.paths;
    for command in one_of_each_op(1) {
        match command.entry() {
            Some(entry) => assert!(paths.contains_key(&format!("/v1/{}/{{id}}", entry.list))),
            None => assert!(!format!("{command:?}").starts_with("Put"), "{command:?} has no entry"),
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_command_survives_each_encoding(seed: u64) {
        let batch = one_of_each_op(seed);
        prop_assert_eq!(&Command::parse_batch(json!(batch).to_string().as_bytes())?, &batch, "in a request");
        prop_assert_eq!(&ForwardedRequest::round_trip(batch.clone())?, &batch, "to another node");
        let row = Row::new(Key::Declared, Some(&batch)).read::<Vec<Command>>();
        prop_assert_eq!(row, Ok(Some(batch.clone())), "in a row");
        for command in batch {
            let mut line = without_nulls(json!(command));
            prop_assert_eq!(&Command::parse(&line.to_string())?, &command, "in an export");
            line["at_ms"] = 5.into();
            prop_assert_eq!(Command::parse_timed(&line.to_string())?, (Some(5.0), command.clone()), "in a capture");
            let has_secret = matches!(&command, Command::SetFloorKey(own) if own.key.is_some() || own.salt.is_some());
            let audited = Command::parse(&command.redacted().to_string()).ok();
            prop_assert_eq!(audited, (!has_secret).then_some(command), "in the audit log");
        }
    }
}
