//! The store on disk: one redb file in a folder that only its owner can read.

mod deferred_file;

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::core::persist::{CHUNK, FORMAT, LoadedRow, Row, Store};
use deferred_file::DeferredFile;

const FILE: &str = "state.redb";
const META: TableDefinition<&str, u32> = TableDefinition::new("meta");
const ROWS: TableDefinition<&str, &str> = TableDefinition::new("rows");
/// The size of redb's cache. The node has all rows in memory anyway, so this only holds the tree's
/// upper levels.
const CACHE: usize = 16 << 20;
/// The least time between attempts to reopen after a failure. Reopening reads the whole file, so it
/// must not happen for every command.
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);

/// How many chunks of rows may wait for the control thread.
const READ_AHEAD: usize = 16;

type StoreError = Box<dyn std::error::Error>;

pub struct Disk {
    path: PathBuf,
    /// The database, or the time and cause of the error that has made it unusable until it is
    /// reopened.
    database: Result<Database, (Instant, String)>,
    _lock: File,
}

impl Disk {
    /// Opens or makes the store in a folder, and gives all its rows to `adopt`. If this or `adopt`
    /// refuses the store, nothing is written to it. Another thread reads and parses the rows meanwhile,
    /// and begins by calling `prepare_reader`.
    pub fn load(
        folder: &Path,
        prepare_reader: impl FnOnce() + Send,
        adopt: impl FnMut(Vec<LoadedRow>) -> Result<(), String>,
    ) -> Result<Self, String> {
        let (path, lock) = (folder.join(FILE), lock(folder)?);
        if !path.try_exists().unwrap_or(true) {
            create(folder, &path)
                .map_err(|error| format!("cannot make {}: {error}", path.display()))?;
        }
        let load = || -> Result<_, StoreError> {
            let (database, file) = open(&path, true)?;
            std::thread::scope(|scope| -> Result<(), StoreError> {
                let (chunks, read) = mpsc::sync_channel(READ_AHEAD);
                let reader = scope.spawn(|| {
                    prepare_reader();
                    read_rows(&database, chunks).map_err(|error| error.to_string())
                });
                let adopted = read.into_iter().try_for_each(adopt);
                let read = reader.join().map_err(|_| "it is damaged")?;
                Ok(adopted.and(read)?)
            })?;
            // If the disk is full, the node still starts, and the first write reports the error.
            Ok(file
                .apply_deferred()
                .map(|()| database)
                .map_err(|error| (Instant::now(), cannot_write(&path, &error))))
        };
        let database = load().map_err(|cause| {
            format!("cannot use {}: {cause}; the file is left as it is", path.display())
        })?;
        Ok(Self { path, database, _lock: lock })
    }

    /// Opens a store whose rows the node has already.
    pub fn reopen(folder: &Path) -> Result<Self, String> {
        let (path, lock) = (folder.join(FILE), lock(folder)?);
        let database =
            open_again(&path).map_err(|cause| format!("cannot use {}: {cause}", path.display()))?;
        Ok(Self { path, database: Ok(database), _lock: lock })
    }

    fn try_write(&mut self, rows: &[Row]) -> Result<(), StoreError> {
        let database = match &self.database {
            Ok(database) => database,
            Err(_) => {
                self.database = Ok(open_again(&self.path)?);
                return self.try_write(rows);
            }
        };
        let mut writing = database.begin_write()?;
        // Otherwise damage to the latest commit would look like a torn write, and be rolled back.
        writing.set_two_phase_commit(true);
        let mut table = writing.open_table(ROWS)?;
        for Row(key, value) in rows {
            match value {
                Some(value) => table.insert(key.to_string().as_str(), value.get())?,
                None => table.remove(key.to_string().as_str())?,
            };
        }
        drop(table);
        Ok(writing.commit()?)
    }
}

impl Store for Disk {
    fn write(&mut self, rows: &[Row]) -> Result<(), String> {
        match &self.database {
            Err((at, cause)) if at.elapsed() < REOPEN_INTERVAL => Err(cause.clone()),
            _ => self.try_write(rows).map_err(|error| {
                let cause = cannot_write(&self.path, &*error);
                self.database = Err((Instant::now(), cause.clone()));
                cause
            }),
        }
    }
}

fn read_rows(database: &Database, chunks: SyncSender<Vec<LoadedRow>>) -> Result<(), StoreError> {
    let mut rows = Vec::with_capacity(CHUNK);
    for entry in database.begin_read()?.open_table(ROWS)?.iter()? {
        let (key, value) = entry?;
        rows.push(LoadedRow::parse(key.value(), value.value())?);
        if rows.len() == CHUNK {
            chunks.send(std::mem::replace(&mut rows, Vec::with_capacity(CHUNK)))?;
        }
    }
    Ok(chunks.send(rows)?)
}

/// Makes the folder if need be, and keeps other nodes out of it.
fn lock(folder: &Path) -> Result<File, String> {
    let folder_error = |error| format!("cannot use the state folder {}: {error}", folder.display());
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(folder_error)?;
    let file = private().create(true).open(folder.join("lock")).map_err(folder_error)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(format!(
            "another node has the state folder {}; `--takeover` replaces it",
            folder.display()
        )),
        Err(TryLockError::Error(error)) => Err(folder_error(error)),
    }
}

/// Makes a new store under a temporary name, and renames it once it is complete. An empty file
/// under the final name is therefore a damaged store.
fn create(folder: &Path, path: &Path) -> Result<(), StoreError> {
    let draft = path.with_extension("new");
    let file = DeferredFile::new(private().create(true).truncate(true).open(&draft)?);
    file.apply_deferred()?;
    let database = Database::builder().create_with_backend(file)?;
    let writing = database.begin_write()?;
    writing.open_table(META)?.insert("format", FORMAT)?;
    writing.open_table(ROWS)?;
    writing.commit()?;
    database.close()?;
    std::fs::rename(draft, path)?;
    let parent = folder.canonicalize()?.parent().map(File::open).and_then(Result::ok);
    Ok([File::open(folder)?].iter().chain(&parent).try_for_each(File::sync_all)?)
}

fn open(path: &Path, check: bool) -> Result<(Database, DeferredFile), StoreError> {
    let file = private().open(path)?;
    if file.metadata()?.len() == 0 {
        return Err("it is empty, and so damaged".into());
    }
    // The file holds keys, and may have been copied here with wider permissions.
    file.set_permissions(Permissions::from_mode(0o600))?;
    let file = DeferredFile::new(file);
    let opened = std::panic::catch_unwind(|| {
        Database::builder()
            .set_cache_size(CACHE)
            .set_check_integrity_on_open(check)
            .create_with_backend(file.clone())
    });
    let database = opened
        .map_err(|_| "it is damaged")?
        .map_err(|error| format!("it is damaged, or no store: {error}"))?;
    let format = database
        .begin_read()?
        .open_table(META)
        .ok()
        .and_then(|meta| Some(meta.get("format").ok()??.value()));
    match format {
        Some(FORMAT) => Ok((database, file)),
        Some(other) => {
            Err(format!("it has format {other}, from a newer version, and this one reads {FORMAT}")
                .into())
        }
        None => Err("it is not a Talkburst store".into()),
    }
}

fn open_again(path: &Path) -> Result<Database, StoreError> {
    let (database, file) = open(path, false)?;
    Ok(file.apply_deferred().map(|()| database)?)
}

fn cannot_write(path: &Path, error: &dyn std::error::Error) -> String {
    format!("cannot write to {}: {error}", path.display())
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}
