//! `talkburst demo`: starts a node, plays a short scenario through it over loopback sockets, and
//! draws a timeline of the packets that arrived.

mod results;
mod scenario;
mod talker;

use std::io::{self, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::json;
use talkburst_control::Node;
use talkburst_control::config::{Config, Io};
use talkburst_dataplane::wire::RtpHeader;

use crate::client::Client;
use crate::handset::FRAME;
use crate::output::file::OutputFile;
use results::Arrival;
use scenario::{FRAMES, GROUPS, SECOND_REQUESTER, UES};
use talker::Talker;

/// One frame of AMR-WB at 23.85 kbit/s.
const PAYLOAD_LEN: usize = 61;
const TICKS_PER_FRAME: u32 = 320;

#[derive(clap::Args)]
pub struct Args {
    /// The I/O driver [default: auto]
    #[arg(long, env = "TALKBURST_IO", value_parser = crate::settings::io_parser())]
    io: Option<Io>,
    /// Also write the timeline to this HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let html = args.html.map(|path| OutputFile::create(&path, None::<&Path>)).transpose()?;
    let mut config = Config::default();
    config.control = Some((Ipv4Addr::LOCALHOST, 0).into());
    config.io = args.io;
    config.workers = thread::available_parallelism()?.get().min(2).to_string().parse().ok();
    let node = Node::start(config)?;
    let client = Client::new(&node.control_address().to_string(), Default::default());
    eprintln!(
        "A node with {} workers on the {} driver, three groups and three listeners:\n",
        node.workers(),
        node.driver()
    );

    let handsets = UES
        .iter()
        .map(|_| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)))
        .collect::<io::Result<Vec<_>>>()?;
    provision(&client, &handsets)?;
    let talkers = GROUPS.iter().map(|group| Talker::provision(&client, group.talker, group.name));
    let talkers = talkers.collect::<anyhow::Result<Vec<_>>>()?;
    let second_requester =
        Talker::provision(&client, SECOND_REQUESTER.0, GROUPS[GROUPS.len() - 1].name)?;

    let events = client.events()?;
    let events = thread::spawn(|| events.collect::<Vec<_>>());
    let (start, over) = (Instant::now(), AtomicBool::new(false));
    let arrivals = thread::scope(|scope| {
        let listeners: Vec<_> =
            handsets.iter().map(|socket| scope.spawn(|| listen(socket, start, &over))).collect();
        let played = play(&client, &talkers, &second_requester, start);
        over.store(true, Ordering::Relaxed);
        played?;
        let heard = listeners
            .into_iter()
            .map(|listener| Ok(listener.join().ok().context("a UE crashed")??));
        heard.collect::<anyhow::Result<Vec<_>>>()
    })?;
    node.stop()?;
    let events = results::read_events(&events.join().unwrap_or_default(), start)?;
    let timeline = results::timeline(&arrivals, &events)?;
    html.map(|html| {
        html.write_and_finish(|out| {
            out.write_all(timeline.html("The Talkburst demo", &[]).as_bytes())
        })
    })
    .transpose()?;

    let out = &mut io::stdout().lock();
    timeline.print(out)?;
    results::print_notes(out, &events)?;
    let (missing, wrong) = results::count_errors(&arrivals);
    let total: usize = arrivals.iter().map(Vec::len).sum();
    writeln!(
        out,
        "\n{total} packets received: {missing} missing, {wrong} from a call that should not have been heard."
    )?;
    ensure!(missing + wrong == 0, "the UEs did not receive what the selection rules require");
    Ok(())
}

fn provision(client: &Client, handsets: &[UdpSocket]) -> anyhow::Result<()> {
    let mut batch: Vec<_> = GROUPS
        .iter()
        .map(|group| json!({"op": "put_group", "group": group.name, "floor_control": "local"}))
        .collect();
    for (ue, socket) in UES.iter().zip(handsets) {
        batch.push(json!({
            "op": "put_ue", "ue": ue.name, "media": socket.local_addr()?,
            "header": ue.header, "max_streams": ue.max_streams,
        }));
        batch.extend(
            GROUPS
                .iter()
                .map(|group| json!({"op": "affiliate", "ue": ue.name, "group": group.name})),
        );
    }
    client.execute(&batch).map(drop)
}

/// Plays the scenario in real time: sends its commands, floor requests and voice packets.
fn play(
    client: &Client,
    talkers: &[Talker],
    second_requester: &Talker,
    start: Instant,
) -> anyhow::Result<()> {
    let mut steps = scenario::steps().into_iter().peekable();
    let mut sequences = [0u16; GROUPS.len()];
    for frame in 0..FRAMES {
        let due = FRAME * frame.into();
        thread::sleep(due.saturating_sub(start.elapsed()));
        if let Some(step) = steps.next_if(|step| step.frame == frame) {
            eprintln!("{:>5.1} s  {}", due.as_secs_f64(), step.caption);
            step.command.map(|command| client.execute(&[command])).transpose()?;
        }
        if frame == SECOND_REQUESTER.1 {
            ensure!(!second_requester.request_floor(due)?, "two UEs were granted one floor");
        }
        for (index, (group, talker)) in GROUPS.iter().zip(talkers).enumerate() {
            let Some(burst) = group.bursts.iter().find(|burst| burst.contains(&frame)) else {
                continue;
            };
            if frame == burst.start {
                ensure!(talker.request_floor(due)?, "{} was denied an idle floor", group.talker);
            }
            sequences[index] += 1;
            let header = RtpHeader::new(
                96,
                sequences[index],
                u32::from(frame) * TICKS_PER_FRAME,
                index as u32 + 1,
            );
            let header = if frame == burst.start { header.marked() } else { header };
            // The payload carries the group and the frame number, because the node may rewrite the
            // header.
            let mut packet =
                [&header.to_bytes()[..], &[index as u8], &frame.to_be_bytes()].concat();
            packet.resize(RtpHeader::LEN + PAYLOAD_LEN, 0);
            talker.send_voice(&packet)?;
            if frame + 1 == burst.end {
                talker.release()?;
            }
        }
    }
    Ok(())
}

fn listen(socket: &UdpSocket, start: Instant, over: &AtomicBool) -> io::Result<Vec<Arrival>> {
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (mut arrivals, mut packet) = (Vec::new(), [0; RtpHeader::LEN + PAYLOAD_LEN]);
    loop {
        match socket.recv(&mut packet).map_err(|error| (error.kind(), error)) {
            Ok(_) => {
                let [group, high, low] =
                    std::array::from_fn(|index| packet[RtpHeader::LEN + index]);
                let frame = u16::from_be_bytes([high, low]);
                arrivals.push(Arrival { at: start.elapsed(), group: group.into(), frame });
            }
            Err((io::ErrorKind::WouldBlock, _)) if over.load(Ordering::Relaxed) => {
                return Ok(arrivals);
            }
            Err((io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted, _)) => {}
            Err((_, error)) => return Err(error),
        }
    }
}
