//! Formats the results as Markdown, and writes them into the performance page.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;

use crate::plot::{self, Bar};
use crate::subject::Rtpengine;

const BEGIN: &str = "<!-- benches/compare writes from here -->\n";
const END: &str = "<!-- to here -->";

pub struct Report {
    setting: String,
    targets: Vec<String>,
    tables: String,
    pub bars: Vec<Bar>,
}

impl Report {
    pub fn new(rounds: usize, length: Duration) -> Self {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let field = |name| {
            cpuinfo.lines().find_map(|line| Some(line.strip_prefix(name)?.split_once(": ")?.1))
        };
        let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let setting = format!(
            "One run on {} of {} CPUs ({}), Linux {}, with rtpengine {}. Medians of {} rounds of {} s.",
            if field("flags").is_some_and(|flags| flags.contains("hypervisor")) {
                "a virtual machine"
            } else {
                "a machine"
            },
            cpuinfo.matches("processor\t").count(),
            field("model name").unwrap_or("model unknown"),
            kernel.trim().split('-').next().unwrap_or_default(),
            Rtpengine::version().split('+').next().unwrap_or_default(),
            rounds,
            length.as_secs(),
        );
        Self { setting, targets: Vec::new(), tables: String::new(), bars: Vec::new() }
    }

    /// Adds a table. The cells of the header and of each row are separated by ` | `.
    pub fn table(&mut self, title: &str, header: &str, rows: impl IntoIterator<Item = String>) {
        self.tables += &table(title, header, rows);
    }

    pub fn target(&mut self, name: impl Into<String>, goal: &str, measured: String, met: bool) {
        self.targets.push(format!(
            "{} | {goal} | {measured} | {}",
            name.into(),
            if met { "yes" } else { "**no**" }
        ));
    }

    pub fn fraction(&mut self, name: impl Into<String>, ratio: f64, denominator: f64) {
        self.target(
            name,
            &format!("at most 1/{denominator}"),
            format!("1/{:.2}", 1.0 / ratio),
            ratio <= 1.0 / denominator,
        );
    }

    pub fn factor(&mut self, name: impl Into<String>, ratio: f64, limit: f64) {
        self.target(name, &format!("within {limit}x"), format!("{ratio:.2}x"), ratio <= limit);
    }

    pub fn under(&mut self, name: &str, value: f64, limit: f64, unit: &str) {
        self.target(
            name,
            &format!("under {limit} {unit}"),
            format!("{value:.2} {unit}"),
            value < limit,
        );
    }

    pub fn markdown(&self) -> String {
        let targets =
            table("Targets", "what | target | measured | met", self.targets.iter().cloned());
        format!("{}\n{targets}{}", self.setting, self.tables)
    }

    /// Replaces the results on a page, and draws the plot beside it.
    pub fn write(&self, page: &Path) -> anyhow::Result<()> {
        let text = std::fs::read_to_string(page)
            .with_context(|| format!("cannot read {}", page.display()))?;
        let parts = text
            .split_once(BEGIN)
            .and_then(|(before, rest)| Some((before, rest.split_once(END)?.1)));
        let (before, after) = parts
            .with_context(|| format!("{} has no place marked for the results", page.display()))?;
        std::fs::write(page, format!("{before}{BEGIN}{}{END}{after}", self.markdown()))?;
        plot::draw(&page.with_extension("svg"), &self.bars)
    }
}

fn table(title: &str, header: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = vec!["---"; header.split(" | ").count()].join(" | ");
    [header.to_owned(), rule].into_iter().chain(rows).fold(
        format!("\n### {title}\n\n"),
        |mut text, row| {
            let _ = writeln!(text, "| {row} |");
            text
        },
    )
}
