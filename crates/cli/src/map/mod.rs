//! `flame map`: a command for each line of input, across the cluster.

mod lines;

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use flame_sdk::{ApplicationSpec, Resources, Session, SessionSpec, Task};
use flame_shims::map::{Job, printed};
use tokio::sync::mpsc;

use self::lines::Line;
use crate::batch::{Progress, ends_the_run};
use crate::confinement::Confinement;
use crate::output::{self, printable};

/// Commands that may be unfinished, or finished and waiting for an earlier one.
const WINDOW: usize = 4096;
const SHOWN_OF_A_LINE: usize = 80;

#[derive(clap::Args)]
pub struct Map {
    /// The lines [default: standard input]
    #[arg(short, long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Further attempts for a command that fails
    #[arg(long, default_value_t = 0)]
    retries: u32,
    /// The longest that one command may run
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<u64>,
    /// What each command needs, such as cpu=2,mem=4g
    #[arg(short, long)]
    resreq: Option<Resources>,
    #[command(flatten)]
    confinement: Confinement,
    /// Each {} in it becomes the line. With none, the line is the last argument. No shell is involved
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// As milliseconds.
fn seconds(text: &str) -> Result<u64> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| *seconds >= 0.001);
    Ok((seconds.context("expected a number of seconds above zero")? * 1000.0) as u64)
}

impl Map {
    pub async fn run(self) -> Result<()> {
        let lines = lines::read(self.input.filter(|path| path != "-"))?;
        let client = crate::client::connect(None).await?;
        let is_here = self.confinement.is_beside_caller(&client);
        let mut job = Job {
            words: self.command,
            directory: None,
            path: None,
        };
        if is_here {
            job.directory = std::env::current_dir().ok().map(Into::into);
            job.path = std::env::var_os("PATH");
        }
        let name = format!("map-{:.12}", uuid::Uuid::new_v4().simple().to_string());
        let application = ApplicationSpec {
            command: Some("${FLAME_HOME}/bin/flame-map-service".into()),
            ..Default::default()
        };
        let spec = SessionSpec {
            common_data: Some(serde_json::to_vec(&job)?.into()),
            retries: self.retries,
            timeout_ms: self.timeout,
            resources: self.resreq,
            ..self.confinement.session_for_commands(&client, &name)
        };
        let interrupted = crate::signals::stop_signal();
        client.register_owned_application(&name, application).await?;
        let session = client.create_session(spec).await?;
        let result = tokio::select! {
            result = run_all(&session, lines) => result,
            () = interrupted => Err(anyhow!("interrupted")),
        };
        // The application is removed in any case, soon after this client is gone.
        let tidy = async {
            session
                .close()
                .await
                .and(client.unregister_application(&name).await)
        };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), tidy).await;
        result
    }
}

async fn run_all(session: &Session, mut lines: mpsc::Receiver<Result<Line>>) -> Result<()> {
    let progress = Progress::new(0);
    let (submitted, mut in_order) = mpsc::channel::<Result<(Line, Task)>>(WINDOW);
    let submit = async {
        while let Some(line) = lines.recv().await {
            progress.expect_one_more();
            let task = async {
                anyhow::Ok((
                    session
                        .submit(Some(&line.as_ref().map_err(|error| anyhow!("{error:#}"))?.text))
                        .await?,
                    line?,
                ))
            };
            if submitted
                .send(task.await.map(|(task, line)| (line, task)))
                .await
                .is_err()
            {
                break;
            }
        }
        drop(submitted);
        std::future::pending().await
    };
    let report = async {
        let mut done = 0;
        let mut failed = 0;
        let shares_screen = std::io::stdout().is_terminal();
        while let Some((line, task)) = in_order.recv().await.transpose()? {
            match task.await {
                Ok(output) => {
                    let (stdout, stderr) = printed(output.as_deref().unwrap_or_default())
                        .context("a task's output is malformed")?;
                    progress.aside(shares_screen && !stdout.is_empty(), || {
                        output::write_bytes(stdout)
                    })?;
                    let _ = progress.aside(!stderr.is_empty(), || std::io::stderr().write_all(stderr));
                }
                Err(error) if ends_the_run(&error) => return Err(error.into()),
                Err(error) => {
                    failed += 1;
                    let text = String::from_utf8_lossy(&line.text);
                    let cut = if text.chars().count() > SHOWN_OF_A_LINE {
                        "..."
                    } else {
                        ""
                    };
                    progress.aside(true, || {
                        eprintln!(
                            "{}",
                            printable(&format!(
                                "line {} ({text:.SHOWN_OF_A_LINE$}{cut}): {error}",
                                line.number
                            ))
                        )
                    });
                }
            }
            done += 1;
            progress.set(done);
        }
        ensure!(failed == 0, "{failed} of {done} commands failed");
        Ok(())
    };
    tokio::select! {
        result = report => result,
        never = submit => never,
    }
}
