//! `talkburst generate`: writes shell completions and manual pages.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

#[derive(clap::Subcommand)]
pub enum Artifact {
    /// Print a shell's completions
    Completions { shell: Shell },
    /// Write a manual page for each command into a folder
    Man { folder: PathBuf },
}

pub fn run(what: Artifact, mut command: clap::Command) -> anyhow::Result<()> {
    match what {
        Artifact::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "talkburst", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Artifact::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(command, &folder))
            .with_context(|| format!("cannot write into {}", folder.display())),
    }
}
