//! The parameters of a floor control stream: `a=fmtp:MCPTT`, and OMA's `a=fmtp:TBCP`.

use std::str::FromStr;

use super::{Media, attribute};

/// The parameters in their original order, each with its value if it has one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parameters(Vec<(String, Option<String>)>);

impl Parameters {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| own.eq_ignore_ascii_case(name))
    }

    /// Returns a parameter's value. The error names a value that cannot be parsed.
    pub fn get<T: FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        let Some((_, value)) = self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)) else {
            return Ok(None);
        };
        let value = value.as_deref().unwrap_or_default();
        value
            .parse()
            .map(Some)
            .map_err(|_| format!("the SDP has {name}={value:?}, which is out of range"))
    }

    pub fn set(&mut self, name: &str, value: Option<impl ToString>) {
        let value = value.map(|value| value.to_string());
        match self.0.iter_mut().find(|(own, _)| own.eq_ignore_ascii_case(name)) {
            Some((_, own)) => *own = value,
            None => self.0.push((name.to_owned(), value)),
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|(name, _)| keep(&name.to_ascii_lowercase()));
    }
}

impl Media {
    /// Parses the parameters. The standard's grammar separates them with `:`, but its examples and
    /// real clients use `;`.
    pub fn parameters(&self) -> Parameters {
        let lists = self.lines.0.iter().filter_map(|line| parameter_list(line));
        let words = lists
            .flat_map(|list| list.split([';', ':']))
            .map(str::trim)
            .filter(|word| !word.is_empty());
        let split = |word: &str| match word.split_once('=') {
            Some((name, value)) => (name.trim().to_owned(), Some(value.trim().to_owned())),
            None => (word.to_owned(), None),
        };
        Parameters(words.map(split).collect())
    }

    /// Changes the parameters. Unless that changes something, the line stays as it came.
    pub fn edit_parameters(&mut self, edit: impl FnOnce(&mut Parameters)) {
        let mut parameters = self.parameters();
        edit(&mut parameters);
        if parameters == self.parameters() {
            return;
        }
        let lines = &self.lines.0;
        let position =
            lines.iter().position(|line| parameter_list(line).is_some()).unwrap_or(lines.len());
        let format = self.words().nth(1).unwrap_or("MCPTT").to_owned();
        self.lines.0.retain(|line| parameter_list(line).is_none());
        let words: Vec<_> = (parameters.0.into_iter())
            .map(|(name, value)| value.map_or(name.clone(), |value| format!("{name}={value}")))
            .collect();
        if !words.is_empty() {
            self.lines.0.insert(position, format!("a=fmtp:{format} {}", words.join(";")));
        }
    }
}

fn parameter_list(line: &str) -> Option<&str> {
    let value = attribute(line, "fmtp")?;
    let (format, list) = value.split_once(' ').unwrap_or((value, ""));
    ["MCPTT", "TBCP"].iter().any(|known| format.eq_ignore_ascii_case(known)).then_some(list)
}
