//! Writes the log to standard error, as text or JSON, and limits how often each message appears.

use std::collections::HashMap;
use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

const WINDOW: Duration = Duration::from_secs(1);
/// The most lines that one logging statement may write in one [`WINDOW`].
const MAX_PER_WINDOW: u64 = 10;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    /// One JSON object on each line
    Json,
}

/// For each logging statement, when its current window began and how often it has run since.
#[derive(Default)]
struct RateLimit(Mutex<HashMap<Identifier, (Instant, u64)>>);

pub fn start(format: Format) {
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(LevelFilter::INFO)
        .with(lines)
        .with(RateLimit::default())
        .init();
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (now, message) = (Instant::now(), event.metadata());
        let mut windows = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (began, count) = windows.entry(message.callsite()).or_insert((now, 0));
        if now - *began >= WINDOW {
            (*began, *count) = (now, 0);
        }
        *count += 1;
        let count = *count;
        drop(windows);
        if count == MAX_PER_WINDOW + 1 && message.module_path() != Some(module_path!()) {
            // `tracing` cannot log an event while it handles another, so a new thread logs this
            // one.
            std::thread::spawn(|| {
                tracing::warn!("more lines like the last are left out for a second")
            });
        }
        count <= MAX_PER_WINDOW
    }
}
