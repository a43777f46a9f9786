//! Talking to an instance. A native service connects to us; a compatible one listens for gRPC.

mod grpc;
mod native;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use flame_core::{Application, SessionInfo};
use flame_wire::board::Board;
use flame_wire::native::{Enter, to_instance};
use flame_wire::v1;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::instance::{Event, Events};
use crate::launch::Places;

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

pub(crate) struct Shim {
    listener: UnixListener,
    grpc_socket: PathBuf,
    conversation: Conversation,
}

struct Conversation {
    enter: Enter,
    board: Arc<Board>,
    events: Events,
    sender: mpsc::UnboundedSender<to_instance::Message>,
    /// Cancelled when the process is gone, and when it has entered the session.
    gone: CancellationToken,
    is_ready: CancellationToken,
}

type Messages = mpsc::UnboundedReceiver<to_instance::Message>;

impl Conversation {
    fn entered(&self) {
        self.is_ready.cancel();
        self.events.send(Event::Ready(self.board.clone(), self.sender.clone()));
    }
}

impl Shim {
    pub fn listen(
        places: &Places,
        application: &Application,
        session: &SessionInfo,
        events: Events,
        gone: &CancellationToken,
        is_ready: &CancellationToken,
    ) -> Result<Self> {
        let spec = v1::ApplicationSpec::from(application.spec.clone());
        let application = v1::ApplicationContext {
            name: application.name.clone(),
            shim: spec.shim,
            image: spec.image,
            command: spec.command,
            working_directory: spec.working_directory,
            url: spec.url,
            installer: spec.installer,
        };
        let context = v1::SessionContext {
            session_id: session.id.clone(),
            application: Some(application),
            common_data: session.spec.common_data.clone(),
        };
        let conversation = Conversation {
            enter: Enter { context: Some(context), concurrency: session.spec.concurrency },
            board: Arc::new(Board::create().context("cannot make the instance's shared memory")?),
            events,
            sender: mpsc::unbounded_channel().0,
            gone: gone.clone(),
            is_ready: is_ready.clone(),
        };
        let listener = UnixListener::bind(&places.native_socket)
            .with_context(|| format!("cannot listen on {}", places.native_socket.display()))?;
        Ok(Self { listener, grpc_socket: places.grpc_socket.clone(), conversation })
    }

    pub async fn serve(self) -> End {
        let Self { listener, grpc_socket, mut conversation } = self;
        let messages;
        (conversation.sender, messages) = mpsc::unbounded_channel();
        let listens = async {
            let mut pause = Duration::from_millis(1);
            while UnixStream::connect(&grpc_socket).await.is_err() {
                sleep(pause).await;
                pause = (pause * 2).min(Duration::from_millis(20));
            }
        };
        let connected = tokio::select! {
            biased;
            Ok((socket, _)) = listener.accept() => Some(socket),
            () = listens => None,
            () = conversation.gone.cancelled() => return End::Disconnected,
            () = sleep(CONNECT_LIMIT) => return End::NeverConnected,
        };
        drop(listener);
        match connected {
            Some(socket) => native::serve(&conversation, socket, messages).await,
            None => grpc::serve(&conversation, &grpc_socket, messages).await,
        }
    }
}
