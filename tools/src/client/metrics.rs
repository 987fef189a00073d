//! Reads a node's Prometheus metrics.

use std::collections::BTreeMap;

use super::Client;

/// One reading of all samples. A key is a metric's name and labels, without the `talkburst_`
/// prefix.
#[derive(Clone, Default)]
pub struct Metrics(pub BTreeMap<String, f64>);

impl Metrics {
    pub fn read(client: &Client) -> anyhow::Result<Self> {
        let text = client.text("/metrics")?;
        let samples = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        Ok(Self(
            samples
                .filter_map(|(name, value)| {
                    Some((name.trim_start_matches("talkburst_").to_owned(), value.parse().ok()?))
                })
                .collect(),
        ))
    }

    /// The samples of a metric, each with its labels.
    pub fn samples(&self, metric: &str) -> impl Iterator<Item = (&str, f64)> {
        let alike = self
            .0
            .range(metric.to_owned()..)
            .map_while(move |(name, &value)| Some((name.strip_prefix(metric)?, value)));
        alike.filter(|(labels, _)| labels.is_empty() || labels.starts_with('{'))
    }

    pub fn sum(&self, metric: &str) -> f64 {
        self.samples(metric).fold(0.0, |sum, (_, value)| sum + value)
    }

    /// Returns how much each sample has grown since an earlier reading.
    pub fn since(&self, earlier: &Self) -> Self {
        Self(
            self.0
                .iter()
                .map(|(name, value)| {
                    (name.clone(), (value - earlier.0.get(name).unwrap_or(&0.0)).max(0.0))
                })
                .collect(),
        )
    }
}

/// The value of one of a sample's labels.
pub fn label<'a>(labels: &'a str, name: &str) -> &'a str {
    labels
        .split_once(&format!("{name}=\""))
        .and_then(|(_, rest)| rest.split('"').next())
        .unwrap_or_default()
}
