//! Writes output files safely: an output never overwrites an input, and a command that fails leaves
//! an existing file as it was.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tempfile::TempPath;

/// An output that is written to a temporary file, which [`Self::finish`] renames to its path.
/// Pipes, devices and symbolic links are written directly.
pub struct OutputFile {
    path: PathBuf,
    temporary: Option<TempPath>,
    file: BufWriter<File>,
}

/// Whether two paths name the same existing file, including through hard or symbolic links.
pub fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| identity(other) == Some(one))
}

impl OutputFile {
    /// Fails if `path` is one of the `inputs`. The path `-` means standard output.
    pub fn create(
        path: &Path,
        inputs: impl IntoIterator<Item = impl AsRef<Path>>,
    ) -> anyhow::Result<Self> {
        for input in inputs {
            ensure!(
                !is_same_file(path, input.as_ref()),
                "{} would overwrite the input",
                path.display()
            );
        }
        let opened = if path == "-" {
            io::stdout().as_fd().try_clone_to_owned().map(|out| (out.into(), None))
        } else if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
            File::create(path).map(|file| (file, None))
        } else {
            let created = tempfile::Builder::new()
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(path.parent().unwrap_or(path));
            created
                .map(|created| created.into_parts())
                .map(|(file, temporary)| (file, Some(temporary)))
        };
        let (file, temporary) =
            opened.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.to_owned(), temporary, file: BufWriter::new(file) })
    }

    /// Writes the whole content with `write`, and finishes the file.
    pub fn write_and_finish(
        mut self,
        write: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        write(&mut self)?;
        self.finish()
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.flush()?;
        let named = self.temporary.map_or(Ok(()), |temporary| temporary.persist(&self.path));
        named.with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn with_path(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| self.with_path(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| self.with_path(error))
    }
}
