//! `talkburst serve`: runs the node, and handles the signals that stop, reload and upgrade it.

mod systemd;

use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2, SIGXFSZ};
use signal_hook::flag;
use signal_hook::iterator::Signals;
use talkburst_control::config::DEFAULT_CONTROL;
use talkburst_control::{Exit, Node, NodeHandle};

use crate::process::logging;
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(
    after_help = "SIGHUP reloads the configuration. SIGUSR2 upgrades the node: it starts the installed binary with --takeover."
)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Take over from the running node at this control address, without interrupting calls
    /// [default: --control]
    #[arg(long, env = "TALKBURST_TAKEOVER", value_name = "ADDR", require_equals = true)]
    takeover: Option<Option<SocketAddr>>,
    /// The format of the log
    #[arg(long, env = "TALKBURST_LOG_FORMAT", default_value = "text")]
    pub log_format: logging::Format,
}

/// Stops, reloads or upgrades the node when the process receives a signal.
struct SignalHandler {
    remote: NodeHandle,
    settings: Settings,
    address: SocketAddr,
    /// The binary's path when the process started. To upgrade, the operator installs a new binary
    /// there.
    binary: PathBuf,
    /// The process id of the successor that this process has started, or 0 if there is none.
    successor: Arc<AtomicU32>,
}

pub fn run(Args { settings, takeover, .. }: Args) -> anyhow::Result<()> {
    let config = settings.resolve()?;
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGUSR2, SIGXFSZ])
        .context("cannot listen for signals")?;
    // A process that has lost its lease executes itself again. These flags make sure that a signal
    // to stop is not lost while it does.
    let [is_told_to_stop, is_restarting] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
    for signal in [SIGINT, SIGTERM] {
        flag::register(signal, is_told_to_stop.clone())?;
        flag::register_conditional_shutdown(signal, 0, is_restarting.clone())?;
    }
    let binary = std::env::current_exe().context("cannot find the binary")?;
    let (state, scheme) =
        (config.state.clone(), if config.tls_cert.is_some() { "https" } else { "http" });
    let cluster = config.cluster.clone();
    let node = match takeover.map(|running| running.or(config.control).unwrap_or(DEFAULT_CONTROL)) {
        Some(running) => Node::take_over(config, running)?,
        None => Node::start(config)?,
    };
    match (state, cluster) {
        (Some(folder), _) => tracing::info!("state is kept in {}", folder.display()),
        (_, Some(redis)) => tracing::info!("state is kept in Redis at {redis:?}"),
        _ => tracing::info!("state is kept in memory, and is lost when the node stops"),
    }
    if let Some(address) = node.ng_address() {
        tracing::info!("ng on udp:{address}");
    }
    let (address, successor) = (node.control_address(), Arc::default());
    tracing::info!(driver = %node.driver(), workers = node.workers(), "ready on {scheme}://{address}");
    systemd::notify_ready(node.remote());

    let handler = SignalHandler {
        remote: node.remote(),
        settings,
        address,
        binary: binary.clone(),
        successor: Arc::clone(&successor),
    };
    std::thread::spawn(move || signals.forever().for_each(|signal| handler.handle(signal)));
    let exit = node.wait()?;
    is_restarting.store(true, Ordering::SeqCst);
    match exit {
        Exit::Replaced => {
            systemd::notify_replaced(successor.load(Ordering::Relaxed));
            tracing::info!("a successor has taken over");
        }
        Exit::Deposed if !is_told_to_stop.load(Ordering::SeqCst) => {
            tracing::warn!(
                "another process has taken charge, so this one starts again as a standby"
            );
            let error = own_command(&binary).exec();
            return Err(error).with_context(|| format!("cannot start {}", binary.display()));
        }
        _ => tracing::info!("stopped"),
    }
    Ok(())
}

/// Returns the command that started this process, without `--takeover`.
fn own_command(binary: &Path) -> Command {
    let args = std::env::args_os()
        .skip(1)
        .filter(|arg| !arg.as_encoded_bytes().starts_with(b"--takeover"));
    let mut command = Command::new(binary);
    command.args(args).env_remove("TALKBURST_TAKEOVER");
    command
}

impl SignalHandler {
    fn handle(&self, signal: i32) {
        let (outcome, what) = match signal {
            SIGHUP => (self.reload(), "the configuration stays as it was"),
            SIGUSR2 => (self.start_successor(), "the upgrade did not start"),
            // The write that exceeded the file size limit also fails, and is handled like a full
            // disk.
            SIGXFSZ => return,
            _ => {
                systemd::notify_stopping();
                return self.remote.stop();
            }
        };
        outcome.unwrap_or_else(|error| tracing::error!("{error:#}; {what}"));
    }

    fn reload(&self) -> anyhow::Result<()> {
        let fixed = self.remote.reload(&self.settings.resolve()?)?;
        if !fixed.is_empty() {
            tracing::warn!("it takes an upgrade or a restart to change `{}`", fixed.join("`, `"));
        }
        tracing::info!("the configuration is reloaded");
        Ok(())
    }

    fn start_successor(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.successor.load(Ordering::Relaxed) == 0,
            "a successor is already starting"
        );
        let mut command = own_command(&self.binary);
        command.arg(format!("--takeover={}", self.address)).env_remove("WATCHDOG_PID");
        let mut child =
            command.spawn().with_context(|| format!("cannot start {}", self.binary.display()))?;
        self.successor.store(child.id(), Ordering::Relaxed);
        let successor = self.successor.clone();
        std::thread::spawn(move || {
            let status = child.wait();
            successor.store(0, Ordering::Relaxed);
            status.inspect(|status| tracing::error!("the successor has ended with {status}"))
        });
        Ok(())
    }
}
