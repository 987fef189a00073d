//! `talkburst ue`: a soft handset that talks from one WAV file and records to another.

mod attempt;
mod event_loop;

use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::json;
use talkburst_control::command::Outcome;

use crate::audio::wav::{self, Recording};
use crate::client::{Client, Target, item_path};
use crate::handset::CallRoute;
use crate::output::file::is_same_file;
use crate::process::interrupt;
use attempt::TalkAttempt;
use event_loop::Handset;

const EXAMPLES: &str = "\
With a node running, in two terminals:
  talkburst ue ladder-3 --group fireground --record heard.wav
  talkburst ue engine-7 --group fireground --talk speech.wav";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The handset's UE id, which must not exist on the node yet
    ue: String,
    /// A group to affiliate to, which is created if it does not exist. Repeat the flag for more
    /// groups; the first is the primary
    #[arg(long = "group", value_name = "ID", required = true)]
    groups: Vec<String>,
    /// Request the floor of the first group, and send this file as speech
    #[arg(long, value_name = "WAV")]
    talk: Option<PathBuf>,
    /// The priority of the floor request
    #[arg(long, default_value_t = 0, requires = "talk")]
    priority: u8,
    /// Record what the handset hears to this file, without the pauses
    #[arg(long, value_name = "WAV")]
    record: Option<PathBuf>,
    /// Stop after this many seconds [default: after talking, or at Ctrl-C with --record or without
    /// --talk]
    #[arg(long)]
    seconds: Option<u32>,
    /// The handset's local address [default: the one that this host uses to reach the node]
    #[arg(long)]
    ip: Option<IpAddr>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let speech = args.talk.as_deref().map(wav::read_speech).transpose()?;
    if let (Some(talk), Some(record)) = (&args.talk, &args.record) {
        ensure!(!is_same_file(talk, record), "--record would overwrite the file of --talk");
    }

    let client = Client::from(args.target);
    let ip = args.ip.map_or_else(|| client.local_ip(), Ok)?;
    let socket = UdpSocket::bind((ip, 0)).with_context(|| format!("cannot bind to {ip}"))?;
    let interrupted = interrupt::watch()?;
    let (node, floor_ssrcs) = provision(&client, &args.ue, &args.groups, &socket)?;

    let used = args.record.as_deref().map(Recording::create).transpose().and_then(|recording| {
        let start = Instant::now();
        let handset = Handset {
            socket,
            route: CallRoute::new(node, floor_ssrcs.first().copied())?,
            attempt: speech
                .map(|speech| TalkAttempt::new(speech, floor_ssrcs[0], args.priority, start)),
            calls: args.groups.into_iter().zip(floor_ssrcs).collect(),
            recording,
            start,
        };
        eprintln!("{} is on the air", args.ue);
        handset.run(args.seconds.map(|seconds| Duration::from_secs(seconds.into())), &interrupted)
    });
    let removed = client.execute(&[json!({"op": "remove_ue", "ue": args.ue})]);
    used.and(removed.map(drop))
}

/// Creates the UE and any missing groups on the node. Returns the node's addresses for the UE, and
/// the SSRC to send with on each group. The node is asked to use a group's index as the SSRC of its
/// floor messages, which tells the handset what group a message is about.
fn provision(
    client: &Client,
    ue: &str,
    groups: &[String],
    socket: &UdpSocket,
) -> anyhow::Result<(Outcome, Vec<u32>)> {
    ensure!(client.find(&item_path("/v1/ues", ue))?.is_none(), "the node has a UE {ue:?} already");
    let address = socket.local_addr()?;
    let mut batch = vec![json!({"op": "put_ue", "ue": ue, "media": address, "floor": address})];
    for (index, group) in groups.iter().enumerate() {
        if client.find(&item_path("/v1/groups", group))?.is_none() {
            batch.push(json!({
                "op": "put_group", "group": group, "floor_control": "local",
                "clock_rate": wav::RATE, "payload_type": wav::PCMU,
            }));
        }
        batch.push(json!({
            "op": "affiliate", "ue": ue, "group": group,
            "floor_ssrc": index, "max_priority": u8::MAX, "queueing": true,
        }));
    }
    batch.push(json!({"op": "set_primary", "ue": ue, "call": groups[0]}));
    let outcomes = client.execute(&batch)?;
    let floor_ssrcs: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.floor_ssrc).collect();
    ensure!(floor_ssrcs.len() == groups.len(), "the node returned no floor SSRC");
    Ok((outcomes[0], floor_ssrcs))
}
