//! Objects on disk: `<root>/app/session/<id>.arrow`, with patches in `<id>.deltas/<n>.arrow`.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use flame_cache_client::{KeyPath, ObjectKey};
use flame_config::home::{create_private, file_error};
use flame_config::{CacheConfig, Storage};
use flame_core::{Error, ErrorCode, Result};

use flame_wire::native::CacheUsage;

use crate::deleted::Deleted;
use crate::file::{self, Draft, Found, Part, patch_directory};
use crate::flusher::Flusher;
use crate::layout::{PRIVATE, VALUE_OFFSET};
use crate::memory::{self, Memory, Parts};
use crate::quota::{Quota, size_of_tree};
use crate::recycled::Recycled;
use crate::tables;
use flame_wire::lock;

const LOCK_STRIPES: usize = 256;

pub struct Store {
    root: PathBuf,
    drafts: PathBuf,
    recycled: Recycled,
    memory: Mutex<Memory>,
    deleted: Mutex<Deleted>,
    quota: Arc<Quota>,
    /// `None` with `storage: none`, where files are only somewhere to spill to.
    flusher: Option<Arc<Flusher>>,
    sync_always: bool,
    /// Whatever touches a key's files holds that key's stripe.
    stripes: Vec<Mutex<()>>,
    hasher: RandomState,
    _lock: File,
}

/// What a write needs to know of the object that is there.
struct Latest {
    base: Arc<Part>,
    patches: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Write {
    /// Refused if the object exists.
    Create,
    Replace,
    Patch,
}

fn not_found(key: &ObjectKey) -> Error {
    ErrorCode::NotFound.error(format!("object <{key}> not found"))
}

/// The key that a put to this path uses.
pub fn key_for_put(path: &str) -> Result<ObjectKey> {
    match KeyPath::parse(path)? {
        KeyPath::Object(key) => Ok(key),
        KeyPath::Session(prefix) => ObjectKey::parse(&format!("{prefix}/{}", uuid::Uuid::new_v4())),
        KeyPath::Application(_) => {
            Err(ErrorCode::InvalidArgument.error(format!("Wildcard <{path}> cannot be written to")))
        }
    }
}

impl Store {
    pub fn open(config: &CacheConfig, home: &Path) -> Result<Arc<Self>> {
        let root = match &config.storage {
            Storage::Path(root) => root.clone(),
            Storage::None => home.join(format!(
                "work/cache-{}",
                config.endpoint.as_ref().map_or(0, |address| address.port)
            )),
        };
        let private = root.join(PRIVATE);
        let is_durable = config.storage != Storage::None;
        create_private(&private)?;
        let directory_lock = File::open(&private).map_err(file_error("open", &private))?;
        if directory_lock.try_lock().is_err() {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "another cache is using {}; give each its own cache.storage",
                root.display()
            )));
        }
        let drafts = private.join("drafts");
        let leftovers = entries(&root)
            .filter(|path| !is_durable && *path != private)
            .chain([drafts.clone()]);
        for path in leftovers {
            let _ = fs::remove_dir_all(path);
        }
        create_private(&drafts)?;
        Ok(Arc::new(Self {
            recycled: Recycled::new(&drafts),
            drafts,
            memory: Mutex::new(Memory::new(config.max_memory, config.max_objects)),
            deleted: Mutex::new(Deleted::open(&private)?),
            quota: Quota::new(&root, config.max_disk),
            flusher: is_durable.then(|| Flusher::start(&root)),
            sync_always: is_durable && config.sync_always,
            stripes: std::iter::repeat_with(Mutex::default)
                .take(LOCK_STRIPES)
                .collect(),
            hasher: RandomState::new(),
            root,
            _lock: directory_lock,
        }))
    }

    pub fn flush(&self) {
        if let Some(flusher) = &self.flusher {
            flusher.flush();
        }
    }

    pub fn draft(&self) -> Result<Draft> {
        let file = tempfile::Builder::new().rand_bytes(24).tempfile_in(&self.drafts);
        Ok(Draft::new(
            file.map_err(file_error("create a file in", &self.drafts))?,
            &self.quota,
        ))
    }

    /// For a value whose size is known.
    pub fn draft_for(&self, size: u64) -> Result<Draft> {
        let recycled = self
            .recycled
            .take(size)
            .filter(|file| file.as_file().set_len(VALUE_OFFSET + size).is_ok());
        let mut draft = recycled.map_or_else(|| self.draft(), |file| Ok(Draft::new(file, &self.quota)))?;
        draft.expect(size).map(|()| draft)
    }

    pub fn draft_of(&self, value: &[u8]) -> Result<Draft> {
        let mut draft = self.draft()?;
        draft.append(value).map(|()| draft)
    }

    /// Returns the object's new version.
    pub fn write(&self, key: &ObjectKey, how: Write, draft: Draft) -> Result<u64> {
        if how == Write::Patch {
            self.patch(key, draft)
        } else {
            self.put(key, draft, how == Write::Replace)
        }
    }

    pub fn usage(&self) -> CacheUsage {
        let (disk_bytes, disk_limit) = self.quota.usage();
        let (memory_bytes, memory_limit) = lock(&self.memory).usage();
        CacheUsage {
            disk_bytes,
            disk_limit,
            memory_bytes,
            memory_limit,
        }
    }

    fn put(&self, key: &ObjectKey, draft: Draft, replaces: bool) -> Result<u64> {
        let _locked = self.lock_key(key);
        let path = self.path(key);
        let last = match self.latest(key) {
            Ok(_) if !replaces => {
                return Err(ErrorCode::AlreadyExists.error(format!("object <{key}> already exists")));
            }
            Ok(latest) => latest.base.version + latest.patches,
            // Its version is lost with it, so the next must be one that no client can hold.
            Err(error) if error.code == ErrorCode::NotFound && path.exists() => flame_wire::now(),
            Err(error) if error.code == ErrorCode::NotFound => lock(&self.deleted).last_version(key.as_str()),
            Err(error) => return Err(error),
        };
        self.recycle(&path);
        let base = self.publish(draft, &path, last + 1, false)?;
        // If we die before this, the old patches are known by their versions, which are below the base's.
        self.remove(&patch_directory(&path));
        lock(&self.memory).insert(key, vec![base]);
        self.make_durable(&path).map(|()| last + 1)
    }

    fn patch(&self, key: &ObjectKey, draft: Draft) -> Result<u64> {
        if draft.is_table() {
            return Err(ErrorCode::InvalidArgument.error("Invalid patch: it must have the opaque schema"));
        }
        let _locked = self.lock_key(key);
        let path = self.path(key);
        let Latest { base, patches } = self.latest(key)?;
        if base.is_table {
            let opaque = self.publish(
                self.draft_of(&tables::as_opaque(&base.data)?)?,
                &path,
                base.version,
                false,
            )?;
            lock(&self.memory).insert(key, vec![opaque]);
            self.make_durable(&path)?;
        }
        let version = base.version + patches + 1;
        let path = patch_directory(&path).join(format!("{patches}.arrow"));
        let patch = self.publish(draft, &path, version, true)?;
        lock(&self.memory).add_patch(key, patch);
        self.make_durable(&path).map(|()| version)
    }

    pub fn changes_in_memory(&self, key: &ObjectKey, known_version: u64) -> Option<Parts> {
        lock(&self.memory)
            .get(key)
            .map(|parts| memory::changes(parts, known_version))
    }

    pub fn changes(&self, key: &ObjectKey, known_version: u64) -> Result<Parts> {
        let _locked = self.lock_key(key);
        self.changes_in_memory(key, known_version)
            .map_or_else(|| Ok(memory::changes(&self.load(key)?, known_version)), Ok)
    }

    /// Keeps the objects that were written within `min_age`.
    pub fn delete(&self, path: &KeyPath, min_age: Duration) -> Result<()> {
        let keys = match path {
            KeyPath::Session(prefix) | KeyPath::Application(prefix) if !self.root.join(prefix).exists() => {
                return Ok(());
            }
            KeyPath::Object(key) => vec![key.clone()],
            KeyPath::Session(prefix) | KeyPath::Application(prefix) => {
                self.keys_under(&self.root.join(prefix))
            }
        };
        for key in keys {
            let _locked = self.lock_key(&key);
            let path = self.path(&key);
            if fs::metadata(&path)
                .and_then(|file| file.modified())
                .is_ok_and(|at| at.elapsed().unwrap_or_default() < min_age)
            {
                continue;
            }
            // Only reading another program's file tells its version.
            if file::peek(&path).is_some_and(|(version, _)| version == 0) {
                let _ = self.latest(&key);
            }
            if let Some((version, _)) = summary(&path) {
                // A full disk must not stop a delete, which is the cure for it.
                if let Err(error) = lock(&self.deleted).add(key.to_string(), version) {
                    tracing::warn!("cannot note the deletion of <{key}>: {error}");
                }
            }
            self.recycle(&path);
            self.remove(&path);
            self.remove(&patch_directory(&path));
            lock(&self.memory).remove(&key);
            if path.exists() {
                return Err(ErrorCode::Internal.error(format!("cannot delete {}", path.display())));
            }
        }
        let (KeyPath::Session(prefix) | KeyPath::Application(prefix)) = path else {
            return self.make_deletion_durable(path);
        };
        // With every stripe locked, no write is between making its directory and using it.
        let _all: Vec<_> = self.stripes.iter().map(lock).collect();
        let directory = self.root.join(prefix);
        for empty in entries(&directory).chain(
            directory
                .ancestors()
                .take(prefix.split('/').count())
                .map(Path::to_owned),
        ) {
            let _ = fs::remove_dir(empty);
        }
        self.make_deletion_durable(path)
    }

    /// Every readable object, with its size and its patches'.
    pub fn list(&self) -> Vec<(ObjectKey, u64)> {
        let describe = |key: ObjectKey| summary(&self.path(&key)).map(|(_, size)| (key, size));
        self.keys_under(&self.root)
            .into_iter()
            .filter_map(describe)
            .collect()
    }

    fn path(&self, key: &ObjectKey) -> PathBuf {
        self.root.join(format!("{key}.arrow"))
    }

    fn lock_key(&self, key: &ObjectKey) -> MutexGuard<'_, ()> {
        lock(&self.stripes[self.hasher.hash_one(key) as usize % LOCK_STRIPES])
    }

    fn keys_under(&self, directory: &Path) -> Vec<ObjectKey> {
        let depth = directory
            .strip_prefix(&self.root)
            .map_or(0, |relative| relative.components().count());
        let files = (depth..3).fold(vec![directory.to_owned()], |level, _| {
            level.iter().flat_map(|it| entries(it)).collect()
        });
        let key = |file: &PathBuf| {
            ObjectKey::parse(
                file.strip_prefix(&self.root)
                    .ok()?
                    .to_str()?
                    .strip_suffix(".arrow")?,
            )
            .ok()
        };
        files.iter().filter_map(key).collect()
    }

    fn latest(&self, key: &ObjectKey) -> Result<Latest> {
        let latest = |parts: &Parts| Latest {
            base: parts[0].clone(),
            patches: parts.len() as u64 - 1,
        };
        let in_memory = lock(&self.memory).get(key).map(latest);
        in_memory.map_or_else(|| self.load(key).map(|parts| latest(&parts)), Ok)
    }

    /// Reads an object from disk into memory. Its patches end at the first that is not the next.
    fn load(&self, key: &ObjectKey) -> Result<Parts> {
        let path = self.path(key);
        let mut parts = match self.read(&path, None)? {
            Some(base) => vec![base],
            None if path.exists() => {
                return Err(
                    ErrorCode::NotFound.error(format!("object <{key}> not found: its file is damaged"))
                );
            }
            None => return Err(not_found(key)),
        };
        let patch_path = |number: usize| patch_directory(&path).join(format!("{number}.arrow"));
        loop {
            let expected = parts[0].version + parts.len() as u64;
            let found = self.read(&patch_path(parts.len() - 1), Some(expected))?;
            let Some(patch) = found.filter(|patch| patch.version == expected) else {
                break;
            };
            parts.push(patch);
        }
        // What follows a damaged or stale patch must not come back when its position is filled again.
        let number = |file: &Path| file.file_stem()?.to_str()?.parse::<usize>().ok();
        for stray in entries(&patch_directory(&path))
            .filter(|file| number(file).is_some_and(|number| number + 1 >= parts.len()))
        {
            let _ = fs::rename(&stray, stray.with_extension("arrow.skipped"));
        }
        lock(&self.memory).insert(key, parts.clone());
        Ok(parts)
    }

    /// Reads a base, or the patch that should have version `patch`. Another program's file is rewritten as
    /// ours.
    fn read(&self, path: &Path, patch: Option<u64>) -> Result<Option<Arc<Part>>> {
        let (stored, (schema, batches)) = match file::read(path, patch.is_some())? {
            Found::Nothing => return Ok(None),
            Found::Ours(part) => return Ok(Some(Arc::new(part))),
            Found::Foreign(version, table) => (version, table),
            Found::Damaged(why) => {
                tracing::error!("skipping {}, which is damaged: {why}", path.display());
                return Ok(None);
            }
        };
        let mut draft = self.draft()?;
        if tables::is_table(&schema) {
            draft.set_table((schema, batches))?;
        } else {
            for batch in &batches {
                for cell in tables::opaque_cells(batch)? {
                    draft.append(cell)?;
                }
            }
        }
        let version = if stored == 0 { patch.unwrap_or(1) } else { stored };
        // It replaces the only copy, so it is flushed first whatever the setting.
        Ok(Some(Arc::new(draft.publish(
            path,
            version,
            patch.is_some(),
            self.flusher.is_some(),
        )?)))
    }

    fn publish(&self, draft: Draft, path: &Path, version: u64, is_patch: bool) -> Result<Arc<Part>> {
        draft
            .publish(path, version, is_patch, self.sync_always)
            .map(Arc::new)
    }

    /// Not where every put is flushed: after a power cut, the old name could come back with the new bytes.
    fn recycle(&self, path: &Path) {
        if !self.sync_always {
            self.recycled.keep(path);
        }
    }

    fn make_durable(&self, path: &Path) -> Result<()> {
        match &self.flusher {
            Some(flusher) if self.sync_always => return flusher.now(path).map_err(file_error("flush", path)),
            Some(flusher) => flusher.later(path),
            None => {}
        }
        Ok(())
    }

    fn make_deletion_durable(&self, path: &KeyPath) -> Result<()> {
        let log = lock(&self.deleted).path.clone();
        self.make_durable(&log)?;
        self.make_durable(&match path {
            KeyPath::Object(key) => self.path(key),
            KeyPath::Session(prefix) | KeyPath::Application(prefix) => self.root.join(prefix),
        })
    }

    fn remove(&self, path: &Path) {
        let size = size_of_tree(path);
        if fs::remove_file(path)
            .or_else(|_| fs::remove_dir_all(path))
            .is_ok()
        {
            self.quota.release(size);
        }
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}

/// An object's version and size, from its files' footers alone.
fn summary(base: &Path) -> Option<(u64, u64)> {
    let (version, size) = file::peek(base)?;
    let patches =
        (0..).map_while(|number| file::peek(&patch_directory(base).join(format!("{number}.arrow"))));
    Some(
        patches.fold((version.max(1), size), |(version, size), (_, more)| {
            (version + 1, size + more)
        }),
    )
}
