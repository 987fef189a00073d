//! Reads commands from JSON, with errors that name the field.
//!
//! Serde's own tagged enums forget which field was being read, so the `op` is taken out first and
//! the rest is read as the struct that it names.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::value::MapDeserializer;
use serde::de::{DeserializeOwned, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use strum::VariantNames;

use super::Command;
use crate::core::api::{Code, Refusal};

/// The most commands in one request. Workers pause to apply a batch, so this bounds the pause.
pub const MAX_BATCH: usize = 50_000;

/// More fields than any command has. The limit exists because a parsed field takes far more memory
/// than its text.
const MAX_FIELDS: usize = 256;

/// The items of a JSON array, not yet parsed. Items beyond [`MAX_BATCH`] are only counted.
#[derive(Default)]
struct Batch<'a> {
    items: Vec<&'a RawValue>,
    count: usize,
}

/// The fields of a JSON object in order, including repeats. Their values are not yet parsed.
pub struct Fields<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl Command {
    /// Reads a JSON array of commands.
    pub fn parse_batch(json: &[u8]) -> Result<Vec<Self>, Refusal> {
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let Batch { items, count } = serde_json::from_slice(json).map_err(|error| {
            Refusal::new(
                Code::InvalidRequest,
                format!("expected a JSON array of commands: {error}"),
            )
        })?;
        if count > MAX_BATCH {
            let message = format!("a batch has at most {MAX_BATCH} commands, not {count}");
            return Err(Refusal::new(Code::TooLarge, message));
        }
        let parse = |(index, item): (usize, &RawValue)| {
            Self::parse(item.get()).map_err(|refusal| refusal.at(index))
        };
        items.into_iter().enumerate().map(parse).collect()
    }

    /// Reads one command.
    pub fn parse(json: &str) -> Result<Self, Refusal> {
        Self::from_fields(Fields::parse(json)?)
    }

    /// Reads one line of a scenario: a command, and its `at_ms` if it has one.
    pub fn parse_timed(json: &str) -> Result<(Option<f64>, Self), Refusal> {
        let mut fields = Fields::parse(json)?;
        match fields.take::<Option<f64>>("at_ms")?.flatten() {
            Some(at_ms) if at_ms < 0.0 => Err(invalid("at_ms", "a time cannot be negative")),
            at_ms => Ok((at_ms, Self::from_fields(fields)?)),
        }
    }

    fn from_fields(mut fields: Fields<'_>) -> Result<Self, Refusal> {
        let op: Option<String> = fields.take("op")?;
        if let Some(Ok(op)) = op.as_deref().map(str::parse) {
            return Self::read(op, &fields);
        }
        let fault = op.map_or("missing".to_owned(), |op| format!("unknown op {op:?}"));
        Err(invalid("op", format!("{fault}; expected one of {}", Self::VARIANTS.join(", "))))
    }
}

impl<'de> Deserialize<'de> for Command {
    /// This works only with a deserializer of JSON text.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(Box::<RawValue>::deserialize(deserializer)?.get()).map_err(Error::custom)
    }
}

impl<'a> Fields<'a> {
    fn parse(json: &'a str) -> Result<Self, Refusal> {
        serde_json::from_str(json).map_err(|error| {
            let at = if error.is_data() {
                String::new()
            } else {
                format!(" at column {}", error.column())
            };
            Refusal::new(Code::InvalidCommand, format!("{}{at}", cause(&error)))
        })
    }

    fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>, Refusal> {
        let mut values = self.0.extract_if(.., |(key, _)| key == name);
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some((_, value)), None) => {
                T::deserialize(value).map(Some).map_err(|error| invalid(name, cause(&error)))
            }
            (Some(_), Some(_)) => Err(invalid(name, "given twice")),
        }
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let fields =
            || MapDeserializer::new(self.0.iter().map(|(key, value)| (key.as_ref(), *value)));
        // Tracking the path costs time, so it is done only to explain a failure.
        T::deserialize(fields())
            .or_else(|_: serde_json::Error| serde_path_to_error::deserialize(fields()))
            .map_err(|error| match (error.path().iter().next(), cause(error.inner())) {
                (Some(field), cause) if !cause.starts_with("unknown field") => {
                    invalid(&field.to_string(), cause)
                }
                (_, cause) => Refusal::new(Code::InvalidCommand, cause),
            })
    }
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a command: a JSON object with an `op`")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        #[derive(Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        while let Some((Key(key), value)) = map.next_entry()? {
            if self.0.len() == MAX_FIELDS {
                return Err(M::Error::custom(format!(
                    "a command has fewer than {MAX_FIELDS} fields"
                )));
            }
            self.0.push((key, value));
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Batch<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Batch<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<Self, S::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            self.count += 1;
            self.items.extend((self.count <= MAX_BATCH).then_some(item));
        }
        Ok(self)
    }
}

fn invalid(field: &str, cause: impl fmt::Display) -> Refusal {
    Refusal::field(Code::InvalidCommand, field, cause)
}

/// Returns an error's text without its position, which is relative to a fragment and would mislead.
fn cause(error: &serde_json::Error) -> String {
    let text = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    text.strip_suffix(&position).unwrap_or(&text).to_owned()
}
