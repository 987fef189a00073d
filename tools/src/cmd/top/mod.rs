//! `talkburst top`: shows a running node's workers, calls and UEs in the terminal.

mod sample;
mod view;

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::ensure;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use ratatui::{DefaultTerminal, Terminal};

use crate::client::{Client, Target};
use sample::{Sample, Sampler};

/// How often the screen is redrawn while no key is pressed.
const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The UE whose call selection is explained [default: the first]
    #[arg(long)]
    ue: Option<String>,
    /// The time between two samples, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(100..))]
    interval: u64,
    /// Print one screen as text, and exit
    #[arg(long)]
    once: bool,
}

struct Screen {
    sample: Sample,
    /// Why the last attempt to take a sample failed.
    sample_error: Option<String>,
    chosen: Option<String>,
    /// The UE id that the user is typing, after pressing `/`.
    typed: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    ensure!(
        args.once || io::stdout().is_terminal(),
        "`top` needs a terminal; `top --once` prints one screen"
    );
    let interval = Duration::from_millis(args.interval);
    let mut sampler = Sampler::new(Client::from(args.target))?;
    std::thread::sleep(if args.once { interval } else { POLL });
    let sample = sampler.take(args.ue.as_deref())?;
    let screen = Screen { sample, sample_error: None, chosen: args.ue, typed: None };
    if args.once {
        return print(&screen);
    }
    let shown = interact(&mut ratatui::try_init()?, screen, sampler, interval);
    ratatui::restore();
    shown
}

fn print(screen: &Screen) -> anyhow::Result<()> {
    const WIDTH: u16 = 120;
    let mut terminal = Terminal::new(ratatui::backend::TestBackend::new(WIDTH, 40))?;
    let frame = terminal.draw(|frame| view::draw(frame, screen))?;
    let mut rows = frame
        .buffer
        .content
        .chunks(WIDTH.into())
        .map(|row| String::from_iter(row.iter().map(|cell| cell.symbol())));
    Ok(rows.try_for_each(|row| writeln!(io::stdout(), "{}", row.trim_end()))?)
}

/// Runs the screen until the user quits. Another thread takes the samples, so that the keys still
/// work if the node hangs.
fn interact(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    mut sampler: Sampler,
    interval: Duration,
) -> anyhow::Result<()> {
    let ((choose, choices), (publish, samples)) = (mpsc::channel(), mpsc::channel());
    let mut chosen = screen.chosen.clone();
    std::thread::spawn(move || {
        loop {
            chosen = choices
                .recv_timeout(interval)
                .into_iter()
                .chain(choices.try_iter())
                .last()
                .unwrap_or(chosen);
            if publish.send(sampler.take(chosen.as_deref())).is_err() {
                return;
            }
        }
    });
    loop {
        terminal.draw(|frame| view::draw(frame, &screen))?;
        if event::poll(POLL)?
            && let Event::Key(key @ KeyEvent { kind: KeyEventKind::Press, .. }) = event::read()?
        {
            let before = screen.chosen.clone();
            if !screen.press(key) {
                return Ok(());
            } else if screen.chosen != before {
                choose.send(screen.chosen.clone())?;
            }
        }
        match samples.try_iter().last() {
            Some(Ok(sample)) => (screen.sample, screen.sample_error) = (sample, None),
            Some(Err(error)) => screen.sample_error = Some(format!("{error:#}")),
            None => {}
        }
    }
}

impl Screen {
    /// Handles a key. Returns false if the user quits.
    fn press(&mut self, key: KeyEvent) -> bool {
        match (&mut self.typed, key.code) {
            (_, KeyCode::Char('c')) if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return false;
            }
            (Some(_), KeyCode::Enter) => {
                self.chosen = self.typed.take().filter(|typed| !typed.is_empty())
            }
            (Some(_), KeyCode::Esc) => self.typed = None,
            (Some(typed), KeyCode::Backspace) => _ = typed.pop(),
            (Some(typed), KeyCode::Char(character)) => typed.push(character),
            (None, KeyCode::Char('q') | KeyCode::Esc) => return false,
            (None, KeyCode::Char('/')) => self.typed = Some(String::new()),
            (None, KeyCode::Down | KeyCode::Char('j')) => self.step(1),
            (None, KeyCode::Up | KeyCode::Char('k')) => self.step(-1),
            _ => {}
        }
        true
    }

    /// Returns the chosen UE's index in the list.
    fn position(&self) -> Option<usize> {
        self.chosen
            .as_ref()
            .map_or(Some(0), |chosen| self.sample.ues.iter().position(|ue| ue["ue"] == **chosen))
    }

    fn step(&mut self, by: isize) {
        let next = self.position().map_or(0, |position| position.saturating_add_signed(by));
        if let Some(id) = self.sample.ues.get(next).and_then(|ue| ue["ue"].as_str()) {
            self.chosen = Some(id.to_owned());
        }
    }
}
