//! The one executable. It acts as the command whose name it was run under.

mod batch;
mod builtin;
mod ctl;
mod drain;
mod exec;
mod inspect;
mod leases;
mod local;
mod output;
mod pack;
mod ping;
mod servers;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use flame_sdk::{Client, ConnectOptions};
use flame_worker::process::supervisor;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Flame runs huge numbers of short tasks, on this machine or on many.
#[derive(Parser)]
#[command(name = "flame", version, arg_required_else_help = true)]
struct Flame {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a manager, a cache and a worker in the foreground
    Up(servers::Up),
    /// Run the control plane alone
    Manager(servers::Config),
    /// Run a worker alone
    Worker(servers::Worker),
    /// Run an object cache node alone
    Cache(servers::Config),
    /// Show the cluster that clients would use
    Status(local::Status),
    /// Stop this user's local cluster, keeping its history
    Down,
    /// Show what a session's instances printed
    Logs(inspect::Logs),
    /// Say why a session's tasks wait, or how one ended
    Why(inspect::Target),
    /// Stop one task, or close a session and stop all of its tasks
    Cancel(inspect::Target),
    /// Give a node no new work, and wait for what it is running
    Drain(drain::Drain),
    /// Deploy, list and call apps, as HTTP clients see them
    #[command(subcommand)]
    App(leases::App),
    /// Manage the leased sessions of those apps
    #[command(subcommand)]
    Session(leases::Session),
    /// Manage applications and sessions (also `flmctl`)
    Ctl(ctl::Ctl),
    /// Run empty tasks, to check or measure a cluster (also `flmping`)
    Ping(ping::Ping),
    /// Run a shell or Python script as tasks (also `flmexec`)
    Exec(exec::Exec),
}

fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    let name = words.first().and_then(|word| Path::new(word).file_name()?.to_str()).unwrap_or_default();
    let result = match name {
        supervisor::NAME => supervisor::main(&words[1..]).map_err(Into::into),
        "flmping-service" => builtin::ping::serve(),
        "flmexec-service" => builtin::exec::serve(),
        "flmctl" => run(Command::Ctl(Parser::parse())),
        "flmping" => run(Command::Ping(Parser::parse())),
        "flmexec" => run(Command::Exec(Parser::parse())),
        "flame-session-manager" => {
            run(Command::Manager(parse_as("flame-session-manager", "Run the control plane")))
        }
        "flame-executor-manager" => run(Command::Worker(parse_as("flame-executor-manager", "Run a worker"))),
        "flame-object-cache" => {
            run(Command::Cache(parse_as("flame-object-cache", "Run an object cache node")))
        }
        _ => run(Flame::parse().command),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all it wants, as with `| head`.
        Err(error) if error.is::<output::ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn parse_as<T: Parser>(name: &'static str, about: &'static str) -> T {
    T::from_arg_matches(&T::command().name(name).about(about).get_matches())
        .unwrap_or_else(|error| error.exit())
}

fn run(command: Command) -> Result<()> {
    if matches!(&command, Command::Up(up) if up.on_demand) {
        servers::detach();
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Up(up) => up.run().await,
            Command::Manager(config) => servers::manager(config).await,
            Command::Worker(worker) => worker.run().await,
            Command::Cache(config) => servers::cache(config).await,
            Command::Status(status) => status.run().await,
            Command::Down => local::down().await,
            Command::Logs(logs) => logs.run().await,
            Command::Why(target) => target.why().await,
            Command::Cancel(target) => target.cancel().await,
            Command::Drain(drain) => drain.run().await,
            Command::App(app) => app.run().await,
            Command::Session(session) => session.run().await,
            Command::Ctl(ctl) => ctl.run().await,
            Command::Ping(ping) => ping.run().await,
            Command::Exec(exec) => exec.run().await,
        }
    });
    runtime.shutdown_background();
    result
}

/// Connects as any client does. If that starts a local cluster, it runs this same executable.
async fn connect(config_file: Option<PathBuf>) -> Result<Client> {
    let mut options = ConnectOptions::default();
    (options.config_file, options.executable) = (config_file, std::env::current_exe().ok());
    Ok(Client::connect_with(options).await?)
}
