//! Tells systemd how the node stands. Without it, none of this does anything.

use sd_notify::NotifyState;
use talkburst_control::Remote;

/// Also feeds the watchdog from now on, for as long as every thread of the node answers.
pub fn notify_ready(node: Remote) {
    notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
    // A successor is not the process that the variables were set for.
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

/// Before this process ends, or that would count as the end of the service. 0 is no process.
pub fn notify_replaced(successor: u32) {
    if successor != 0 {
        notify(&[NotifyState::MainPid(successor)]);
    }
}

fn notify(states: &[NotifyState<'_>]) {
    sd_notify::notify(states)
        .unwrap_or_else(|error| tracing::warn!("cannot notify the supervisor: {error}"));
}
