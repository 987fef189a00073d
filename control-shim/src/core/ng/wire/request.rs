//! A request as a flat list of options.
//!
//! One option has many spellings: `replace-origin` in `flags`, `origin` in the list `replace`, or a
//! word of `rtpp-flags`, with spaces or hyphens, in any case. All come to the same here.

use std::fmt::Display;
use std::str::FromStr;

use serde_json::Value;

use super::bencode;

const MAX_NAME: usize = 64;
const MAX_BRACKETS: usize = 4;
/// The keys that the proxy fills in, and that its script may replace in `rtpp-flags`.
const OVERRIDES: [&str; 4] = ["call-id", "from-tag", "to-tag", "received-from"];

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
        for text in Vec::from_iter(request.all("rtpp-flags").map(<[u8]>::to_vec)) {
            request.add_words(&text);
        }
        Ok(request)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// Each name with each item of its value, normalised as names are.
    pub fn options(&self) -> impl Iterator<Item = (&str, String)> {
        let options = self.0.iter().filter(|(name, _)| name != "sdp");
        options.flat_map(|(name, value)| items(value).map(move |item| (&name[..], item)))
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
        self.all(name).flat_map(items).chain(flags.map(str::to_owned))
    }

    /// The first value of an option that is not empty.
    pub fn text(&self, name: &str) -> Result<Option<&str>, String> {
        let value = self.all(name).find(|value| !value.is_empty());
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

    /// Adds the words of `rtpp-flags`, in which brackets hold a list or further keys.
    fn add_words(&mut self, text: &[u8]) {
        let mut path: Vec<&[u8]> = Vec::new();
        for mut word in text.split(|&byte| byte == b' ') {
            while let Some(at) = word.windows(2).position(|pair| pair == b"=[")
                && path.len() < MAX_BRACKETS
            {
                path.push(&word[..at.min(MAX_NAME)]);
                word = &word[at + 2..];
            }
            let closed =
                word.iter().rev().take_while(|&&byte| byte == b']').count().min(path.len());
            word = &word[..word.len() - closed];
            let mut parts = word.splitn(2, |&byte| byte == b'=');
            match (parts.next().unwrap_or_default(), parts.next()) {
                ([], None) => {}
                (name, Some(value)) if path.is_empty() && OVERRIDES.contains(&&*normal(name)) => {
                    self.0.retain(|(own, _)| *own != normal(name));
                    // The bare name shows that the script has asked for it.
                    [value, b""].into_iter().for_each(|value| self.add(name, value));
                }
                _ if path.is_empty() => self.add(b"flags", word),
                (name, Some(value)) => self.add(&[&path[..], &[name]].concat().join(&b'-'), value),
                (item, None) => self.add(&path.join(&b'-'), item),
            }
            path.truncate(path.len() - closed);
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

fn items(value: &[u8]) -> impl Iterator<Item = String> {
    value.split(|&byte| byte == b',').map(normal)
}

/// Normalises a name, and truncates it. No known name is long, and a long one would be copied for
/// each item under it.
fn normal(name: &[u8]) -> String {
    let letter = |&byte: &u8| {
        if byte == b' ' || byte == b'_' { '-' } else { char::from(byte.to_ascii_lowercase()) }
    };
    name.iter().take(MAX_NAME).map(letter).collect()
}
