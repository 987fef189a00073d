//! A request as a flat list of options.
//!
//! One option has many spellings: `replace-origin` in `flags`, `origin` in the list `replace`, or a
//! word of `rtpp-flags`, with spaces or hyphens, in any case. All come to the same here.

use std::fmt::Display;
use std::str::FromStr;

use serde_json::Value;

use super::bencode;

/// Names are in lower case with hyphens. A bare flag has an empty value.
#[derive(Debug, Default)]
pub struct Request(Vec<(String, Vec<u8>)>);

impl Request {
    /// Parses a request. The error texts are those of rtpengine.
    pub fn parse(payload: &[u8]) -> Result<Self, &'static str> {
        let mut request = Self::default();
        match payload {
            [] => return Err("Invalid data (no payload)"),
            [b'd', ..] => {
                let walked = bencode::walk(payload, &mut |path, value| {
                    request.add(&path.join(&b'-'), value)
                });
                walked.ok_or("Could not decode bencode dictionary")?;
            }
            [b'{', ..] => request.add_json(
                "",
                &serde_json::from_slice(payload).map_err(|_| "Failed to parse JSON document")?,
            ),
            _ => return Err("Invalid NG data format"),
        }
        Ok(request)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// Every value of an option.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| &value[..])
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// Returns the first value of an option, normalised as names are.
    pub fn word(&self, name: &str) -> Option<String> {
        self.all(name).next().map(normal)
    }

    /// Lists the items of a list option. Flags that begin with the list's name count as items.
    pub fn list(&self, name: &str) -> impl Iterator<Item = String> {
        let flags = self.names().filter_map(move |own| own.strip_prefix(name)?.strip_prefix('-'));
        self.all(name).map(normal).chain(flags.map(str::to_owned))
    }

    /// The first value of an option, unless that is empty.
    pub fn text(&self, name: &str) -> Result<Option<&str>, String> {
        let value = self.all(name).next().filter(|value| !value.is_empty());
        value.map(str::from_utf8).transpose().map_err(|_| format!("`{name}` is not UTF-8"))
    }

    pub fn required(&self, name: &str) -> Result<&str, String> {
        self.text(name)?.ok_or_else(|| format!("No {name} in message"))
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, String> {
        let value = self.text(name)?.or(self.has(name).then_some(""));
        value.map(str::parse).transpose().map_err(|error| format!("`{name}`: {error}"))
    }

    fn add(&mut self, name: &[u8], value: &[u8]) {
        match normal(name).as_str() {
            "rtpp-flags" => {
                value.split(|&byte| byte == b' ').for_each(|flag| self.add(b"flags", flag))
            }
            "flags" => {
                let mut parts = value.splitn(2, |&byte| byte == b'=');
                self.0.push((
                    normal(parts.next().unwrap_or_default()),
                    parts.next().unwrap_or_default().to_vec(),
                ));
            }
            name => self.0.push((name.to_owned(), value.to_vec())),
        }
    }

    fn add_json(&mut self, path: &str, value: &Value) {
        match value {
            Value::Object(fields) => fields.iter().for_each(|(key, value)| {
                self.add_json(format!("{path}-{key}").trim_start_matches('-'), value)
            }),
            Value::Array(items) => items.iter().for_each(|item| self.add_json(path, item)),
            Value::String(text) => self.add(path.as_bytes(), text.as_bytes()),
            Value::Null => {}
            other => self.add(path.as_bytes(), other.to_string().as_bytes()),
        }
    }
}

/// Normalises a name, and truncates it. No known name is long, and a long one would be copied for
/// each item under it.
fn normal(name: &[u8]) -> String {
    let letter = |&byte: &u8| {
        if byte == b' ' || byte == b'_' { '-' } else { char::from(byte.to_ascii_lowercase()) }
    };
    name.iter().take(64).map(letter).collect()
}
