//! `flame app` and `flame session`. Apart from deploying, they use the HTTP API as any client does.

mod deploy;
mod http;
mod manifest;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use self::http::Api;
use crate::output::{self, Format, say};

#[derive(clap::Subcommand)]
pub enum App {
    /// Deploy a directory that has inf.yml and `class App(BaseApp)`, as the app's current version
    Deploy { directory: PathBuf },
    /// List the apps
    List(Listing),
    /// Call an app, and print the finished task as JSON
    Run(Run),
}

#[derive(clap::Subcommand)]
pub enum Session {
    /// List the active sessions
    List(Listing),
    /// Print a session as JSON
    Get { id: String },
    /// Start a session's idle time again, and print it as JSON
    Keepalive { id: String },
    /// End a session, cancelling its unfinished calls
    End { id: String },
}

#[derive(clap::Args)]
pub struct Listing {
    #[arg(short, long, value_enum, default_value_t, ignore_case = true)]
    output: Format,
}

#[derive(clap::Args)]
pub struct Run {
    /// [namespace/]name[@version][:function]
    app: String,
    #[arg(short, long)]
    function: Option<String>,
    /// `new` to open a session, or the id of one to continue
    #[arg(short, long, value_name = "new|ID")]
    session: Option<String>,
    /// Idle seconds after which a new session expires, from 1 to 3600 [default: 60]
    #[arg(long, value_name = "SECONDS")]
    session_timeout: Option<u32>,
    #[arg(short, long, value_name = "JSON|@FILE", default_value = "{}")]
    input: String,
    /// Values for the app's setup
    #[arg(long, value_name = "JSON|@FILE")]
    setup: Option<String>,
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

fn json_argument(flag: &str, argument: &str) -> Result<Box<RawValue>> {
    let (source, json) = match argument.strip_prefix('@') {
        Some(path) => (path, flame_wire::text::read_text(path.as_ref())?),
        None => (flag, argument.into()),
    };
    serde_json::from_str(&json).with_context(|| format!("{source} is not JSON"))
}

impl Listing {
    fn show<const N: usize>(
        &self,
        items: &Value,
        header: [&str; N],
        row: impl Fn(&Value) -> [String; N],
    ) -> Result<()> {
        match self.output {
            Format::Json => output::json(items),
            Format::Table => output::table(header, items.as_array().into_iter().flatten().map(row)),
        }
    }
}

impl App {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Deploy { directory } => deploy::deploy(&directory).await,
            Self::Run(run) => run.run().await,
            Self::List(listing) => {
                let apps = Api::find().await?.call("GET", &["apps"], None).await?;
                listing.show(&apps, ["Name", "Namespace", "Version", "Functions"], |app| {
                    let functions: Vec<_> = app["version"]["functions"]
                        .as_object()
                        .into_iter()
                        .flatten()
                        .map(|(name, _)| name.as_str())
                        .collect();
                    [
                        text(&app["name"]),
                        text(&app["namespace"]),
                        text(&app["version_id"]),
                        functions.join(", "),
                    ]
                })
            }
        }
    }
}

impl Run {
    async fn run(self) -> Result<()> {
        #[derive(serde::Serialize)]
        struct Request {
            input: Box<RawValue>,
            setup: Option<Box<RawValue>>,
            #[serde(flatten)]
            rest: Value,
        }
        let request = Request {
            input: json_argument("--input", &self.input)?,
            setup: self
                .setup
                .map(|setup| json_argument("--setup", &setup))
                .transpose()?,
            rest: json!({
                "app": self.app,
                "function": self.function,
                "session": self.session,
                "session_timeout": self.session_timeout,
                "wait": true,
            }),
        };
        let task = Api::find()
            .await?
            .call("POST", &["apps", "run"], Some(serde_json::to_string(&request)?))
            .await?;
        output::json(&task)?;
        match task["status"].as_u64() {
            Some(10) => Ok(()),
            Some(12) => bail!("the task was cancelled"),
            _ => bail!("the task failed: {}", text(&task["error"])),
        }
    }
}

impl Session {
    pub async fn run(self) -> Result<()> {
        let api = Api::find().await?;
        match self {
            Self::List(listing) => listing.show(
                &api.call("GET", &["sessions"], None).await?,
                ["ID", "App", "Version", "Calls", "Expires"],
                |it| {
                    ["id", "app_id", "app_version_id", "call_count", "expires_at"]
                        .map(|field| text(&it[field]))
                },
            ),
            Self::Get { id } => output::json(&api.call("GET", &["sessions", &id], None).await?),
            Self::Keepalive { id } => {
                output::json(&api.call("POST", &["sessions", &id, "keepalive"], None).await?)
            }
            Self::End { id } => api
                .call("DELETE", &["sessions", &id], None)
                .await
                .and_then(|_| say(format_args!("Session <{id}> has ended."))),
        }
    }
}
