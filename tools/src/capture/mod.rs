//! Reads the UDP datagrams in a capture, and writes captures of our own.

mod container;
mod decode;
mod repeats;
mod streams;
mod writer;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};

pub use decode::Udp;
pub use streams::{Stream, streams};
pub use writer::Writer;

/// A datagram, with what the capture knows about it.
pub struct Captured<'a> {
    /// The time of the capture's first packet, since 1970.
    pub origin: Duration,
    /// Its own time, since that packet.
    pub at: Duration,
    pub udp: Udp<'a>,
    /// Whether the capture has shown this very packet before, on another interface or hop.
    pub repeat: bool,
}

/// Calls `visit` with each UDP datagram, in the order of the file. Returns the number of frames.
pub fn read(
    path: &Path,
    mut visit: impl FnMut(Captured<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let (mut frames, mut readable, mut unknown_link) = (0, 0, None);
    let mut origin = None;
    let mut repeats = repeats::Repeats::default();
    let mut visited = Ok(());
    let read = container::read(path, |frame| {
        frames += 1;
        let origin = *origin.get_or_insert(frame.time);
        match decode::frame(frame.link, frame.bytes) {
            Err(decode::UnknownLink) => unknown_link = Some(frame.link),
            Ok(udp) => {
                readable += 1;
                if let Some(udp) = udp {
                    let at = frame.time.saturating_sub(origin);
                    visited =
                        visit(Captured { origin, at, repeat: repeats.has_seen(at, &udp), udp });
                }
            }
        }
        visited.is_ok()
    });
    visited?;
    read.with_context(|| format!("cannot read {}", path.display()))?;
    match unknown_link {
        Some(link) if readable == 0 => {
            bail!("cannot read {}: its link type, {link:?}, is not supported", path.display())
        }
        Some(link) => tracing::warn!(
            "skipped {} frames of unsupported link types such as {link:?}",
            frames - readable
        ),
        None => {}
    }
    Ok(frames)
}
