//! The objects that are ready to serve. Every one is also on disk, so eviction loses nothing.

use std::sync::Arc;

use flame_cache_client::ObjectKey;
use hashlink::LinkedHashMap;

use crate::file::Part;

/// What a part costs beyond its data, so that many tiny objects are bounded too.
const OVERHEAD: u64 = 256;

/// The base, then its patches, with consecutive versions.
pub type Parts = Vec<Arc<Part>>;

pub struct Memory {
    /// The least recently used first.
    objects: LinkedHashMap<ObjectKey, Parts>,
    bytes: u64,
    max_bytes: u64,
    max_objects: usize,
}

fn weight(parts: &[Arc<Part>]) -> u64 {
    parts.iter().map(|part| part.data.len() as u64 + OVERHEAD).sum()
}

/// What a client that has version `known_version` lacks. It costs the parts returned, not those it has.
pub fn changes(parts: &[Arc<Part>], known_version: u64) -> Parts {
    let have = parts
        .first()
        .and_then(|base| known_version.checked_sub(base.version))
        .filter(|patches| *patches < parts.len() as u64);
    parts[have.map_or(0, |patches| patches as usize + 1)..].to_vec()
}

impl Memory {
    pub fn new(max_bytes: u64, max_objects: usize) -> Self {
        Self {
            objects: LinkedHashMap::new(),
            bytes: 0,
            max_bytes,
            max_objects,
        }
    }

    /// Bytes in use, and the limit.
    pub fn usage(&self) -> (u64, u64) {
        (self.bytes, self.max_bytes)
    }

    pub fn get(&mut self, key: &ObjectKey) -> Option<&Parts> {
        self.objects.to_back(key).map(|parts| &*parts)
    }

    pub fn insert(&mut self, key: &ObjectKey, parts: Parts) {
        self.remove(key);
        self.bytes += weight(&parts);
        self.objects.insert(key.clone(), parts);
        self.evict();
    }

    /// If the object has been evicted meanwhile, the next read finds the patch on disk.
    pub fn add_patch(&mut self, key: &ObjectKey, patch: Arc<Part>) {
        if let Some(parts) = self.objects.to_back(key) {
            self.bytes += weight(std::slice::from_ref(&patch));
            parts.push(patch);
            self.evict();
        }
    }

    pub fn remove(&mut self, key: &ObjectKey) {
        self.bytes -= self.objects.remove(key).map_or(0, |parts| weight(&parts));
    }

    /// The latest object always stays, or one that is over the limit would be read again for every call.
    fn evict(&mut self) {
        while self.objects.len() > 1 && (self.bytes > self.max_bytes || self.objects.len() > self.max_objects)
        {
            self.bytes -= self.objects.pop_front().map_or(0, |(_, parts)| weight(&parts));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(versions: std::ops::RangeInclusive<u64>) -> Parts {
        let part = |version| Part {
            label: None,
            version,
            is_patch: false,
            is_table: false,
            data: vec![0; 744].into(),
            location: Default::default(),
        };
        versions.map(part).map(Arc::new).collect()
    }

    #[test]
    fn a_reader_gets_only_what_it_lacks() {
        let versions = |known_version| {
            changes(&parts(3..=5), known_version)
                .iter()
                .map(|part| part.version)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            [0, 2, 3, 4, 5, 6].map(versions),
            [
                vec![3, 4, 5],
                vec![3, 4, 5],
                vec![4, 5],
                vec![5],
                vec![],
                vec![3, 4, 5]
            ]
        );
    }

    #[test]
    fn only_as_many_of_the_least_recently_used_leave_as_must() {
        let [a, b, c, d] = ["a", "b", "c", "d"].map(|id| ObjectKey::parse(&format!("x/y/{id}")).unwrap());
        let mut memory = Memory::new(3000, usize::MAX);
        for key in [&a, &b, &c] {
            memory.insert(key, parts(1..=1));
        }
        memory.get(&a);
        memory.insert(&d, parts(1..=1));
        assert_eq!(
            [&a, &b, &c, &d].map(|key| memory.get(key).is_some()),
            [true, false, true, true]
        );
    }
}
