//! Plays a capture into a simulated node, which runs the real engine in virtual time.

use std::iter::Peekable;
use std::time::Duration;

use strum::VariantArray;
use talkburst_control::Simulation;
use talkburst_control::config::Defaults;
use talkburst_dataplane::Time;
use talkburst_dataplane::monitor::DropReason;

use super::feed::{PacketFeed, TimedPacket};
use super::observer::Observer;
use super::scenario::{Batch, Scenario};
use crate::output::file::OutputFile;
use crate::pcap::Writer;

/// How long the engine runs on after the last input, to send what it still holds.
const DRAIN_TIME: Duration = Duration::from_millis(100);

struct OfflinePlayer<'a, 'o> {
    node: Simulation,
    scenario: &'a Scenario,
    batches: Peekable<std::slice::Iter<'a, Batch>>,
    observer: &'a mut Observer<'o>,
    /// The capture's clock at [`Time::ZERO`].
    origin: Duration,
    out: Option<Writer<OutputFile>>,
}

/// Plays the whole feed. Returns the node's drop count for each reason.
pub fn play(
    defaults: Defaults,
    mut feed: PacketFeed,
    scenario: &Scenario,
    observer: &mut Observer<'_>,
    out: Option<OutputFile>,
) -> anyhow::Result<Vec<(u64, String)>> {
    let (node, out) = (Simulation::new(1, defaults), out.map(Writer::in_microseconds).transpose()?);
    let mut player = OfflinePlayer {
        node,
        scenario,
        batches: scenario.batches.iter().peekable(),
        observer,
        origin: feed.origin(),
        out,
    };
    let mut end = scenario.end();
    while let Some(timed) = feed.next()? {
        end = end.max(timed.at);
        player.advance(timed.at)?;
        if player.observer.should_play(timed) {
            for source in scenario.matches.sources(timed) {
                if player.node.receive(source, &timed.packet.payload) {
                    // A capture's timestamps can go backwards, but the node's clock cannot.
                    player.observer.played(
                        TimedPacket { at: timed.at.max(player.node.now() - Time::ZERO), ..timed },
                        source,
                    );
                }
            }
        }
    }
    player.advance(end + DRAIN_TIME)?;
    player.out.map(|out| out.into_inner().finish()).transpose()?;
    let dropped = |&reason| {
        (
            player.node.monitors().map(|monitor| monitor.drops(reason).get()).sum(),
            format!("dropped: {}", <&str>::from(reason)),
        )
    };
    Ok(DropReason::VARIANTS.iter().map(dropped).collect())
}

impl OfflinePlayer<'_, '_> {
    /// Runs the node up to `to`, and executes every batch of commands that is due by then.
    fn advance(&mut self, to: Duration) -> anyhow::Result<()> {
        while let Some(batch) = self.batches.next_if(|batch| batch.at <= to) {
            self.run_to(batch.at)?;
            let outcomes = self
                .node
                .execute(&batch.commands)
                .map_err(|refusal| self.scenario.error_at_line(batch, refusal.index, &refusal))?;
            self.observer.commands(&batch.commands, &outcomes);
        }
        self.run_to(to)
    }

    fn run_to(&mut self, to: Duration) -> anyhow::Result<()> {
        self.node.advance(Time::ZERO + to);
        self.node
            .notices()
            .try_for_each(|notice| self.observer.event(serde_json::to_value(notice)?))?;
        for sent in self.node.emitted() {
            let at = sent.at - Time::ZERO;
            self.observer.delivered(at, sent.from, sent.to, &sent.bytes)?;
            self.out
                .iter_mut()
                .try_for_each(|out| out.write(self.origin + at, sent.from, sent.to, &sent.bytes))?;
        }
        Ok(())
    }
}
