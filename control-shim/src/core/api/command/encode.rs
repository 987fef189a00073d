//! Writes commands as compact JSON: for rows, exports, captures, other nodes and the audit log.

use serde_json::{Value, json};

use super::Command;

/// The fields, by op, in which `null` clears a setting. They are required, so their `null` is kept.
const CLEARING: [(&str, &str); 4] = [
    ("set_primary", "call"),
    ("set_lock", "call"),
    ("select_group", "group"),
    ("set_floor_key", "key"),
];

impl Command {
    /// Returns the command as JSON for the audit log, without its secrets.
    pub(crate) fn redacted(&self) -> Value {
        let mut fields = without_nulls(json!(self));
        for secret in ["key", "salt"] {
            if let Some(value) = fields.get_mut(secret).filter(|value| !value.is_null()) {
                *value = "(hidden)".into();
            }
        }
        fields
    }
}

/// Leaves out each `null` that stands for a default. Those would be most of the bytes.
pub fn without_nulls(mut value: Value) -> Value {
    fn strip(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(strip),
            Value::Object(fields) => {
                let op = fields.get("op").and_then(Value::as_str);
                let kept = CLEARING.iter().find(|(own, _)| Some(*own) == op).map(|(_, name)| *name);
                fields.retain(|name, field| !field.is_null() || Some(name.as_str()) == kept);
                fields.values_mut().for_each(strip);
            }
            _ => {}
        }
    }
    strip(&mut value);
    value
}
