//! Fetches from a node what one screen of `top` shows.

use std::time::Instant;

use serde_json::Value;

use crate::client::metrics::{Metrics, label};
use crate::client::{Client, Refused, item_path};

/// The most calls and UEs that are listed. Any other UE can be asked for by its id.
const LISTED: usize = 200;

pub struct Sampler {
    client: Client,
    before: (Instant, Metrics),
}

pub struct Sample {
    pub totals: Metrics,
    /// How much each metric has grown in the `seconds` since the previous sample.
    pub growth: Metrics,
    pub seconds: f64,
    pub calls: Vec<Value>,
    pub ues: Vec<Value>,
    /// The cluster's nodes. It is `None` if the node is not in a cluster, and an error while Redis
    /// is unreachable.
    pub cluster: Option<Result<Value, String>>,
    /// The node's explanation of the chosen UE, or the reason why there is none.
    pub explanation: Result<Value, String>,
}

impl Sampler {
    pub fn new(client: Client) -> anyhow::Result<Self> {
        Ok(Self { before: (Instant::now(), Metrics::read(&client)?), client })
    }

    pub fn take(&mut self, chosen: Option<&str>) -> anyhow::Result<Sample> {
        let totals = Metrics::read(&self.client)?;
        let (then, before) = std::mem::replace(&mut self.before, (Instant::now(), totals.clone()));
        let page = |list| {
            anyhow::Ok(serde_json::from_value::<Vec<Value>>(
                self.client.get(&format!("/v1/{list}?limit={LISTED}"))?["items"].take(),
            )?)
        };
        let (seconds, calls, ues) = (then.elapsed().as_secs_f64(), page("calls")?, page("ues")?);
        let explanation = match chosen.or_else(|| ues.first()?["ue"].as_str()) {
            Some(ue) => {
                self.client.get(&format!("{}/explain", item_path("/v1/ues", ue))).map(Ok).or_else(
                    |error| error.downcast::<Refused>().map(|refused| Err(refused.to_string())),
                )?
            }
            None => Err("The node has no UE.".to_owned()),
        };
        let cluster =
            self.client.find("/v1/cluster").map_err(|error| error.to_string()).transpose();
        Ok(Sample {
            growth: totals.since(&before),
            totals,
            seconds,
            calls,
            ues,
            cluster,
            explanation,
        })
    }
}

impl Sample {
    pub fn rate(&self, metric: &str, labels: &str) -> f64 {
        self.growth.0.get(&format!("{metric}{labels}")).unwrap_or(&0.0) / self.seconds
    }

    /// Returns the latency, in seconds, that this share of a worker's copies stayed under since the
    /// previous sample. It is the upper bound of a histogram bucket.
    pub fn latency(&self, worker: &str, share: f64) -> Option<f64> {
        let buckets = self
            .growth
            .samples("forwarding_seconds_bucket")
            .filter(|(labels, _)| label(labels, "worker") == worker);
        let buckets =
            Vec::from_iter(buckets.filter_map(|(labels, count)| {
                Some((label(labels, "le").parse::<f64>().ok()?, count))
            }));
        let all = buckets.iter().map(|&(_, count)| count).fold(0.0, f64::max);
        buckets
            .iter()
            .filter(|&&(_, count)| all > 0.0 && count >= share * all)
            .map(|&(bound, _)| bound)
            .reduce(f64::min)
    }
}
