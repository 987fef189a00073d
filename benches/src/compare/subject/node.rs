//! Starts the `talkburst` binary as a subject, and provisions it over its HTTP API.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::ng::NG;
use super::{Cpus, Process};
use crate::veth::NEAR;
use crate::workload::{EMERGENCIES, Endpoints, LEGS_PER_UE, ListenerSetup};

const API: &str = "http://127.0.0.1:7450";

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Driver {
    Portable,
    Uring,
    Xdp,
    #[strum(to_string = "xdp --kernel-path=false")]
    XdpWithoutKernelPath,
}

pub struct Node {
    pub process: Process,
    agent: ureq::Agent,
}

impl Node {
    pub const BATCH: usize = 10_000;

    /// Returns a command that runs the binary with an empty environment.
    pub fn command() -> anyhow::Result<Command> {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("talkburst"));
        command.env_clear();
        Ok(command)
    }

    /// Starts a node. Its first worker runs on the subject's CPU, and a second one on the
    /// harness's.
    pub fn start(driver: Driver, workers: usize, cpus: Cpus) -> anyhow::Result<Self> {
        Self::start_with(Self::command()?, driver, workers, cpus)
    }

    /// Starts a node with one `uring` worker, which keeps its state in `folder`.
    pub fn stored(folder: &Path, cpus: Cpus) -> anyhow::Result<Self> {
        let mut command = Self::command()?;
        command.env("TALKBURST_STATE", folder);
        Self::start_with(command, Driver::Uring, 1, cpus)
    }

    /// Starts a node with one `uring` worker, which keeps its state in a Redis on loopback.
    pub fn clustered(cpus: Cpus) -> anyhow::Result<Self> {
        let mut command = Self::command()?;
        command.env("TALKBURST_CLUSTER", "redis://127.0.0.1?keep_s=1").env("TALKBURST_NODE", "one");
        Self::start_with(command, Driver::Uring, 1, cpus)
    }

    fn start_with(
        mut command: Command,
        driver: Driver,
        workers: usize,
        cpus: Cpus,
    ) -> anyhow::Result<Self> {
        let flags = format!(
            "serve --io {driver} --workers {workers} --cpus {},{} --media-ip {NEAR} --ng {NG}",
            cpus.subject, cpus.harness
        );
        command.args(flags.split(' ')).stderr(Stdio::null());
        let process = Process::spawn(&mut command, &[cpus.subject, cpus.harness])?;
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(120)));
        let node = Self { process, agent: agent.build().into() };
        let ready = (0..3000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            node.get("/readyz").is_ok()
        });
        ensure!(ready, "`talkburst {flags}` did not start");
        Ok(node)
    }

    pub fn get(&self, path: &str) -> anyhow::Result<String> {
        text(self.agent.get(format!("{API}{path}")).call()?)
    }

    /// Sends a JSON array of commands, and returns the JSON array of their results.
    pub fn post(&self, batch: &str) -> anyhow::Result<String> {
        text(self.agent.post(format!("{API}/v1/commands")).send(batch)?)
    }

    /// Returns the sum of the samples whose line begins with `talkburst_` and then `prefix`.
    pub fn metric(&self, prefix: &str) -> anyhow::Result<u64> {
        let text = self.get("/metrics")?;
        let samples =
            text.lines().filter_map(|line| line.strip_prefix("talkburst_")?.strip_prefix(prefix));
        samples
            .map(|sample| Ok(sample.rsplit(' ').next().unwrap_or_default().parse::<u64>()?))
            .sum()
    }

    /// Creates the groups and UEs, with numbers as their ids. Returns the address that each talker
    /// sends to.
    pub fn provision(
        &self,
        endpoints: &Endpoints,
        setup: ListenerSetup,
    ) -> anyhow::Result<Vec<SocketAddr>> {
        let sources = endpoints
            .talkers
            .iter()
            .map(|talker| talker.local_addr())
            .collect::<Result<Vec<_>, _>>()?;
        if setup == ListenerSetup::LegsPerUe {
            return self.provision_legs(endpoints, &sources);
        } else if setup == ListenerSetup::Relays {
            let relays = sources.iter().zip(&endpoints.listeners).map(|(source, to)| {
                json!({"op": "put_relay", "relay": source, "a": {"media": source}, "b": {"media": to[0]}})
            });
            return self.run(relays.collect());
        }
        let groups = sources.iter().enumerate().map(|(group, source)| {
            let emergency = setup == ListenerSetup::WithEmergencies && group < EMERGENCIES;
            json!({"op": "put_group", "group": group.to_string(), "source": source, "kind": emergency.then_some("emergency")})
        });
        let targets = self.run(groups.collect())?;

        let mut commands = Vec::new();
        let listeners = endpoints
            .listeners
            .iter()
            .enumerate()
            .flat_map(|(group, all)| all.iter().map(move |media| (group, media)));
        for (ue, (own, media)) in listeners.enumerate() {
            let (ue, header) = (
                ue.to_string(),
                matches!(setup, ListenerSetup::Rewrite | ListenerSetup::Paired)
                    .then_some("rewrite"),
            );
            let groups = match setup {
                ListenerSetup::AllAffiliated => 0..sources.len(),
                ListenerSetup::Paired | ListenerSetup::PairedPlain => {
                    own & !1..sources.len().min((own | 1) + 1)
                }
                _ => own..own + 1,
            };
            commands.push(json!({"op": "put_ue", "ue": ue, "media": media, "header": header}));
            commands.extend(
                groups
                    .clone()
                    .map(|group| json!({"op": "affiliate", "ue": ue, "group": group.to_string()})),
            );
            commands.extend(
                (groups.len() > 1)
                    .then(|| json!({"op": "set_primary", "ue": ue, "call": own.to_string()})),
            );
        }
        self.run(commands)?;
        Ok(targets)
    }

    fn provision_legs(
        &self,
        endpoints: &Endpoints,
        sources: &[SocketAddr],
    ) -> anyhow::Result<Vec<SocketAddr>> {
        let groups =
            (0..LEGS_PER_UE).map(|group| json!({"op": "put_group", "group": group.to_string()}));
        let ues = endpoints.listeners.iter().step_by(LEGS_PER_UE).enumerate();
        self.run(
            groups
                .chain(ues.map(
                    |(ue, media)| json!({"op": "put_ue", "ue": ue.to_string(), "media": media[0]}),
                ))
                .collect(),
        )?;
        let legs = sources.iter().enumerate().map(|(leg, source)| {
            let (ue, group) = ((leg / LEGS_PER_UE).to_string(), (leg % LEGS_PER_UE).to_string());
            json!({"op": "affiliate", "ue": ue, "group": group, "source": source})
        });
        self.run(legs.collect())
    }

    /// Sends commands in batches, and returns the media addresses in their results.
    pub fn run(&self, commands: Vec<Value>) -> anyhow::Result<Vec<SocketAddr>> {
        let mut addresses = Vec::new();
        for batch in commands.chunks(Self::BATCH) {
            let results: Vec<Value> =
                serde_json::from_str(&self.post(&serde_json::to_string(batch)?)?)?;
            for address in results
                .iter()
                .filter_map(|result| result["media"].as_str().or(result["a"].as_str()))
            {
                addresses.push(address.parse()?);
            }
        }
        Ok(addresses)
    }
}

fn text(mut response: ureq::http::Response<ureq::Body>) -> anyhow::Result<String> {
    let text = response.body_mut().read_to_string().context("the node's answer broke off")?;
    ensure!(response.status().is_success(), "the node refused: {text}");
    Ok(text)
}
