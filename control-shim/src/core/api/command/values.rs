//! Field types that check themselves as they are read.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use arcstr::ArcStr;
use bytes::Bytes;
use serde::de::{self, Deserializer, Unexpected, Visitor};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa::openapi::schema::{Array, Object, SchemaType, Type};

/// The name of a UE, group or call: free text of 1 to 512 bytes.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, ToSchema)]
#[schema(value_type = String)]
pub struct Id(ArcStr);

/// A codec as SDP names it, with `;octet-align=1` for that framing of AMR: `AMR-WB`, `PCMU`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[schema(value_type = String)]
pub struct Codec(String);

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Bounded<const MIN: u32, const MAX: u32>(u32);

/// A time in milliseconds, up to 30 days.
pub type Millis = Bounded<1, 2_592_000_000>;

/// A UDP port.
pub type Port = std::num::NonZeroU16;

/// An RTP payload type.
pub type PayloadType = Bounded<0, 127>;

impl Id {
    const MAX_LEN: usize = 512;

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The text, as it goes into floor messages.
    pub(crate) fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(self.0.as_bytes())
    }
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.len() {
            0 => Err("an id cannot be empty".to_owned()),
            1..=Self::MAX_LEN => Ok(Self(text.into())),
            length => Err(format!("an id has at most {} bytes, not {length}", Self::MAX_LEN)),
        }
    }
}

impl std::borrow::Borrow<str> for Id {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl fmt::Display for Id {
    /// Control characters are escaped, so that an id cannot forge a log line or drive a terminal.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown =
            |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
        f.pad(&self.0.chars().map(shown).collect::<String>())
    }
}

impl FromStr for Codec {
    type Err = String;

    /// The two framings of AMR cannot be played as each other, so they are different codecs.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_ascii_uppercase().replace(' ', "");
        let (name, framing) = text.split_once(';').unwrap_or((&text, "OCTET-ALIGN=0"));
        let is_name = (1..=32).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-+._".contains(&byte));
        match framing {
            "OCTET-ALIGN=0" if is_name => Ok(Self(name.to_owned())),
            "OCTET-ALIGN=1" if is_name => Ok(Self(format!("{name};octet-align=1"))),
            _ => Err("expected a codec like \"AMR-WB\" or \"AMR-WB;octet-align=1\"".to_owned()),
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Codec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer)
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer)
    }
}

/// Reads a string and parses it.
pub(crate) fn from_text<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
}

impl<const MIN: u32, const MAX: u32> Bounded<MIN, MAX> {
    /// `None` outside the bounds.
    pub(crate) fn new(number: u32) -> Option<Self> {
        (MIN..=MAX).contains(&number).then_some(Self(number))
    }

    /// The number.
    pub fn get(self) -> u32 {
        self.0
    }

    /// The number, in a type that its bounds are checked to fit.
    pub(crate) fn byte(self) -> u8 {
        const { assert!(MAX <= u8::MAX as u32) };
        self.0 as u8
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0.into())
    }
}

impl<const MIN: u32, const MAX: u32> FromStr for Bounded<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number| (MIN..=MAX).contains(number));
        number.map(Self).ok_or_else(|| format!("expected a whole number from {MIN} to {MAX}"))
    }
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Bounded<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_u32(Self(MIN))
    }
}

impl<const MIN: u32, const MAX: u32> Visitor<'_> for Bounded<MIN, MAX> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a whole number from {MIN} to {MAX}")
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self, E> {
        let valid = u32::try_from(number).ok().filter(|number| (MIN..=MAX).contains(number));
        valid.map(Self).ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self, E> {
        match u64::try_from(number) {
            Ok(number) => self.visit_u64(number),
            Err(_) => Err(E::invalid_value(Unexpected::Signed(number), &self)),
        }
    }
}

/// The schema of an optional list of numbers from 0 to `MAX`.
pub(super) fn numbers_up_to<const MAX: u32>() -> Array {
    let number = Object::builder().schema_type(Type::Integer).minimum(Some(0)).maximum(Some(MAX));
    Array::builder()
        .schema_type(SchemaType::from_iter([Type::Array, Type::Null]))
        .items(number)
        .build()
}
