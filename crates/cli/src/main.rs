//! The one executable. It acts as the command whose name it was run under.

mod adm;
mod batch;
mod builtin;
mod client;
mod confinement;
mod ctl;
mod dashboard;
mod drain;
mod exec;
mod inspect;
mod keys;
mod leases;
mod local;
mod map;
mod output;
mod pack;
mod ping;
mod servers;
mod signals;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use flame_worker::agent;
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
    Manager(servers::Control),
    /// Run a worker alone
    Worker(servers::Worker),
    /// Run an object cache node alone
    Cache(servers::Config),
    /// Show the cluster that clients would use
    Status(local::Status),
    /// Stop this user's local cluster, keeping its history
    Down,
    /// Open the dashboard in a browser, signed in
    Dashboard(dashboard::Dashboard),
    /// Run a command for each line of input, across the cluster
    Map(map::Map),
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
    /// Create, list and revoke API keys
    #[command(subcommand)]
    Key(keys::Keys),
    /// Install Flame, join a cluster, and set up certificates and microVMs (also `flmadm`)
    Adm(adm::Adm),
    /// Manage applications and sessions (also `flmctl`)
    Ctl(ctl::Ctl),
    /// Run empty tasks, to check or measure a cluster (also `flmping`)
    Ping(ping::Ping),
    /// Run a shell or Python script as tasks (also `flmexec`)
    Exec(exec::Exec),
}

fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    let name = words
        .first()
        .and_then(|word| Path::new(word).file_name()?.to_str())
        .unwrap_or_default();
    let result = match name {
        supervisor::NAME => supervisor::main(&words[1..]).map_err(Into::into),
        agent::AGENT => agent::agent(),
        agent::GUEST => agent::guest(),
        flame_wire::shims::SHIM_PROGRAM => flame_shims::serve(&words[1..]),
        "flame-map-service" => flame_shims::map::serve(),
        "flmadm" => run(Command::Adm(Parser::parse())),
        "flmping-service" => builtin::ping::serve(),
        "flmexec-service" => builtin::exec::serve(),
        "flmctl" => run(Command::Ctl(Parser::parse())),
        "flmping" => run(Command::Ping(Parser::parse())),
        "flmexec" => run(Command::Exec(Parser::parse())),
        "flame-session-manager" => run(Command::Manager(parse_as(
            "flame-session-manager",
            "Run the control plane",
        ))),
        "flame-executor-manager" => run(Command::Worker(parse_as(
            "flame-executor-manager",
            "Run a worker",
        ))),
        "flame-object-cache" => run(Command::Cache(parse_as(
            "flame-object-cache",
            "Run an object cache node",
        ))),
        _ => run(Flame::parse().command),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has all it wants, as with `| head`.
        Err(error) if error.is::<output::ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::printable(&format!("{error:#}")));
            if name == "flmadm" || words.get(1).is_some_and(|word| name == "flame" && word == "adm") {
                ExitCode::from(3)
            } else {
                ExitCode::FAILURE
            }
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
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Up(up) => up.run().await,
            Command::Manager(control) => control.run().await,
            Command::Dashboard(dashboard) => dashboard.run().await,
            Command::Map(map) => map.run().await,
            Command::Key(keys) => keys.run().await,
            Command::Adm(adm) => adm.run().await,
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
    result.map_err(servers::stand_by_again)
}
