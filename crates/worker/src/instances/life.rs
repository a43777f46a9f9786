//! One instance's process, from installing its package to cleaning up after it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flame_wire::native::instance_report::Exit;
use flame_wire::native::{BindFailure, Empty, Log};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::events::{Control, Event, Events, KILL_GRACE};
use super::protocol::{self, End, Protocol};
use super::relay;
use crate::launch::{Assignment, Launch, Launcher, Started};
use crate::peers::Peers;
use crate::process::{Output, Process};

/// How long a process that has left gets to join its threads, flush its files and exit.
const EXIT_GRACE: Duration = Duration::from_secs(5);
/// How long one that has lost its socket gets to exit by itself.
const DISCONNECTED_GRACE: Duration = Duration::from_secs(1);
const TERMINATE_GRACE: Duration = Duration::from_secs(2);
/// The text is a service's own, and stays among its session's events.
const MAX_FAILURE_TEXT: usize = 64 << 10;

pub(super) struct Life {
    pub launcher: Arc<Launcher>,
    pub peers: Arc<Peers>,
    pub assignment: Assignment,
    pub events: Events,
    pub controls: mpsc::UnboundedReceiver<Control>,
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

impl Life {
    /// Runs until the process and all that it started are gone, and then says so.
    pub async fn run(mut self) {
        let exit = self.launch_and_serve().await;
        self.events.send(Event::Exited(exit));
    }

    async fn launch_and_serve(&mut self) -> Exit {
        let launch = tokio::select! {
            launch = self.launcher.prepare(&self.assignment) => launch,
            _ = self.controls.recv() => return Exit::Stopped(Empty {}),
        };
        match launch {
            Ok(launch) => self
                .serve(&Arc::new(launch))
                .await
                .unwrap_or_else(failed_to_spawn),
            Err(error) => failed_to_install(error),
        }
    }

    async fn serve(&mut self, launch: &Arc<Launch>) -> anyhow::Result<Exit> {
        let Started {
            mut process,
            sockets,
            output,
            relay,
            cleanup,
        } = self.launcher.start(launch).await?;
        let events = self.events.clone();
        let pass_on = move |text, stderr| {
            events.send(Event::Log(Log {
                instance: events.id,
                stderr,
                text,
                at: flame_wire::now(),
            }))
        };
        let output = Output::capture(output, Some(Arc::new(pass_on)));
        // A set, because that ends its tasks when it is dropped.
        let mut relays = JoinSet::new();
        if let Some(listener) = relay {
            relays.spawn(relay::serve(
                self.peers.clone(),
                listener,
                self.assignment.credential.clone(),
            ));
        }

        let gone = CancellationToken::new();
        let ready = Arc::new(AtomicBool::new(false));
        let enter = protocol::enter(&self.assignment);
        let protocol = Protocol::new(sockets, enter, self.events.clone(), &gone, ready.clone())?;
        let mut served = std::pin::pin!(protocol.serve());
        let mut stop_by = None;
        let mut killed_because = None;
        let end = loop {
            tokio::select! {
                end = &mut served => break Some(end),
                _ = process.wait(), if !gone.is_cancelled() => gone.cancel(),
                () = until(stop_by) => break None,
                Some(control) = self.controls.recv() => match control {
                    Control::Interrupt => process.interrupt(),
                    Control::Kill(reason) => {
                        killed_because = Some(reason);
                        process.kill();
                    }
                    Control::Stop if ready.load(Relaxed) => stop_by = Some(Instant::now() + KILL_GRACE),
                    Control::Stop => stop_by = Some(Instant::now()),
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
        cleanup.run().await;
        Ok(match end {
            _ if stop_by.is_some() => Exit::Stopped(Empty {}),
            Some(End::EnterFailed(message)) => failed_to_enter(message),
            Some(End::NeverConnected) => failed_to_spawn(format!("it did not connect in time, so {death}")),
            _ if ready.load(Relaxed) => Exit::Died(death),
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

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
