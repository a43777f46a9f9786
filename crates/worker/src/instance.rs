//! One instance's process, from installing its package to cleaning up after it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flame_core::{Application, SessionInfo};
use flame_wire::board::Board;
use flame_wire::native::instance_report::Exit;
use flame_wire::native::{BindFailure, Empty, Log, Partial, Start, to_instance};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::host::Host;
use crate::isolation::relay;
use crate::launch::{Launch, Started};
use crate::logs::Output;
use crate::process::Process;
use crate::seat::{KILL_GRACE, Seat};
use crate::shim::{self, End};

/// Results and yields of one instance that may be unacknowledged. Beyond it, the instance waits.
const BUDGET: usize = 32 << 20;
/// How long a process that has left gets to join its threads, flush its files and exit.
const EXIT_GRACE: Duration = Duration::from_secs(5);
/// How long one that has lost its socket gets to exit by itself.
const DISCONNECTED_GRACE: Duration = Duration::from_secs(1);
const TERMINATE_GRACE: Duration = Duration::from_secs(2);
/// The text is a service's own, and stays among its session's events.
const MAX_FAILURE_TEXT: usize = 64 << 10;

/// What an instance tells its seat.
pub(crate) enum Event {
    Ready(Arc<Board>, mpsc::UnboundedSender<to_instance::Message>),
    Bell,
    Results(Bytes, OwnedSemaphorePermit),
    Partial(Partial, OwnedSemaphorePermit),
    Waiting(bool),
    Attributes(flame_wire::v1::ExecutorAttributes),
    /// Its results are not being read, because too many are unacknowledged.
    HeldUp(bool),
    Log(Log),
    /// The last event: the process and all that it started are gone.
    Exited(Exit),
}

/// What a seat asks of the process itself.
pub(crate) enum Control {
    Interrupt,
    Kill(&'static str),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Events {
    pub id: u64,
    sender: mpsc::UnboundedSender<(u64, Event)>,
    budget: Arc<Semaphore>,
}

impl Events {
    pub fn new(id: u64, sender: mpsc::UnboundedSender<(u64, Event)>) -> Self {
        Self { id, sender, budget: Arc::new(Semaphore::new(BUDGET)) }
    }

    pub fn send(&self, event: Event) {
        let _ = self.sender.send((self.id, event));
    }

    pub async fn send_within_budget(&self, size: usize, event: impl FnOnce(OwnedSemaphorePermit) -> Event) {
        let weight = (size + 256).min(BUDGET) as u32;
        if let Ok(permit) = self.budget.clone().try_acquire_many_owned(weight) {
            return self.send(event(permit));
        }
        self.send(Event::HeldUp(true));
        if let Ok(permit) = self.budget.clone().acquire_many_owned(weight).await {
            self.send(event(permit));
        }
        self.send(Event::HeldUp(false));
    }
}

/// What the manager asked for.
pub(crate) struct Assignment {
    pub application: Application,
    pub session: SessionInfo,
    pub gpus: Vec<u32>,
    pub credential: String,
}

pub(crate) fn start(
    host: Arc<Host>,
    id: u64,
    start: Start,
    sender: mpsc::UnboundedSender<(u64, Event)>,
) -> Seat {
    let application = Application::from(start.application.unwrap_or_default());
    let session = SessionInfo::from(start.session.unwrap_or_default());
    let (control, controls) = mpsc::unbounded_channel();
    let assignment = Assignment { application, session, gpus: start.gpus, credential: start.credential };
    let (seat, events) = (Seat::new(&assignment, control), Events::new(id, sender));
    tokio::spawn(async move {
        let mut instance = Instance { host, assignment, events, controls };
        let exit = instance.live().await;
        instance.events.send(Event::Exited(exit));
    });
    seat
}

struct Instance {
    host: Arc<Host>,
    assignment: Assignment,
    events: Events,
    controls: mpsc::UnboundedReceiver<Control>,
}

/// The codes and first words are what compatible clients match on.
fn failed_to_install(error: impl std::fmt::Display) -> Exit {
    bind_failure(10, format!("application installation failed: {error:#}"))
}

fn failed_to_spawn(error: impl std::fmt::Display) -> Exit {
    bind_failure(11, format!("shim creation failed: {error:#}"))
}

fn failed_to_enter(error: impl std::fmt::Display) -> Exit {
    bind_failure(12, format!("on_session_enter failed: {error}"))
}

fn bind_failure(code: i32, mut detail: String) -> Exit {
    detail.truncate(detail.floor_char_boundary(MAX_FAILURE_TEXT));
    Exit::BindFailed(BindFailure { code, detail })
}

impl Instance {
    async fn live(&mut self) -> Exit {
        let launch = tokio::select! {
            launch = Launch::prepare(&self.host, &self.assignment) => launch,
            _ = self.controls.recv() => return Exit::Stopped(Empty {}),
        };
        match launch {
            Ok(launch) => self.run(&Arc::new(launch)).await.unwrap_or_else(failed_to_spawn),
            Err(error) => failed_to_install(error),
        }
    }

    async fn run(&mut self, launch: &Arc<Launch>) -> anyhow::Result<Exit> {
        let (gone, is_ready) = (CancellationToken::new(), CancellationToken::new());
        let Started { mut process, sockets, output, relay, places } = launch.start(&self.host).await?;
        let output = Output::capture(output, Some(self.events.clone()));
        // A set, because that ends its tasks when it is dropped.
        let serve = |listener| relay::serve(self.host.clone(), listener, self.assignment.credential.clone());
        let _relay: tokio::task::JoinSet<()> = relay.map(serve).into_iter().collect();
        let shim =
            shim::Shim::new(sockets, shim::enter(&self.assignment), self.events.clone(), &gone, &is_ready)?;

        let mut served = std::pin::pin!(shim.serve());
        let (mut stop_by, mut killed_because) = (None, None);
        let end = loop {
            tokio::select! {
                end = &mut served => break Some(end),
                _ = process.wait(), if !gone.is_cancelled() => gone.cancel(),
                () = async { sleep_until(stop_by.unwrap_or_else(Instant::now)).await }, if stop_by.is_some() => break None,
                Some(control) = self.controls.recv() => match control {
                    Control::Interrupt => process.interrupt(),
                    Control::Kill(reason) => {
                        killed_because = Some(reason);
                        process.kill();
                    }
                    Control::Stop => stop_by = Some(Instant::now() + if is_ready.is_cancelled() { KILL_GRACE } else { Duration::ZERO }),
                },
            }
        };
        let grace = match end {
            Some(End::Left { exits: true }) => Some(EXIT_GRACE),
            Some(End::Disconnected) => Some(DISCONNECTED_GRACE),
            _ => None,
        };
        let ending = shut_down(&mut process, grace).await;
        let ending = killed_because.map_or(ending, |reason| format!("was killed because {reason}"));
        let death = format!("the instance's process {ending}{}", output.last_words().await);
        places.remove().await;
        Ok(match end {
            _ if stop_by.is_some() => Exit::Stopped(Empty {}),
            Some(End::EnterFailed(message)) => failed_to_enter(message),
            Some(End::NeverConnected) => failed_to_spawn(format!("it did not connect in time, so {death}")),
            _ if is_ready.is_cancelled() => Exit::Died(death),
            _ => failed_to_spawn(death),
        })
    }
}

/// `grace` is how long the process gets to exit by itself, if it is expected to.
async fn shut_down(process: &mut Process, grace: Option<Duration>) -> String {
    let has_exited = match grace {
        Some(grace) => timeout(grace, process.wait()).await.is_ok(),
        None => false,
    };
    if !has_exited {
        process.terminate();
        if timeout(TERMINATE_GRACE, process.wait()).await.is_err() {
            process.kill();
        }
    }
    process.wait().await.to_string()
}
