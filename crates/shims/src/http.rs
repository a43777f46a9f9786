//! A web server that takes each task as a POST.

use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use flame_sdk::service::{Failure, Service, SessionContext, TaskContext};
use flame_sdk::{MAX_PAYLOAD, Payload};
use flame_wire::lock;
use flame_wire::shims::HttpOptions;
use nix::sys::signal::Signal;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::Agent;

use crate::program::{Program, Running};
use crate::task::{POLL_INTERVAL, failure, watched};

/// Long enough to load a model.
const READY_LIMIT: Duration = Duration::from_secs(600);
const ASK_LIMIT: Duration = Duration::from_secs(5);
const QUOTED_BODY: usize = 4096;

pub struct Http {
    program: Program,
    options: HttpOptions,
    session: SessionContext,
    server: Option<Server>,
}

struct Server {
    /// Shared with a thread that keeps reading its output, so that it never blocks on a full pipe.
    process: Arc<Mutex<Running>>,
    has_ended: Arc<AtomicBool>,
    port: u16,
    agent: Agent,
}

impl Server {
    fn start(program: &mut Program) -> Result<Self> {
        program.count_start();
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let with_port = |word: &std::ffi::OsString| match word.to_str() {
            Some(text) => text.replace("${PORT}", &port.to_string()).into(),
            None => word.clone(),
        };
        let mut command = program.command_of(&program.words.iter().map(with_port).collect::<Vec<_>>());
        command.env("PORT", port.to_string());
        let process = Arc::new(Mutex::new(Running::start(command, false)?));
        let has_ended = Arc::new(AtomicBool::new(false));
        let weak = Arc::downgrade(&process);
        let ended = has_ended.clone();
        std::thread::spawn(move || {
            while !ended.load(Relaxed)
                && let Some(process) = weak.upgrade()
            {
                let is_busy = drain(&mut lock(&process), &ended);
                drop(process);
                std::thread::sleep(if is_busy {
                    Duration::ZERO
                } else {
                    POLL_INTERVAL / 2
                });
            }
        });
        let agent = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .build()
            .into();
        Ok(Self {
            process,
            has_ended,
            port,
            agent,
        })
    }

    fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    fn wait_until_ready(&self, ready: Option<&str>, should_stop: &dyn Fn() -> bool) -> Result<()> {
        let answers = |path| {
            self.agent
                .get(self.url(path))
                .config()
                .timeout_global(Some(ASK_LIMIT))
                .build()
                .call()
        };
        let is_ready = || match ready {
            Some(path) => answers(path).is_ok_and(|reply| reply.status().is_success()),
            None => TcpStream::connect(("127.0.0.1", self.port)).is_ok(),
        };
        let give_up = Instant::now() + READY_LIMIT;
        while !is_ready() {
            if self.has_ended.load(Relaxed) {
                return Err(lock(&self.process)
                    .cause_of_death()
                    .context("the server ended before it was ready"));
            }
            ensure!(!should_stop(), "the server was stopped");
            ensure!(
                Instant::now() < give_up,
                "the server was not ready on 127.0.0.1:$PORT in {} s",
                READY_LIMIT.as_secs()
            );
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn post(&self, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Vec<u8>> {
        let request = headers
            .iter()
            .fold(self.agent.post(self.url(path)), |request, (name, value)| {
                request.header(*name, *value)
            });
        let read = request.send(body).and_then(|mut reply| {
            Ok((
                reply.status(),
                reply
                    .body_mut()
                    .with_config()
                    .limit(MAX_PAYLOAD as u64 + 1)
                    .read_to_vec()?,
            ))
        });
        match read {
            Ok((status, body)) if status.is_success() => Ok(body),
            Ok((status, body)) => bail!(
                "POST {path} answered {status}: {}",
                String::from_utf8_lossy(&body[..body.len().min(QUOTED_BODY)])
            ),
            Err(ureq::Error::BodyExceedsLimit(_)) => bail!(
                "the answer is over the limit of {MAX_PAYLOAD} bytes (16 MiB); put large results in the \
                 object cache"
            ),
            Err(error) => {
                // A connection that broke is most often the first sign of a crash.
                let give_up = Instant::now() + Duration::from_secs(1);
                while !self.has_ended.load(Relaxed) && Instant::now() < give_up {
                    std::thread::sleep(POLL_INTERVAL / 4);
                }
                ensure!(self.has_ended.load(Relaxed), "POST {path} failed: {error}");
                Err(lock(&self.process).cause_of_death())
            }
        }
    }

    fn signal(&self, signal: Signal) {
        if !self.has_ended.load(Relaxed) {
            lock(&self.process).signal(signal);
        }
    }
}

/// Passes on what the server has printed, and says whether there was any.
fn drain(process: &mut Running, has_ended: &AtomicBool) -> bool {
    let before = process.stderr.clone();
    has_ended.fetch_or(
        process.step(&mut &[][..], Duration::ZERO).unwrap_or(true),
        Relaxed,
    );
    let printed = std::mem::take(&mut process.stdout);
    let _ = std::io::Write::write_all(&mut std::io::stdout(), &printed);
    !printed.is_empty() || process.stderr != before
}

impl Http {
    pub fn new(program: Program, options: HttpOptions) -> Self {
        Self {
            program,
            options,
            session: SessionContext::default(),
            server: None,
        }
    }

    fn post(&self, server: &Server, path: &str, task: Option<u64>, body: &[u8]) -> Result<Vec<u8>> {
        const KEPT: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC
            .remove(b'-')
            .remove(b'_')
            .remove(b'.')
            .remove(b'~');
        let session = utf8_percent_encode(&self.session.session_id, KEPT).to_string();
        let task = task.map(|id| id.to_string());
        let headers = [
            ("content-type", &*self.options.content_type),
            ("flame-session-id", &session),
        ];
        server.post(
            path,
            &headers
                .into_iter()
                .chain(task.as_deref().map(|id| ("flame-task-id", id)))
                .collect::<Vec<_>>(),
            body,
        )
    }

    fn take_server(&mut self, should_stop: &dyn Fn() -> bool) -> Result<Server> {
        if let Some(server) = self
            .server
            .take()
            .filter(|server| !server.has_ended.load(Relaxed))
        {
            return Ok(server);
        }
        let server = Server::start(&mut self.program)?;
        server.wait_until_ready(self.options.ready.as_deref(), should_stop)?;
        if let Some(path) = &self.options.enter {
            self.post(
                &server,
                path,
                None,
                self.session.common_data.as_deref().unwrap_or_default(),
            )?;
        }
        Ok(server)
    }
}

impl Service for Http {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        self.session = session.clone();
        self.server = Some(
            self.program
                .enter(session)
                .and_then(|()| self.take_server(&|| false))
                .map_err(failure)?,
        );
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let server = self.take_server(&|| task.should_stop()).map_err(failure)?;
        let post = || {
            self.post(
                &server,
                &self.options.path,
                Some(task.id()),
                task.input().unwrap_or_default(),
            )
        };
        let output = watched(task, || server.signal(Signal::SIGKILL), post);
        self.server = if task.should_stop() { None } else { Some(server) };
        Ok(Some(output.map_err(failure)?.into()))
    }

    fn leave(&mut self) {
        let Some(server) = self.server.take() else { return };
        if let Some(Err(error)) = self
            .options
            .leave
            .as_ref()
            .map(|path| self.post(&server, path, None, &[]))
        {
            eprintln!("{error:#}");
        }
        server.signal(Signal::SIGTERM);
        lock(&server.process).wait_a_little();
    }
}
