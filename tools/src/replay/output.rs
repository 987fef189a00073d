//! The output capture. A replay that fails leaves whatever was at its path untouched.

use std::fs::{File, Permissions};
use std::io::BufWriter;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use talkburst_control::Emitted;
use tempfile::TempPath;

use super::Args;
use crate::capture::Writer;
use crate::files::is_same_file;

pub struct Output {
    path: PathBuf,
    /// Where it is written until it is whole. Pipes, devices and links are written directly.
    draft: Option<TempPath>,
    writer: Writer<BufWriter<File>>,
}

impl Output {
    pub fn create(path: &Path, args: &Args) -> anyhow::Result<Self> {
        for input in [Some(&args.capture), args.scenario.as_ref(), args.config.as_ref()]
            .into_iter()
            .flatten()
        {
            ensure!(
                !is_same_file(path, input),
                "--out would overwrite the input {}",
                input.display()
            );
        }
        let (file, draft) = if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
            (File::create(path).with_context(|| cannot_write(path))?, None)
        } else {
            let folder = path.parent().unwrap_or(path);
            let draft = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(folder);
            let (file, draft) = draft.with_context(|| cannot_write(path))?.into_parts();
            (file, Some(draft))
        };
        Ok(Self { path: path.to_owned(), draft, writer: Writer::new(BufWriter::new(file))? })
    }

    pub fn write(&mut self, time: Duration, sent: &Emitted) -> anyhow::Result<()> {
        self.writer
            .write(time, sent.from, sent.to, &sent.bytes)
            .with_context(|| cannot_write(&self.path))
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.writer.flush().with_context(|| cannot_write(&self.path))?;
        self.draft
            .map_or(Ok(()), |draft| draft.persist(&self.path))
            .with_context(|| cannot_write(&self.path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
