//! Opens a capture file or standard input, and shows progress while it is read.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A smaller file is read so quickly that nobody would see a progress bar.
const PROGRESS_BAR_MIN_BYTES: u64 = 32 << 20;

pub struct Input {
    pub name: String,
    file: File,
}

impl Input {
    /// Opens a capture. The path `-` means standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let (name, file) = match path == "-" {
            true => (
                "standard input".to_owned(),
                io::stdin().as_fd().try_clone_to_owned().map(File::from),
            ),
            false => (path.display().to_string(), File::open(path)),
        };
        Ok(Self { file: file.with_context(|| format!("cannot read {name}"))?, name })
    }

    /// Copies a pipe to a temporary file, so that it can be read more than once.
    pub fn rereadable(mut self) -> anyhow::Result<Self> {
        if self.length().is_none() {
            let mut copy = tempfile::tempfile().context("cannot make a temporary file")?;
            io::copy(&mut self.file, &mut copy)
                .with_context(|| format!("cannot read {}", self.name))?;
            self.file = copy;
        }
        Ok(self)
    }

    /// Returns a reader from the start of the capture. It shows a progress bar on a terminal.
    pub(super) fn bytes(&self) -> io::Result<Box<dyn Read>> {
        let mut file = self.file.try_clone()?;
        let Some(length) = self.length() else { return Ok(Box::new(file)) };
        file.rewind()?;
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}")
            .expect("the template is sound");
        let bar = if length < PROGRESS_BAR_MIN_BYTES {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(length)
        };
        Ok(Box::new(
            bar.with_style(style)
                .with_message(self.name.clone())
                .with_finish(ProgressFinish::AndClear)
                .wrap_read(file),
        ))
    }

    fn length(&self) -> Option<u64> {
        self.file
            .metadata()
            .ok()
            .filter(|metadata| metadata.is_file())
            .map(|metadata| metadata.len())
    }
}
