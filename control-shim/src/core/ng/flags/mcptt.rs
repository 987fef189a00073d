//! The flags that only this node has, whose names begin with `mcptt-`.

use serde::de::DeserializeOwned;
use serde::de::value::{Error, StrDeserializer};

use crate::core::api::command::{Bounded, HeaderMode, Id, Kind};
use crate::core::ng::wire::Request;

const MCPTT: [&str; 11] = [
    "rollback",
    "user",
    "group",
    "ue",
    "primary",
    "lock",
    "select",
    "kind",
    "priority",
    "header",
    "max-streams",
];

/// The `mcptt-` flags.
#[derive(Debug)]
pub struct Mcptt {
    pub user: Option<Id>,
    pub group: Option<Id>,
    /// Whether the UE is the one that gets the first offer.
    pub ue_answers: bool,
    pub primary: Option<bool>,
    pub lock: Option<bool>,
    pub select: Option<bool>,
    pub kind: Option<Kind>,
    pub priority: Option<u8>,
    pub header: Option<HeaderMode>,
    pub max_streams: Option<Bounded<1, 128>>,
}

impl Mcptt {
    pub const NONE: Self = Self {
        user: None,
        group: None,
        ue_answers: false,
        primary: None,
        lock: None,
        select: None,
        kind: None,
        priority: None,
        header: None,
        max_streams: None,
    };

    pub fn switch(request: &Request, name: &str) -> Result<Option<bool>, String> {
        match request.word(name).as_deref() {
            None => Ok(None),
            Some("" | "1" | "true" | "yes" | "on") => Ok(Some(true)),
            Some("0" | "false" | "no" | "off") => Ok(Some(false)),
            Some(_) => Err(format!("`{name}`: expected 0 or 1")),
        }
    }

    pub fn read(request: &Request) -> Result<Self, String> {
        let switch = |name| Self::switch(request, name);
        Ok(Self {
            user: request.parsed("mcptt-user")?,
            group: request.parsed("mcptt-group")?,
            ue_answers: match request.word("mcptt-ue").as_deref() {
                None | Some("caller") => false,
                Some("callee") => true,
                Some(_) => return Err("`mcptt-ue`: expected `caller` or `callee`".to_owned()),
            },
            primary: switch("mcptt-primary")?,
            lock: switch("mcptt-lock")?,
            select: switch("mcptt-select")?,
            kind: variant(request, "mcptt-kind")?,
            priority: request.parsed::<Bounded<0, 255>>("mcptt-priority")?.map(Bounded::byte),
            header: variant(request, "mcptt-header")?,
            max_streams: request.parsed("mcptt-max-streams")?,
        })
    }

    /// Whether any flag is about a UE's call, and so is meaningless without one.
    pub fn chooses(&self) -> bool {
        [self.primary, self.lock, self.select].iter().any(Option::is_some) || self.kind.is_some()
    }
}

fn variant<T: DeserializeOwned>(request: &Request, name: &str) -> Result<Option<T>, String> {
    let read =
        |word: String| T::deserialize(StrDeserializer::<Error>::new(&word.replace('-', "_")));
    request.word(name).map(read).transpose().map_err(|error| format!("`{name}`: {error}"))
}

/// Checks for keys that appear twice. A proxy's script expands variables before it splits the
/// flags, so a SIP sender whose header is copied into one flag can inject others. A repeated key
/// reveals that.
pub fn check_repeats(request: &Request, warnings: &mut Vec<String>) -> Result<(), String> {
    let is_single = |name: &&str| {
        *name == "command" || name.strip_prefix("mcptt-").is_some_and(|name| MCPTT.contains(&name))
    };
    if let Some(name) =
        request.names().filter(is_single).find(|name| request.all(name).nth(1).is_some())
    {
        return Err(format!("`{name}` is given twice"));
    }
    let unknown = request
        .names()
        .find(|name| name.strip_prefix("mcptt-").is_some_and(|name| !MCPTT.contains(&name)));
    warnings.extend(unknown.map(|name| format!("unknown flag {name:?}")));
    Ok(())
}
