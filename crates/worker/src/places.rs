//! The paths that belong to one instance alone.

use std::path::PathBuf;

use crate::host::Host;
use crate::isolation;

#[derive(Clone)]
pub(crate) struct Places {
    pub directory: PathBuf,
    pub scratch: PathBuf,
    pub native_socket: PathBuf,
    pub grpc_socket: PathBuf,
}

/// Places on the worker's own disk. Dropping it removes them in the background.
pub(crate) struct OwnPlaces(Option<Places>);

impl Places {
    /// Every sandbox has its own at the same paths.
    pub fn in_a_jail() -> Self {
        let [directory, scratch, native_socket, grpc_socket] =
            [isolation::WORK, "/tmp", isolation::NATIVE_SOCKET, isolation::GRPC_SOCKET].map(PathBuf::from);
        Self { directory, scratch, native_socket, grpc_socket }
    }

    pub fn on(host: &Host) -> Self {
        let id = uuid::Uuid::new_v4();
        Self {
            directory: host.work.path().join(id.to_string()),
            scratch: host.new_scratch(),
            native_socket: host.sockets.join(format!("{id}.link")),
            grpc_socket: host.sockets.join(format!("{id}.sock")),
        }
    }

    fn remove(self) {
        for socket in [self.native_socket, self.grpc_socket] {
            let _ = std::fs::remove_file(socket);
        }
        for directory in [self.directory, self.scratch] {
            crate::tree::remove_tree(&directory);
        }
    }
}

impl OwnPlaces {
    pub fn new(places: Option<Places>) -> Self {
        Self(places)
    }

    pub async fn remove(mut self) {
        if let Some(places) = self.0.take() {
            let _ = tokio::task::spawn_blocking(move || places.remove()).await;
        }
    }
}

impl Drop for OwnPlaces {
    fn drop(&mut self) {
        if let Some(places) = self.0.take() {
            drop(std::thread::Builder::new().spawn(move || places.remove()));
        }
    }
}
