//! What a replay prints: each decision as it is taken, then the totals.

use std::collections::BTreeMap;
use std::io::{self, Write};

use strum::VariantArray;
use talkburst_control::command::Id;
use talkburst_control::{Happening, Notice, Simulation};
use talkburst_dataplane::monitor::DropReason;
use talkburst_dataplane::wire::Endpoint;

pub struct Report<W> {
    out: W,
    /// Packets that came from the source of a leg, or from a UE.
    pub taken: u64,
    pub repeats: u64,
    pub cut_short: u64,
    sent: BTreeMap<Endpoint, u64>,
}

impl<W: Write> Report<W> {
    pub fn new(out: W) -> Self {
        Self { out, taken: 0, repeats: 0, cut_short: 0, sent: BTreeMap::new() }
    }

    pub fn sent(&mut self, to: Endpoint) {
        *self.sent.entry(to).or_default() += 1;
    }

    pub fn notice(&mut self, notice: &Notice) -> io::Result<()> {
        let call = |call: &Option<Id>| call.as_ref().map_or("nothing".to_owned(), Id::to_string);
        let text = match &notice.happening {
            Happening::Switch { ue, from, to, rule } => {
                format!("{ue}: {} -> {} ({})", call(from), call(to), <&str>::from(rule))
            }
            Happening::LockReleased { ue, call } => format!("{ue}: lock on {call} released"),
            Happening::CallStarted { call, kind, .. } => format!("call {call} starts ({kind})"),
            Happening::KindChanged { call, kind, .. } => format!("call {call} becomes {kind}"),
            Happening::CallEnded { call, cause } => {
                format!("call {call} ends ({})", <&str>::from(cause))
            }
            Happening::CallActive { .. } | Happening::CallInactive { .. } => return Ok(()),
            Happening::FloorGranted { call, ue } => format!("{ue}: has the floor of {call}"),
            Happening::FloorReleased { call, ue } => format!("{ue}: leaves the floor of {call}"),
            other => serde_json::to_string(other)?,
        };
        writeln!(self.out, "{:>5}.{:03} s  {text}", notice.at_ms / 1000, notice.at_ms % 1000)
    }

    pub fn finish(mut self, frames: u64, node: &Simulation) -> io::Result<()> {
        let mut totals = vec![
            (self.repeats, "skipped: captured twice".to_owned()),
            (self.cut_short, "skipped: cut short by the snap length".to_owned()),
        ];
        totals.extend(DropReason::VARIANTS.iter().map(|&reason| {
            let count = node.monitors().map(|monitor| monitor.drops(reason).get()).sum();
            (count, format!("dropped: {}", <&str>::from(reason)))
        }));
        totals.extend(self.sent.iter().map(|(to, &count)| (count, format!("sent to {to}"))));

        writeln!(
            self.out,
            "\n{frames:>9}  frames read\n{:>9}  packets from groups and UEs",
            self.taken
        )?;
        for (count, what) in totals.into_iter().filter(|&(count, _)| count > 0) {
            writeln!(self.out, "{count:>9}  {what}")?;
        }
        self.out.flush()
    }
}
