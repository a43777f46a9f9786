//! How much of the disk the cache uses, counting writes that are under way.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use flame_core::{ErrorCode, Result, format_size};

use flame_wire::lock;

/// Files can come and go behind our back, so a refusal is checked against the disk, this often at most.
const RECOUNT_AFTER: Duration = Duration::from_secs(5);

pub struct Quota {
    root: PathBuf,
    limit: u64,
    usage: Mutex<Usage>,
}

#[derive(Default)]
struct Usage {
    stored: u64,
    reserved: u64,
    counted: Option<Instant>,
}

impl Quota {
    /// Counts what is there in the background, so that a large cache starts at once.
    pub fn new(root: &Path, limit: u64) -> Arc<Self> {
        let quota = Arc::new(Self {
            root: root.into(),
            limit,
            usage: Mutex::default(),
        });
        let counting = quota.clone();
        std::thread::spawn(move || counting.recount());
        quota
    }

    /// Bytes stored, and the limit.
    pub fn usage(&self) -> (u64, u64) {
        (lock(&self.usage).stored, self.limit)
    }

    pub fn release(&self, bytes: u64) {
        let mut usage = lock(&self.usage);
        usage.stored = usage.stored.saturating_sub(bytes);
    }

    fn recount(&self) {
        let before = lock(&self.usage).stored;
        let applications = std::fs::read_dir(&self.root).into_iter().flatten().flatten();
        let found: u64 = applications
            .filter(|it| it.file_name() != crate::layout::PRIVATE)
            .map(|it| size_of_tree(&it.path()))
            .sum();
        let mut usage = lock(&self.usage);
        // What was written meanwhile may be counted twice, which the next count puts right.
        usage.stored = found + usage.stored.saturating_sub(before);
        usage.counted = Some(Instant::now());
    }

    fn reserve(&self, bytes: u64, total: u64) -> Result<()> {
        loop {
            let mut usage = lock(&self.usage);
            if (usage.stored + usage.reserved).saturating_add(bytes) <= self.limit {
                usage.reserved += bytes;
                return Ok(());
            }
            if usage
                .counted
                .is_some_and(|counted| counted.elapsed() < RECOUNT_AFTER)
            {
                return Err(ErrorCode::TooLarge.error(format!(
                    "the object cache is full: it holds {} of its {}, and this value needs {}; delete \
                     objects that are no longer needed, or raise cache.max_disk",
                    format_size(usage.stored),
                    format_size(self.limit),
                    format_size(total)
                )));
            }
            drop(usage);
            self.recount();
        }
    }
}

pub fn size_of_tree(path: &Path) -> u64 {
    match std::fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => std::fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| size_of_tree(&it.path()))
            .sum(),
        found => found.map_or(0, |file| file.len()),
    }
}

/// Room for one write, given back when it is dropped.
pub struct Reservation {
    quota: Arc<Quota>,
    bytes: u64,
}

impl Reservation {
    pub fn new(quota: &Arc<Quota>) -> Self {
        Self {
            quota: quota.clone(),
            bytes: 0,
        }
    }

    pub fn grow_to(&mut self, total: u64) -> Result<()> {
        if total > self.bytes {
            self.quota.reserve(total - self.bytes, total)?;
            self.bytes = total;
        }
        Ok(())
    }

    /// The write is done: a file of `written` bytes replaced one of `replaced`.
    pub fn keep(self, written: u64, replaced: u64) {
        let mut usage = lock(&self.quota.usage);
        usage.stored = (usage.stored + written).saturating_sub(replaced);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        lock(&self.quota.usage).reserved -= self.bytes;
    }
}
