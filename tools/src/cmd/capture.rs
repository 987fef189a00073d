//! `talkburst capture`: saves one UE's or one group's traffic on a running node to a pcap file.
//!
//! The file also embeds the commands that set up that UE or group, so `replay` needs no scenario.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Context;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use talkburst_dataplane::wire::Endpoint;

use crate::client::{Client, Target};
use crate::output::file::OutputFile;
use crate::pcap::{SCENARIO_MARK, Writer};
use crate::process::interrupt;

/// The source and destination address of the datagrams that embed the scenario.
const CONTROL: Endpoint =
    Endpoint { ip: std::net::IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), port: 7450 };

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("subject").required(true))]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Capture this UE, with all its calls
    #[arg(long, group = "subject")]
    ue: Option<String>,
    /// Capture this group
    #[arg(long, group = "subject")]
    group: Option<String>,
    /// Stop after this many seconds
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// Stop after this many packets
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    max_packets: u32,
    /// The pcap file to write
    #[arg(long, value_name = "OUT.pcap")]
    out: PathBuf,
}

/// One line of the node's response to `POST /v1/captures`.
#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Start { start_ms: u64 },
    Packet { at_ns: u64, from: SocketAddr, to: SocketAddr, payload: String },
    Commands { at_ns: u64, commands: Vec<Map<String, Value>> },
    Warning { warning: String },
    End { at_ns: u64, end: String },
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut out = Writer::in_nanoseconds(OutputFile::create(&args.out, None::<&Path>)?)?;
    let interrupted = interrupt::watch()?;
    let request = json!({"ue": args.ue, "group": args.group, "seconds": args.seconds, "max_packets": args.max_packets});
    let mut stream = Client::from(args.target).stream("/v1/captures", &request)?;
    let (sender, lines) = mpsc::sync_channel(1024);
    std::thread::spawn(move || stream.try_for_each(|line| sender.send(line)));

    let (mut start, mut last, mut packets) = (Duration::ZERO, Duration::ZERO, 0);
    let write_scenario_line = |out: &mut Writer<OutputFile>, at, text: String| {
        out.write(at, CONTROL, CONTROL, format!("{SCENARIO_MARK}{text}\n").as_bytes())
    };
    let end = loop {
        let line = match lines.recv_timeout(Duration::from_millis(100)) {
            _ if interrupted.load(Ordering::Relaxed) => break "it was interrupted".to_owned(),
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => {
                break "the node closed the connection".to_owned();
            }
            Ok(line) => {
                serde_json::from_str(&line).context("the node's response is not a capture")?
            }
        };
        match line {
            Line::Start { start_ms } => start = Duration::from_millis(start_ms),
            Line::Packet { at_ns, from, to, payload } => {
                (last, packets) = (start + Duration::from_nanos(at_ns), packets + 1);
                out.write(last, from.into(), to.into(), &hex::decode(payload)?)?;
            }
            Line::Commands { at_ns, commands } => {
                if last.is_zero() {
                    tracing::info!(
                        "capturing for at most {} s; Ctrl-C ends it sooner",
                        args.seconds
                    );
                }
                last = start + Duration::from_nanos(at_ns);
                for mut command in commands {
                    command.insert("at_ms".to_owned(), json!(at_ns as f64 / 1e6));
                    write_scenario_line(&mut out, last, Value::from(command).to_string())?;
                }
            }
            Line::Warning { warning } => {
                tracing::warn!("{}", warning.escape_debug());
                write_scenario_line(&mut out, last, format!("# {}", warning.escape_debug()))?;
            }
            Line::End { at_ns, end } => {
                write_scenario_line(
                    &mut out,
                    start + Duration::from_nanos(at_ns),
                    format!("# the capture ends: {}", end.escape_debug()),
                )?;
                break end;
            }
        }
    };
    out.into_inner().finish()?;
    tracing::info!(
        "wrote {packets} packets to {}, and stopped because {}",
        args.out.display(),
        end.escape_debug()
    );
    Ok(())
}
