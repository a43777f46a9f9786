//! WASI components that export the world in proto/wit/service.wit.

mod stderr;

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use flame_config::home::{home, variable};
use flame_sdk::Payload;
use flame_sdk::service::{Failure, Service as NativeService, SessionContext, TaskContext};
use sha2::{Digest, Sha256};
use wasmtime::component::{Component, Linker, ResourceTable};
use wasmtime::{Config, Engine, ResourceLimiter, Store};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use self::stderr::Stderr;
use crate::task::{failure, watched};

wasmtime::component::bindgen!({ path: "../../proto/wit", world: "service" });

/// A component that is asleep in WASI cannot be interrupted, so after this long its process ends.
const STOP_LIMIT: Duration = Duration::from_millis(500);
const MAX_TABLE_ELEMENTS: usize = 1 << 20;
/// Compiled components that a worker keeps.
const MAX_COMPILED: usize = 32;

struct State {
    wasi: WasiCtx,
    table: ResourceTable,
    /// One budget for all of the component's memories.
    memory_left: usize,
    was_refused_memory: bool,
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}

impl ResourceLimiter for State {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        let left = self.memory_left.checked_sub(desired.saturating_sub(current));
        self.memory_left = left.unwrap_or(self.memory_left);
        self.was_refused_memory |= left.is_none();
        Ok(left.is_some())
    }

    fn table_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        Ok(desired <= MAX_TABLE_ELEMENTS)
    }
}

pub struct Wasm {
    path: PathBuf,
    arguments: Vec<String>,
    memory: u64,
    variables: Vec<String>,
    is_lease: bool,
    engine: Engine,
    component: Option<ServicePre<State>>,
    session: SessionContext,
    live: Option<Live>,
}

struct Live {
    store: Store<State>,
    exports: Service,
    stderr: Stderr,
}

fn plain(error: wasmtime::Error) -> anyhow::Error {
    anyhow!("{error:#}")
}

impl Wasm {
    pub fn new(command: &[OsString], memory: u64, variables: Vec<String>, is_lease: bool) -> Result<Self> {
        let package = PathBuf::from(variable("FLAME_APP_DIR").unwrap_or_default());
        let candidates = [package.join(&command[0]), package.join("bin").join(&command[0])];
        let path = candidates
            .iter()
            .find(|path| path.is_file())
            .unwrap_or(&candidates[0])
            .clone();
        let engine = Engine::new(Config::new().epoch_interruption(true)).map_err(plain)?;
        let arguments = command.iter().map(|word| word.to_string_lossy().into()).collect();
        Ok(Self {
            path,
            arguments,
            memory,
            variables,
            is_lease,
            engine,
            component: None,
            session: Default::default(),
            live: None,
        })
    }

    fn load(&self) -> Result<ServicePre<State>> {
        let component = compiled(&self.engine, &std::fs::read(&self.path)?)?;
        let mut linker = Linker::new(&self.engine);
        wasmtime_wasi::p2::add_to_linker_sync(&mut linker).map_err(plain)?;
        linker
            .instantiate_pre(&component)
            .and_then(ServicePre::new)
            .map_err(plain)
    }

    fn instantiate(&self) -> Result<Live> {
        let mut wasi = WasiCtx::builder();
        let stderr = Stderr::default();
        wasi.args(&self.arguments)
            .inherit_stdout()
            .stderr(stderr.clone())
            .allow_tcp(false)
            .allow_udp(false);
        wasi.envs(
            &self
                .variables
                .iter()
                .filter_map(|name| Some((name, std::env::var(name).ok()?)))
                .collect::<Vec<_>>(),
        );
        let state = State {
            wasi: wasi.build(),
            table: ResourceTable::new(),
            memory_left: self.memory as usize,
            was_refused_memory: false,
        };
        let mut store = Store::new(&self.engine, state);
        store.limiter(|state| state);
        store.set_epoch_deadline(1);
        let component = self.component.as_ref().context("the component is not loaded")?;
        let entered = component.instantiate(&mut store).and_then(|exports| {
            Ok((
                exports.call_enter(
                    &mut store,
                    &self.session.session_id,
                    self.session.common_data.as_deref(),
                )?,
                exports,
            ))
        });
        let (verdict, exports) = entered.map_err(|trap| self.explain(&trap, &store, &stderr))?;
        verdict.map_err(|refusal| anyhow!(refusal))?;
        Ok(Live {
            store,
            exports,
            stderr,
        })
    }

    fn explain(&self, trap: &wasmtime::Error, store: &Store<State>, stderr: &Stderr) -> anyhow::Error {
        let limit = format!(
            "ran out of memory at its limit of {}, and ",
            flame_core::format_size(self.memory)
        );
        let limit = if store.data().was_refused_memory {
            &limit
        } else {
            ""
        };
        anyhow!(
            "the component {limit}trapped: {}{}",
            trap.root_cause(),
            stderr.last_words()
        )
    }

    fn call(&mut self, task: &TaskContext<'_>) -> Result<Option<Vec<u8>>> {
        let engine = self.engine.clone();
        let mut since = None;
        let stop = move || {
            engine.increment_epoch();
            if since.get_or_insert_with(Instant::now).elapsed() > STOP_LIMIT {
                std::process::exit(1);
            }
        };
        watched(task, stop, || {
            if self.live.is_none() && self.is_lease {
                eprintln!("the lease's component has trapped, and is not started again");
                std::process::exit(1);
            }
            let mut live = self.live.take().map_or_else(|| self.instantiate(), Ok)?;
            live.store.set_epoch_deadline(1);
            live.store.data_mut().was_refused_memory = false;
            let called = live.exports.call_invoke(&mut live.store, task.input());
            let verdict = called.map_err(|trap| self.explain(&trap, &live.store, &live.stderr))?;
            self.live = Some(live);
            verdict.map_err(|error| anyhow!(error))
        })
    }
}

/// Compiling takes seconds, so instances go one at a time and all but the first find the result. In a sandbox
/// there is nowhere to keep it.
fn compiled(engine: &Engine, bytes: &[u8]) -> Result<Component> {
    let directory = home().join("data/wasm");
    let mut settings = DefaultHasher::new();
    engine.precompile_compatibility_hash().hash(&mut settings);
    let path = directory.join(format!(
        "{}-{:x}",
        hex::encode(Sha256::digest(bytes)),
        settings.finish()
    ));
    let lock_file = flame_config::home::create_private(&directory)
        .ok()
        .and_then(|()| std::fs::File::create(path.with_extension("lock")).ok());
    let Some(_locked) = lock_file.filter(|lock_file| lock_file.lock().is_ok()) else {
        return Component::new(engine, bytes).map_err(plain);
    };
    // SAFETY: only this function writes there, whole files at a time, in a directory that is the worker's
    // alone.
    if let Ok(component) = unsafe { Component::deserialize_file(engine, &path) } {
        return Ok(component);
    }
    let component = Component::new(engine, bytes).map_err(plain)?;
    if let Err(error) = keep(&component, &directory, &path) {
        eprintln!("cannot keep the compiled component: {error}");
    }
    Ok(component)
}

fn keep(component: &Component, directory: &Path, path: &Path) -> Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    std::io::Write::write_all(&mut draft, &component.serialize().map_err(plain)?)?;
    draft.as_file().sync_data()?;
    draft.persist(path)?;
    let dated = |entry: std::fs::DirEntry| {
        Some((
            std::cmp::Reverse(entry.metadata().ok()?.modified().ok()?),
            entry.path(),
        ))
    };
    let mut files: Vec<_> = std::fs::read_dir(directory)?
        .flatten()
        .filter_map(dated)
        .collect();
    files.sort();
    // Each has a lock file beside it.
    for (_, old) in files.iter().skip(2 * MAX_COMPILED) {
        std::fs::remove_file(old)?;
    }
    Ok(())
}

impl NativeService for Wasm {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        self.session = session.clone();
        self.component = Some(
            self.load()
                .with_context(|| format!("cannot load the component {}", self.path.display()))
                .map_err(failure)?,
        );
        self.live = Some(self.instantiate().map_err(failure)?);
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        Ok(self.call(task).map_err(failure)?.map(Into::into))
    }

    fn leave(&mut self) {
        if let Some(Live {
            mut store, exports, ..
        }) = self.live.take()
        {
            store.set_epoch_deadline(1);
            let _ = exports.call_leave(&mut store);
        }
    }
}
