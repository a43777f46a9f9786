//! The worker's own directories, and the paths in them that belong to one instance alone.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use flame_config::home::{create_private, variable};

use crate::files::{LockedDirectory, remove_tree};
use crate::isolation::inside;

/// A socket's path holds 107 bytes, and an instance's socket takes 42 of them.
const MAX_SOCKET_DIRECTORY: usize = 65;

/// Programs make sockets under `TMPDIR`, such as Chromium's of 46 bytes. This leaves them about 60.
const MAX_SCRATCH_PARENT: usize = 40;

pub(super) struct Directories {
    pub work: LockedDirectory,
    pub sockets: PathBuf,
    /// For sockets and temporary directories, where the path of `work` is too long.
    short: Option<LockedDirectory>,
    scratch_count: AtomicU64,
}

#[derive(Clone)]
pub(super) struct InstancePaths {
    pub directory: PathBuf,
    pub scratch: PathBuf,
    pub native_socket: PathBuf,
    pub grpc_socket: PathBuf,
}

/// An instance's paths on the worker's own disk, if it has any. Dropping it removes them in the background.
pub(crate) struct Cleanup(pub(super) Option<InstancePaths>);

impl Directories {
    pub fn new(home: &Path) -> Result<Self> {
        let work = LockedDirectory::within(&home.join("work"), "worker-")?;
        let length = work.path().as_os_str().len();
        // Where /tmp cannot be written, as in some containers, a long path is better than none.
        let short = if length <= MAX_SCRATCH_PARENT {
            None
        } else {
            LockedDirectory::within("/tmp".as_ref(), "flame-tmp-").ok()
        };
        let sockets = match variable("FLAME_SOCKET_DIR") {
            Some(directory) => {
                create_private(directory.as_ref())?;
                std::path::absolute(directory)?
            }
            None if length <= MAX_SOCKET_DIRECTORY => work.path().to_owned(),
            None => {
                let advice =
                    "FLAME_HOME is too long for sockets, and /tmp cannot be written; set FLAME_SOCKET_DIR";
                short.as_ref().context(advice)?.path().to_owned()
            }
        };
        Ok(Self {
            work,
            sockets,
            short,
            scratch_count: AtomicU64::new(0),
        })
    }

    pub fn for_new_instance(&self) -> InstancePaths {
        let id = uuid::Uuid::new_v4();
        let number = self.scratch_count.fetch_add(1, Ordering::Relaxed);
        let scratch_parent = self.short.as_ref().unwrap_or(&self.work);
        InstancePaths {
            directory: self.work.path().join(id.to_string()),
            scratch: scratch_parent.path().join(format!("t{number}")),
            native_socket: self.sockets.join(format!("{id}.unix")),
            grpc_socket: self.sockets.join(format!("{id}.sock")),
        }
    }
}

impl InstancePaths {
    /// Every sandbox has its own at the same paths.
    pub fn in_a_sandbox() -> Self {
        Self {
            directory: inside::WORK.into(),
            scratch: "/tmp".into(),
            native_socket: inside::NATIVE_SOCKET.into(),
            grpc_socket: inside::GRPC_SOCKET.into(),
        }
    }

    fn remove(self) {
        for socket in [self.native_socket, self.grpc_socket] {
            let _ = std::fs::remove_file(socket);
        }
        for directory in [self.directory, self.scratch] {
            remove_tree(&directory);
        }
    }
}

impl Cleanup {
    pub async fn run(mut self) {
        if let Some(paths) = self.0.take() {
            let _ = tokio::task::spawn_blocking(move || paths.remove()).await;
        }
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        if let Some(paths) = self.0.take() {
            let _ = std::thread::Builder::new().spawn(move || paths.remove());
        }
    }
}
