//! The command that protects floor control.

use std::fmt;

use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serialize, Serializer};
use talkburst_dataplane::wire::srtcp::MAX_MKI;
use utoipa::ToSchema;

use super::Id;

/// The SRTCP key for floor control with one UE, or with one group's controlling server. The key is
/// kept until it is cleared, whether or not that UE or group exists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SetFloorKey {
    /// The UE, to protect floor control between it and the node.
    pub ue: Option<Id>,
    /// The group, to protect floor control between the node and the group's controlling server.
    pub group: Option<Id>,
    /// 16 bytes, or `null` to turn protection off. With `salt` it is the SRTCP master key. With
    /// `key_id` and `rand` it is the CSK of a UE or the SPK of a group, and the node derives the rest.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required, value_type = Option<String>, format = Password)]
    pub key: Option<Secret<16, 16>>,
    /// The master salt of 12 bytes.
    #[schema(value_type = Option<String>, format = Password)]
    pub salt: Option<Secret<12, 12>>,
    /// The identifier of up to 16 bytes that each packet ends with. None by default.
    #[schema(value_type = Option<String>)]
    pub mki: Option<Secret<1, MAX_MKI>>,
    /// The CSK-ID or SPK-ID of 4 bytes, which also becomes the MKI.
    #[schema(value_type = Option<String>)]
    pub key_id: Option<Secret<4, 4>>,
    /// The RAND of the key's MIKEY message, of 16 bytes or more.
    #[schema(value_type = Option<String>)]
    pub rand: Option<Secret<16, 255>>,
}

/// `MIN` to `MAX` bytes, in hex. They are serialised, so that the command can be sent, but neither
/// `Debug` nor an error shows them.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret<const MIN: usize, const MAX: usize>(Box<[u8]>);

impl<const MIN: usize, const MAX: usize> Secret<MIN, MAX> {
    pub(crate) fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl<const LEN: usize> Secret<LEN, LEN> {
    pub(crate) fn to_array(&self) -> [u8; LEN] {
        std::array::from_fn(|index| self.0[index])
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Secret<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = String::deserialize(deserializer).ok().and_then(|text| hex::decode(text).ok());
        let valid = bytes.filter(|bytes| (MIN..=MAX).contains(&bytes.len()));
        valid.map(|bytes| Self(bytes.into())).ok_or_else(|| {
            let bound = match MIN {
                _ if MIN == MAX => String::new(),
                1 => "up to ".to_owned(),
                _ => format!("{} to ", 2 * MIN),
            };
            D::Error::custom(format!("expected a string of {bound}{} hex digits", 2 * MAX))
        })
    }
}

impl<const MIN: usize, const MAX: usize> Serialize for Secret<MIN, MAX> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(&self.0))
    }
}

impl<const MIN: usize, const MAX: usize> fmt::Debug for Secret<MIN, MAX> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
