//! Talking to an instance. A native service connects to us; a compatible one listens for gRPC.

mod grpc;
mod native;
mod remote;
mod replies;

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use flame_core::{Payload, TaskId, split_name};
use flame_wire::board::Board;
use flame_wire::native::{Enter, Work, to_instance};
use flame_wire::v1;
use tokio::net::UnixStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::events::{Event, Events};
use crate::launch::{Assignment, Sockets};

/// From the process's start to its socket. Entering the session has no limit, since it may load a model.
const CONNECT_LIMIT: Duration = Duration::from_secs(300);
/// A service that failed to enter gets this long to leave.
const LEAVE_LIMIT: Duration = Duration::from_secs(5);

/// Why the conversation is over.
pub(crate) enum End {
    NeverConnected,
    EnterFailed(String),
    Disconnected,
    /// A compatible service never exits by itself.
    Left {
        exits: bool,
    },
}

pub(crate) struct Protocol {
    sockets: Sockets,
    messages: Messages,
    conversation: Conversation,
}

struct Conversation {
    enter: Enter,
    /// For a remote instance: how many more tasks it may be running.
    slots: Semaphore,
    board: Arc<Board>,
    events: Events,
    sender: mpsc::UnboundedSender<to_instance::Message>,
    /// Cancelled when the process is gone.
    gone: CancellationToken,
    /// Set when it has entered the session.
    ready: Arc<AtomicBool>,
}

type Messages = mpsc::UnboundedReceiver<to_instance::Message>;

impl Conversation {
    fn has_entered(&self) -> bool {
        self.ready.load(Relaxed)
    }

    fn entered(&self) {
        self.ready.store(true, Relaxed);
        self.events
            .send(Event::Ready(self.board.clone(), self.sender.clone()));
    }
}

/// Each task with its turn.
fn tasks_of(work: Work) -> impl Iterator<Item = (u64, TaskId, Payload)> {
    let tasks = work
        .run
        .and_then(|run| run.unpack::<Payload>().ok())
        .into_iter()
        .flat_map(|run| run.into_tasks());
    (work.first_turn..)
        .zip(tasks)
        .map(|(turn, (id, input))| (turn, id, input))
}

/// With the names that the instance's own tenant uses.
pub(crate) fn enter(
    Assignment {
        application, session, ..
    }: &Assignment,
) -> Enter {
    let spec = v1::ApplicationSpec::from(application.spec.clone());
    let application = v1::ApplicationContext {
        name: split_name(&application.name).1.into(),
        shim: spec.shim,
        image: spec.image,
        command: spec.command,
        working_directory: spec.working_directory,
        url: spec.url,
        installer: spec.installer,
    };
    let context = v1::SessionContext {
        session_id: split_name(&session.id).1.into(),
        tokens: session.spec.tokens.clone(),
        batch_size: session.spec.batch_size.max(1),
        application: Some(application),
        common_data: session.spec.common_data.clone(),
    };
    Enter {
        context: Some(context),
        concurrency: session.spec.concurrency,
        is_lease: session.spec.is_lease(),
    }
}

/// The socket that is at this path itself. An instance could put a symlink there, to any socket of the
/// worker's.
fn pin_socket(path: &Path) -> Option<(std::fs::File, PathBuf)> {
    let file = std::fs::File::options()
        .read(true)
        .custom_flags(nix::libc::O_PATH | nix::libc::O_NOFOLLOW)
        .open(path)
        .ok()?;
    let pinned = format!("/proc/self/fd/{}", file.as_raw_fd()).into();
    file.metadata()
        .ok()?
        .file_type()
        .is_socket()
        .then_some((file, pinned))
}

impl Protocol {
    pub fn new(
        sockets: Sockets,
        enter: Enter,
        events: Events,
        gone: &CancellationToken,
        ready: Arc<AtomicBool>,
    ) -> Result<Self> {
        let (sender, messages) = mpsc::unbounded_channel();
        let conversation = Conversation {
            slots: Semaphore::new(enter.concurrency.max(1) as usize),
            enter,
            board: Arc::new(Board::create().context("cannot make the instance's shared memory")?),
            events,
            sender,
            gone: gone.clone(),
            ready,
        };
        Ok(Self {
            sockets,
            messages,
            conversation,
        })
    }

    pub fn handles(&self) -> (Arc<Board>, mpsc::UnboundedSender<to_instance::Message>) {
        (self.conversation.board.clone(), self.conversation.sender.clone())
    }

    pub async fn serve(self) -> End {
        let Self {
            sockets:
                Sockets {
                    native: listener,
                    grpc,
                    is_remote,
                },
            messages,
            conversation,
        } = self;
        let listens = async {
            let mut pause = Duration::from_millis(1);
            loop {
                if let Some((file, path)) = pin_socket(&grpc)
                    && UnixStream::connect(&path).await.is_ok()
                {
                    return (file, path);
                }
                sleep(pause).await;
                pause = (pause * 2).min(Duration::from_millis(20));
            }
        };
        let connected = tokio::select! {
            biased;
            Ok((socket, _)) = listener.accept() => Ok(socket),
            pinned = listens => Err(pinned),
            () = conversation.gone.cancelled() => return End::Disconnected,
            () = sleep(CONNECT_LIMIT) => return End::NeverConnected,
        };
        drop(listener);
        match connected {
            Ok(socket) => native::serve(&conversation, socket, messages, is_remote).await,
            Err((_pin, path)) => grpc::serve(&conversation, &path, messages).await,
        }
    }
}
