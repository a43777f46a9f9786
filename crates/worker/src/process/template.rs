//! Python processes that have imported flamepy and run nobody's code, from which instances are forked.
//!
//! A template is `python -m flamepy._template MODULE`, with a socket as its standard output. For each
//! instance the worker sends one byte on it that carries three descriptors: the supervisor's socket,
//! stdout and stderr. On that socket it first writes a line of JSON, `{"environment", "directory"}`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::io::{AsyncWriteExt, Interest};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Ending, Process, Program};
use super::{Output, Pipes};
use flame_wire::lock;

/// A template stays this long after its last fork, and for as long as any of its instances does.
const LINGER: Duration = Duration::from_secs(600);
/// Templates kept for that alone; each is a whole Python process.
const MAX_LINGERING: usize = 8;

/// Only these variables are read as the interpreter starts; the rest can be set after the fork.
pub(crate) fn is_read_at_start(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    name == "HOME"
        || ["PYTHON", "LD_", "LANG", "LC_"]
            .iter()
            .any(|start| name.starts_with(start))
}

pub(super) struct Template {
    socket: tokio::net::UnixStream,
    /// What became of it, once it is gone.
    death: Shared<BoxFuture<'static, String>>,
    _stop: DropGuard,
}

#[derive(Default)]
pub(crate) struct Templates(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    all: Vec<(Program, Weak<Template>)>,
    /// The latest used last.
    lingering: Vec<(tokio::time::Instant, Arc<Template>)>,
}

impl Templates {
    /// Starts `program`, which is `python -m MODULE`, by forking. The template runs in `home`.
    pub async fn fork(&self, program: &Program, home: &Path, pipes: Pipes) -> Result<Process> {
        let template = self.template_for(program, home)?;
        let (mut process, far_end) = Process::with_socket()?;
        let descriptors = [far_end.as_fd(), pipes.stdout.as_fd(), pipes.stderr.as_fd()];
        let send = || flame_wire::frame::send_descriptors(&template.socket, &descriptors);
        // If the template is dead, waiting for the process says why.
        let _ = template.socket.async_io(Interest::WRITABLE, send).await;
        drop((far_end, pipes));
        let environment: BTreeMap<_, _> = program
            .environment
            .iter()
            .map(|(name, value)| (name.to_string_lossy(), value.to_string_lossy()))
            .collect();
        let request =
            serde_json::json!({"environment": environment, "directory": program.directory.to_string_lossy()});
        let _ = process.socket.write_all(format!("{request}\n").as_bytes()).await;
        process.template = Some(template);
        Ok(process)
    }

    fn template_for(&self, instance: &Program, home: &Path) -> Result<Arc<Template>> {
        let mut program = Program {
            directory: home.join("work"),
            ..instance.clone()
        };
        program.environment.retain(|name, _| is_read_at_start(name));
        program.words.insert(2, "flamepy._template".into());

        let known = &mut *lock(&self.0);
        known.all.retain(|(_, template)| {
            template
                .upgrade()
                .is_some_and(|template| template.death.peek().is_none())
        });
        let template = match known
            .all
            .iter()
            .find(|(other, _)| *other == program)
            .and_then(|(_, it)| it.upgrade())
        {
            Some(template) => template,
            None => {
                let template = Arc::new(Template::start(&program)?);
                known.all.push((program, Arc::downgrade(&template)));
                tokio::spawn(expire(Arc::downgrade(&self.0), Arc::downgrade(&template)));
                template
            }
        };
        known
            .lingering
            .retain(|(_, other)| !Arc::ptr_eq(other, &template));
        known
            .lingering
            .push((tokio::time::Instant::now(), template.clone()));
        known
            .lingering
            .drain(..known.lingering.len().saturating_sub(MAX_LINGERING));
        Ok(template)
    }
}

async fn expire(known: Weak<Mutex<Known>>, template: Weak<Template>) {
    while template.strong_count() > 0 {
        tokio::time::sleep(LINGER / 4).await;
        if let Some(known) = known.upgrade() {
            lock(&known).lingering.retain(|(used, _)| used.elapsed() < LINGER);
        }
    }
}

impl Template {
    fn start(program: &Program) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair().context("cannot make a socket")?;
        ours.set_nonblocking(true)?;
        let (output, pipes) = Pipes::new()?;
        let output = Output::capture(output, None);
        let mut process = Process::spawn(
            program,
            Pipes {
                stdout: theirs.into(),
                ..pipes
            },
        )?;
        let stop = CancellationToken::new();
        let python = program.words[0].clone();
        let stopped = stop.clone();
        let death = async move {
            let Some(ending) = stopped.run_until_cancelled(process.wait()).await else {
                return String::new();
            };
            format!("{} {ending}{}", python.display(), output.last_words().await)
        };
        let death = death.boxed().shared();
        tokio::spawn(death.clone());
        Ok(Self {
            socket: tokio::net::UnixStream::from_std(ours)?,
            death,
            _stop: stop.drop_guard(),
        })
    }

    /// Why an instance's supervisor went silent.
    pub(super) async fn cause_of_death(&self) -> Ending {
        match tokio::time::timeout(Duration::from_secs(2), self.death.clone()).await {
            Ok(death) => Ending::TemplateDied(death),
            Err(_) => Ending::SupervisorDied,
        }
    }
}
