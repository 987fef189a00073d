//! A simulated node with a clock, which takes commands as JSON.

use std::net::SocketAddr;
use std::time::Duration;

use serde_json::Value;
use talkburst_control::command::{Command, Outcome};
use talkburst_control::config::Defaults;
use talkburst_control::{Refusal, Simulation};
use talkburst_dataplane::Time;
use talkburst_dataplane::wire::RtpHeader;

pub struct TestNode {
    pub simulation: Simulation,
    now_ms: u64,
}

impl TestNode {
    pub fn new(workers: usize) -> Self {
        Self { simulation: Simulation::new(workers, Defaults::default()), now_ms: 0 }
    }

    pub fn try_run(&mut self, batch: Value) -> Result<Vec<Outcome>, Refusal> {
        self.simulation.execute(&Command::parse_batch(batch.to_string().as_bytes())?)
    }

    #[track_caller]
    pub fn run(&mut self, batch: Value) -> Vec<Outcome> {
        self.try_run(batch).unwrap()
    }

    pub fn wait(&mut self, millis: u64) {
        self.now_ms += millis;
        self.simulation.advance(Time::ZERO + Duration::from_millis(self.now_ms));
    }

    /// Sends a packet from `source` 20 ms after the last, and returns where it went.
    pub fn talk(&mut self, source: &str) -> Vec<String> {
        self.wait(20);
        let header = RtpHeader::new(96, (self.now_ms / 20) as u16, self.now_ms as u32 * 16, 1);
        self.simulation.receive(
            source.parse::<SocketAddr>().unwrap().into(),
            &[&header.to_bytes(), &b"voice"[..]].concat(),
        );
        let mut reached: Vec<_> =
            self.simulation.emitted().map(|sent| sent.to.to_string()).collect();
        reached.sort();
        reached
    }

    /// Takes the unread notices, as JSON.
    pub fn notices(&self) -> Vec<Value> {
        self.simulation.notices().map(|notice| serde_json::to_value(notice).unwrap()).collect()
    }
}
