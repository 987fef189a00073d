//! Checks a scenario's expectations against the packets that reach each UE, and writes JUnit XML.

use std::io::{self, Write};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};
use talkburst_control::command::Id;

use crate::output::markup::Escaped;
use crate::script::from_millis;
use crate::timeline::Check;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expectation {
    #[serde(skip)]
    pub line: usize,
    expect: Verb,
    pub ue: Id,
    /// The call, or null for silence. The field is required, so that a forgotten one is not taken
    /// for null.
    #[serde(deserialize_with = "Option::deserialize")]
    pub call: Option<Id>,
    #[serde(default)]
    from_ms: f64,
    to_ms: Option<f64>,
    #[serde(default)]
    max_lost: u64,
    /// Whether hearing any other call in this time is a failure. It is by default.
    only: Option<bool>,
    #[serde(skip)]
    counts: Counts,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Verb {
    Hears,
    DoesNotHear,
}

#[derive(Clone, Default)]
struct Counts {
    sent: u64,
    heard: u64,
    first_heard: Duration,
    others: u64,
    first_other: Option<(Duration, Option<Id>)>,
}

impl Expectation {
    pub fn parse(line: usize, fields: Map<String, Value>) -> Result<Self, String> {
        let parsed: Self =
            serde_path_to_error::deserialize(Value::from(fields)).map_err(|error| {
                match error.path().iter().next() {
                    Some(field) if !error.inner().to_string().starts_with("unknown field") => {
                        format!("`{field}`: {}", error.inner())
                    }
                    _ => error.inner().to_string(),
                }
            })?;
        if parsed.from_ms < 0.0 || parsed.to_ms.is_some_and(|to_ms| to_ms <= parsed.from_ms) {
            return Err("`from_ms` cannot be negative, and `to_ms` must come after it".to_owned());
        } else if parsed.expect == Verb::DoesNotHear && parsed.call.is_none() {
            return Err("`call`: `does_not_hear` needs a call, not null".to_owned());
        }
        Ok(Self { line, ..parsed })
    }

    /// Counts a packet of the expected call that the UE could have received.
    pub fn sent(&mut self, at: Duration) {
        self.counts.sent += u64::from(self.covers(at));
    }

    /// Counts a packet that the UE received. `at` is when the node received the original, and
    /// `call` is `None` if the original is unknown.
    pub fn heard(&mut self, call: Option<&Id>, at: Duration) {
        if !self.covers(at) {
            return;
        }
        let counts = &mut self.counts;
        if call.is_some() && call == self.call.as_ref() {
            counts.first_heard = if counts.heard == 0 { at } else { counts.first_heard };
            counts.heard += 1;
        } else {
            counts.others += 1;
            counts.first_other.get_or_insert_with(|| (at, call.cloned()));
        }
    }

    pub fn check(&self) -> Check {
        let Counts { sent, heard, first_heard, others, first_other } = &self.counts;
        let verb = if self.expect == Verb::Hears { "hears" } else { "does not hear" };
        let call = self.call.as_ref().map_or("nothing".to_owned(), Id::to_string);
        let until = self.to_ms.map_or("on".to_owned(), |to_ms| format!("to {} s", to_ms / 1e3));
        let unexpected = first_other
            .as_ref()
            .filter(|_| self.only != Some(false) || self.call.is_none())
            .map(|(at, other)| {
                let other = other.as_ref().map_or("an unknown source".to_owned(), Id::to_string);
                format!(
                    "it got {others} packets of other calls, the first from {other} at {:.3} s",
                    at.as_secs_f64()
                )
            });
        let failures = match self.expect {
            Verb::DoesNotHear => vec![(*heard > 0).then(|| {
                format!(
                    "it got {heard} packets of it, the first at {:.3} s",
                    first_heard.as_secs_f64()
                )
            })],
            Verb::Hears if self.call.is_none() => vec![unexpected],
            Verb::Hears if *sent == 0 => {
                vec![Some("the call sent nothing in that time".to_owned())]
            }
            Verb::Hears => vec![
                (*heard == 0 || sent.saturating_sub(*heard) > self.max_lost)
                    .then(|| format!("it got {heard} of {sent} packets")),
                unexpected,
            ],
        };
        let failure = Some(Vec::from_iter(failures.into_iter().flatten()).join("; "))
            .filter(|failure| !failure.is_empty());
        Check {
            name: format!(
                "line {}: {} {verb} {call} from {} s {until}",
                self.line,
                self.ue,
                self.from_ms / 1e3
            ),
            failure,
        }
    }

    fn covers(&self, at: Duration) -> bool {
        from_millis(self.from_ms) <= at && self.to_ms.is_none_or(|to_ms| at < from_millis(to_ms))
    }
}

pub fn write_junit(out: &mut impl Write, suite: &str, checks: &[Check]) -> io::Result<()> {
    let (suite, failures) =
        (Escaped(suite), checks.iter().filter(|check| check.failure.is_some()).count());
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(
        out,
        r#"<testsuites><testsuite name="{suite}" tests="{}" failures="{failures}" errors="0">"#,
        checks.len()
    )?;
    for Check { name, failure } in checks {
        let failure = failure.as_ref().map_or(String::new(), |failure| {
            format!(r#"<failure message="{}"/>"#, Escaped(failure))
        });
        writeln!(
            out,
            r#"<testcase classname="{suite}" name="{}">{failure}</testcase>"#,
            Escaped(name)
        )?;
    }
    writeln!(out, "</testsuite></testsuites>")
}
