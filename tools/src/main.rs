//! The `talkburst` binary: parses the command line and runs one subcommand.
//!
//! The subcommands are in [`cmd`]. Every other top-level module is a library that they share, and
//! no library imports `cmd`.

#![forbid(unsafe_code)]

mod audio;
mod client;
mod cmd;
mod handset;
mod output;
mod pcap;
mod process;
mod rtp;
mod script;
mod settings;
mod timeline;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use cmd::{capture, ctl, demo, doctor, generate, inspect, load, replay, serve, top, ue};
use process::logging;
use settings::Settings;

/// A media node for mission-critical push-to-talk (3GPP MCPTT).
#[derive(Parser)]
#[command(name = "talkburst", version)]
enum Cli {
    /// Run the node
    Serve(Box<serve::Args>),
    /// Check this host and a node's settings, and say how to fix each problem
    Doctor(Box<Settings>),
    /// Start a node, play a short scenario through it over loopback, and show who heard what
    Demo(demo::Args),
    /// List the RTP streams in a capture file
    Inspect(inspect::Args),
    /// Play a capture file through the engine, and show, record and check what each UE received
    Replay(replay::Args),
    /// Capture one UE's or one group's traffic on a running node, for `replay`
    Capture(capture::Args),
    /// Watch a running node's workers, calls and UEs
    Top(top::Args),
    /// Send commands to a running node, and show its state
    Ctl(ctl::Args),
    /// Play talk bursts through a running node, and report its speed and correctness
    Load(load::Args),
    /// Act as a handset on a running node: talk from a WAV file, record, and print floor messages
    Ue(ue::Args),
    /// Write shell completions or manual pages
    #[command(subcommand)]
    Generate(generate::Artifact),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let format = if let Cli::Serve(args) = &cli { args.log_format } else { logging::Format::Text };
    logging::start(format);
    let result = match cli {
        Cli::Serve(args) => serve::run(*args),
        Cli::Doctor(settings) => doctor::run(&settings),
        Cli::Generate(what) => generate::run(what, Cli::command()),
        Cli::Demo(args) => demo::run(args),
        Cli::Inspect(args) => inspect::run(&args),
        Cli::Replay(args) => replay::run(&args),
        Cli::Capture(args) => capture::run(args),
        Cli::Top(args) => top::run(args),
        Cli::Ctl(args) => ctl::run(args),
        Cli::Load(args) => load::run(args),
        Cli::Ue(args) => ue::run(args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.exit();
    }
    // A broken pipe with no context comes from standard output. It means that the reader, such as
    // `head`, has read all that it wants, which is not a failure.
    let closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    if error.chain().len() == 1 && error.downcast_ref().is_some_and(closed) {
        return ExitCode::SUCCESS;
    }
    match format {
        logging::Format::Text => eprintln!("error: {error:#}"),
        logging::Format::Json => tracing::error!("{error:#}"),
    }
    ExitCode::FAILURE
}
