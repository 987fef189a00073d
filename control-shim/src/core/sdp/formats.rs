//! The codecs of a stream, and whether two descriptions agree on one.

use serde::{Deserialize, Serialize};

use super::{Media, attribute};
use crate::core::api::command::Codec;

/// The audio codecs with a payload type of their own (RFC 3551, section 6).
const STATIC: [(u8, &str, u32); 9] = [
    (0, "PCMU", 8000),
    (3, "GSM", 8000),
    (4, "G723", 8000),
    (8, "PCMA", 8000),
    (9, "G722", 8000),
    (10, "L16", 44_100),
    (11, "L16", 44_100),
    (13, "CN", 8000),
    (18, "G729", 8000),
];

/// One payload type of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// The codec's name, in capitals.
    pub name: String,
    pub clock_rate: u32,
    /// How AMR is packed (RFC 4867, section 8.1). No framing can be played as another.
    pub framing: Framing,
    /// The modes that AMR may use.
    pub modes: ModeSet,
}

/// AMR's `mode-set`, as a bit for each mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModeSet(u16);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Framing {
    pub octet_aligned: bool,
    /// `crc`, `robust-sorting` and `interleaving`, each of which implies alignment.
    options: [bool; 3],
}

impl ModeSet {
    /// The nine modes of AMR-WB, which stand for no limit.
    pub const ALL: Self = Self(0x1ff);
    pub const NONE: Self = Self(0);
    const NARROWBAND: Self = Self(0xff);

    /// Whether it has all of the modes in `other`.
    pub fn covers(self, other: Self) -> bool {
        self.and(other) == other
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Default for ModeSet {
    fn default() -> Self {
        Self::ALL
    }
}

impl FromIterator<u8> for ModeSet {
    fn from_iter<I: IntoIterator<Item = u8>>(modes: I) -> Self {
        Self(modes.into_iter().filter(|&mode| mode <= 8).fold(0, |set, mode| set | 1 << mode))
    }
}

impl std::fmt::Display for ModeSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let modes = (0..=8).filter(|mode| self.0 >> mode & 1 == 1).map(|mode| mode.to_string());
        f.write_str(&Vec::from_iter(modes).join(","))
    }
}

impl Format {
    /// Whether it is the codec that every MCPTT client has (TS 26.179).
    pub fn is_standard(&self) -> bool {
        self.name == "AMR-WB" && !self.framing.octet_aligned
    }

    pub fn is_amr(&self) -> bool {
        is_amr(&self.name)
    }

    pub fn fixed(payload_type: u8) -> Option<Self> {
        let &(_, name, clock_rate) = STATIC.iter().find(|&&(number, ..)| number == payload_type)?;
        Some(Self { payload_type, name: name.to_owned(), clock_rate, ..Self::default() })
    }

    /// Whether the format is a voice codec, and not an addition to one such as DTMF.
    pub fn is_voice(&self) -> bool {
        !["TELEPHONE-EVENT", "CN", "RED"].contains(&self.name.as_str())
    }

    pub fn is_noise(&self) -> bool {
        self.name == "CN"
    }

    /// Returns the codec as commands name it, or `None` for a framing that commands cannot name.
    pub fn codec(&self) -> Option<Codec> {
        let text = format!("{};octet-align={}", self.name, u8::from(self.framing.octet_aligned));
        text.parse().ok().filter(|_| self.framing.options == [false; 3])
    }

    fn is_framing_of(&self, other: &Self) -> bool {
        (&self.name, self.clock_rate) == (&other.name, other.clock_rate)
    }
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let framing = match self.framing {
            _ if !is_amr(&self.name) => "",
            Framing { octet_aligned: false, .. } => "bandwidth-efficient ",
            Framing { options: [false, false, false], .. } => "octet-aligned ",
            _ => "checked, sorted or interleaved ",
        };
        write!(f, "{framing}{}", self.name.escape_default())
    }
}

impl Media {
    /// Its known formats, in its order of preference.
    pub fn formats(&self) -> Vec<Format> {
        self.payload_types().filter_map(|payload_type| self.format(payload_type)).collect()
    }

    /// Like [`Self::formats`], with an empty name for each payload type that has none.
    pub fn all_formats(&self) -> impl Iterator<Item = Format> {
        self.payload_types().map(|payload_type| {
            let unnamed = || Format { payload_type, ..Format::default() };
            self.format(payload_type).unwrap_or_else(unnamed)
        })
    }

    /// Takes out the formats that are not to be kept, with the lines about them.
    pub fn retain_formats(&mut self, keep: impl Fn(u8) -> bool) {
        let gone: Vec<_> =
            self.payload_types().filter(|&payload_type| !keep(payload_type)).collect();
        if gone.is_empty() {
            return;
        }
        let is_gone =
            |word: &str| word.parse().is_ok_and(|payload_type| gone.contains(&payload_type));
        self.rest =
            self.words().filter(|word| !is_gone(word)).flat_map(|word| [" ", word]).collect();
        self.lines.0.retain(|line| {
            let value =
                ["rtpmap", "fmtp", "rtcp-fb"].into_iter().find_map(|name| attribute(line, name));
            !value.and_then(|value| value.split_whitespace().next()).is_some_and(is_gone)
        });
    }

    /// Keeps only these formats, in this order.
    pub fn set_formats(&mut self, order: &[u8]) {
        self.retain_formats(|payload_type| order.contains(&payload_type));
        if !self.payload_types().eq(order.iter().copied()) {
            let formats: String = order.iter().map(|own| format!(" {own}")).collect();
            self.rest = format!(" {}{formats}", self.transport());
        }
    }

    /// Limits an AMR format to these modes.
    pub fn set_modes(&mut self, payload_type: u8, modes: ModeSet) {
        if self.format(payload_type).is_none_or(|own| !own.is_amr() || own.modes == modes) {
            return;
        }
        let prefix = format!("{payload_type} ");
        let old = self.lines.attributes("fmtp").find_map(|value| value.strip_prefix(&prefix));
        let is_other = |own: &&str| !own.trim().to_ascii_lowercase().starts_with("mode-set");
        let others: String = old
            .iter()
            .flat_map(|old| old.split(';'))
            .filter(is_other)
            .map(|own| format!(";{}", own.trim()))
            .collect();
        self.retain_attributes("fmtp", |value| !value.starts_with(&prefix));
        self.lines
            .0
            .push(format!("a=fmtp:{prefix}mode-set={modes}{}", others.trim_end_matches(';')));
    }

    pub fn payload_types(&self) -> impl Iterator<Item = u8> {
        let words = self.is_rtp().then(|| self.words().skip(1)).into_iter().flatten();
        words
            .filter_map(|word| word.parse().ok())
            .filter(|&payload_type| payload_type < 128)
            .take(128)
    }

    fn format(&self, payload_type: u8) -> Option<Format> {
        let about = |name| {
            let mut values = self.lines.attributes(name).filter_map(|value| value.split_once(' '));
            values
                .find(|(subject, _)| subject.parse() == Ok(payload_type))
                .map(|(_, rest)| rest.trim())
        };
        let Some(map) = about("rtpmap") else { return Format::fixed(payload_type) };
        let mut parts = map.split('/');
        let (name, clock_rate) =
            (parts.next()?.to_ascii_uppercase(), parts.next()?.trim().parse().ok()?);
        let parameters = about("fmtp")
            .filter(|_| is_amr(&name))
            .unwrap_or_default()
            .to_ascii_lowercase()
            .replace(' ', "");
        let is_set = |name| {
            parameters.split(';').any(|parameter| {
                parameter.split_once('=').is_some_and(|(own, value)| own == name && value != "0")
            })
        };
        let options = ["crc", "robust-sorting", "interleaving"].map(is_set);
        let framing =
            Framing { octet_aligned: is_set("octet-align") || options.contains(&true), options };
        let listed =
            parameters.split(';').find_map(|parameter| parameter.strip_prefix("mode-set="));
        let modes =
            listed.map(|list| list.split(',').filter_map(|mode| mode.parse().ok()).collect());
        let modes = modes.filter(|own: &ModeSet| name != "AMR" || !own.covers(ModeSet::NARROWBAND));
        Some(Format { payload_type, name, clock_rate, framing, modes: modes.unwrap_or_default() })
    }
}

/// Returns the voice codec that an answer chose, with the offer's payload type and the answer's.
/// Fails if the answer chose a framing that was not offered.
pub fn agree(offer: &Media, answer: &Media) -> Result<Option<[Format; 2]>, String> {
    let offered = offer.formats();
    for answered in answer.formats().into_iter().filter(Format::is_voice) {
        let alike = offered.iter().filter(|format| format.is_framing_of(&answered));
        match alike.min_by_key(|format| {
            (format.framing != answered.framing, format.payload_type != answered.payload_type)
        }) {
            Some(format) if format.framing == answered.framing => {
                return Ok(Some([format.clone(), answered]));
            }
            Some(format) => {
                return Err(format!(
                    "the offer has {format} and the answer {answered}; the node does not repack"
                ));
            }
            None => {}
        }
    }
    Ok(None)
}

fn is_amr(name: &str) -> bool {
    matches!(name, "AMR" | "AMR-WB")
}
