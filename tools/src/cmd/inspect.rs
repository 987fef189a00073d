//! `talkburst inspect`: lists the RTP streams in a capture file.

use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::output::file::OutputFile;
use crate::output::table;
use crate::pcap::Input;
use crate::rtp::{Stream, StreamAnalysis, codec_name};
use crate::script;

#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, which may be compressed with gzip, or - for standard input
    capture: PathBuf,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Write the scenario that `replay` would use by default, as a starting point for your own.
    /// With -, print the scenario instead of the streams
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let scenario = args
        .scenario
        .as_deref()
        .map(|path| OutputFile::create(path, [&args.capture]))
        .transpose()?;
    let analysis = StreamAnalysis::of(&Input::open(&args.capture)?)?;
    analysis.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if let Some(scenario) = scenario {
        scenario.write_and_finish(|out| {
            out.write_all(script::default_scenario(&[&analysis]).as_bytes())
        })?;
    }
    let out = &mut io::BufWriter::new(io::stdout().lock());
    if args.scenario.as_ref().is_some_and(|path| path == "-") {
        return Ok(());
    } else if args.json {
        writeln!(out, "{:#}", Value::from_iter(analysis.streams.iter().map(describe)))?;
    } else if analysis.streams.is_empty() {
        writeln!(out, "There is no RTP stream in {} frames.", analysis.frames)?;
    } else {
        let header = [
            "SOURCE",
            "DESTINATION",
            "SSRC",
            "PAYLOAD",
            "CLOCK",
            "START",
            "SECONDS",
            "PACKETS",
            "TWICE",
            "LOST",
            "MAX JITTER",
        ];
        table::print(out, header, analysis.streams.iter().map(row))?;
    }
    Ok(out.flush()?)
}

fn describe(stream: &Stream) -> Value {
    let payload = stream.main_payload().payload.as_ref();
    json!({
        "src": stream.key.source.to_string(),
        "dst": stream.key.destination.to_string(),
        "ssrc": stream.key.ssrc,
        "packets": stream.packets,
        "payload_types": Vec::from_iter(stream.payload_types.iter().map(|stats| stats.payload_type)),
        "audio": stream.is_audio(),
        "codec": payload.map(codec_name),
        "codec_guessed": payload.map(|_| stream.main_payload().is_guess),
        "clock_rate": stream.clock_rate(),
        "start_s": stream.first.as_secs_f64(),
        "duration_s": (stream.last - stream.first).as_secs_f64(),
        "duplicates": stream.quality.duplicates,
        "lost": stream.quality.lost,
        "max_jitter_ms": (stream.quality.max_jitter * 1e6).round() / 1e3,
    })
}

fn row(stream: &Stream) -> [String; 11] {
    let payloads = stream.payload_types.iter().map(|stats| match &stats.payload {
        Some(payload) => format!(
            "{} {}{}",
            stats.payload_type,
            codec_name(payload).escape_default(),
            if stats.is_guess { "?" } else { "" }
        ),
        None => stats.payload_type.to_string(),
    });
    [
        stream.key.source.to_string(),
        stream.key.destination.to_string(),
        format!("{:#010x}", stream.key.ssrc),
        Vec::from_iter(payloads).join(", ") + if stream.is_audio() { "" } else { " (not audio)" },
        stream.clock_rate().map_or("-".to_owned(), |rate| rate.to_string()),
        format!("{:.3}", stream.first.as_secs_f64()),
        format!("{:.3}", (stream.last - stream.first).as_secs_f64()),
        stream.packets.to_string(),
        stream.quality.duplicates.to_string(),
        stream.quality.lost.to_string(),
        format!("{:.1} ms", stream.quality.max_jitter * 1e3),
    ]
}
