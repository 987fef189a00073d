//! Reports the node's status to systemd. These functions do nothing if systemd did not start it.

use sd_notify::NotifyState;
use talkburst_control::NodeHandle;

/// Reports that the node is ready. From then on, a thread notifies the watchdog for as long as
/// every thread of the node responds.
pub fn notify_ready(node: NodeHandle) {
    notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
    // The variable is read directly, because the library also checks `WATCHDOG_PID`, and a
    // successor is not the process that systemd set it for.
    let timeout = std::env::var("WATCHDOG_USEC").ok().and_then(|micros| micros.parse().ok());
    let Some(timeout) = timeout.filter(|&micros| micros > 0).map(std::time::Duration::from_micros)
    else {
        return;
    };
    std::thread::spawn(move || {
        while node.probe().is_ok() {
            notify(&[NotifyState::Watchdog]);
            std::thread::sleep(timeout / 4);
        }
    });
}

pub fn notify_stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Names the successor as the service's main process; 0 means that there is none. This must happen
/// before this process exits, or systemd would consider the service stopped. The successor may
/// still have XDP devices to open before it is ready, so it gets a whole period of the watchdog.
pub fn notify_replaced(successor: u32) {
    if successor != 0 {
        notify(&[NotifyState::MainPid(successor), NotifyState::Watchdog]);
    }
}

fn notify(states: &[NotifyState<'_>]) {
    sd_notify::notify(states)
        .unwrap_or_else(|error| tracing::warn!("cannot notify systemd: {error}"));
}
