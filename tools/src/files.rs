//! Keeps an output from destroying an input.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Whether two paths lead to one file that exists, by whatever links.
pub fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| identity(other) == Some(one))
}
