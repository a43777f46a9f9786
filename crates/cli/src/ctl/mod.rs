//! `flmctl`.

mod deploy;
mod entry_point;
mod list;
mod view;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::CommandFactory;
use flame_sdk::{ApplicationSpec, Resources, SessionSpec};

use crate::client::connect;
use crate::output::{self, say};

/// Manage a Flame cluster's applications and sessions
#[derive(clap::Parser)]
#[command(name = "flmctl", version)]
pub struct Ctl {
    /// The client's file [default: flame.yaml in $FLAME_HOME or ~/.flame, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List applications, sessions, executors or nodes
    List(list::List),
    /// Show one application, session, task or node
    View(view::View),
    /// Create a session
    Create {
        /// The session's application
        #[arg(short, long)]
        app: String,
        /// Higher goes first
        #[arg(short, long, default_value_t = 0)]
        priority: u32,
        /// What each instance reserves, such as cpu=1,mem=1g
        #[arg(short, long)]
        resreq: Option<Resources>,
        /// Start instances in gangs of this many, or not at all
        #[arg(short, long, default_value_t = 1)]
        batch_size: u32,
        #[command(flatten)]
        confinement: crate::confinement::Confinement,
    },
    /// Start no more of a session's tasks, and release its instances
    Suspend {
        #[arg(short, long)]
        session: String,
    },
    /// Let a suspended session go on
    Resume {
        #[arg(short, long)]
        session: String,
    },
    /// Close a session, cancelling its queued tasks
    Close {
        #[arg(short, long)]
        session: String,
        /// Stop running tasks too, where the default is to refuse
        #[arg(long)]
        force: bool,
    },
    /// Register the applications in a YAML file
    Register {
        #[arg(short, long)]
        file: PathBuf,
    },
    /// Replace an application with the one in a YAML file
    Update {
        #[arg(short, long, value_name = "FILE")]
        application: PathBuf,
    },
    /// Remove an application and its closed sessions
    Unregister {
        #[arg(short, long, value_name = "NAME")]
        application: String,
    },
    /// Pack a program, upload it to the cache and register it
    Deploy(Box<deploy::Deploy>),
    /// Accepted for older scripts: the manager migrates its store by itself
    #[command(hide = true)]
    Migrate {
        #[arg(short, long)]
        url: Option<String>,
        #[arg(short, long)]
        sql: Option<PathBuf>,
    },
    /// Print a shell's completion script
    Completion { shell: clap_complete::Shell },
}

fn applications_in(file: &std::path::Path) -> Result<Vec<(String, ApplicationSpec)>> {
    let (applications, warnings) = flame_config::read_applications(file)?;
    flame_config::print_warnings(&warnings);
    Ok(applications)
}

impl Ctl {
    pub async fn run(self) -> Result<()> {
        // Not awaited until a command's own input has been checked.
        let client = connect(self.config);
        match self.command {
            None => output::write(Self::command().render_help()),
            Some(Command::List(list)) => list.run(client).await,
            Some(Command::View(view)) => view.run(client).await,
            Some(Command::Deploy(deploy)) => deploy.run(client).await,
            Some(Command::Create {
                app,
                priority,
                resreq,
                batch_size,
                confinement,
            }) => {
                let spec = SessionSpec {
                    priority,
                    resources: resreq,
                    batch_size,
                    ..confinement.session(app)
                };
                say(format_args!(
                    "Session <{}> was created.",
                    client.await?.create_session(spec).await?.id()
                ))
            }
            Some(Command::Suspend { session }) => say(format_args!(
                "Session <{}> was suspended.",
                client.await?.suspend_session(&session).await?.id
            )),
            Some(Command::Resume { session }) => say(format_args!(
                "Session <{}> was resumed.",
                client.await?.resume_session(&session).await?.id
            )),
            Some(Command::Close { session, force }) => {
                match client.await?.close_session(&session, force).await {
                    Err(error) if error.code == flame_sdk::ErrorCode::InvalidState => {
                        bail!("{error}; --force stops them")
                    }
                    closed => say(format_args!("Session <{}> was closed.", closed?.id)),
                }
            }
            Some(Command::Register { file }) => {
                let applications = applications_in(&file)?;
                let client = client.await?;
                for (name, spec) in applications {
                    client
                        .register_application(&name, spec)
                        .await
                        .with_context(|| format!("cannot register <{name}>"))?;
                }
                Ok(())
            }
            Some(Command::Update { application: file }) => {
                match <[_; 1]>::try_from(applications_in(&file)?) {
                    Ok([(name, spec)]) => Ok(client.await?.update_application(&name, spec).await?),
                    Err(all) => {
                        bail!(
                            "{} holds {} applications, and update takes one",
                            file.display(),
                            all.len()
                        )
                    }
                }
            }
            Some(Command::Unregister { application }) => {
                Ok(client.await?.unregister_application(&application).await?)
            }
            Some(Command::Migrate { .. }) => Ok(()),
            Some(Command::Completion { shell }) => output::completion(shell, Self::command()),
        }
    }
}
