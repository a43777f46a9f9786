//! What a process hands down to its children. On the local cluster, a task takes it from its caller.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;

use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

/// The session token that carries them. Tokens are in no reply, and go when their session ends.
const TOKEN: &str = "flame.surroundings";
/// Set in an instance whose worker chose its `CUDA_VISIBLE_DEVICES`.
pub const GPUS_VARIABLE: &str = "FLAME_GPUS";

const LIMITS: [Resource; 8] = [
    Resource::RLIMIT_AS,
    Resource::RLIMIT_CORE,
    Resource::RLIMIT_CPU,
    Resource::RLIMIT_DATA,
    Resource::RLIMIT_FSIZE,
    Resource::RLIMIT_MEMLOCK,
    Resource::RLIMIT_NOFILE,
    Resource::RLIMIT_STACK,
];
/// An instance needs the first two itself. Python ignores the others in every program, but not in its
/// children.
const OWN_SIGNALS: [Signal; 4] = [Signal::SIGCHLD, Signal::SIGURG, Signal::SIGPIPE, Signal::SIGXFSZ];

/// The kernel's part.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessSettings {
    umask: Option<u32>,
    cpus: Vec<usize>,
    niceness: i32,
    ignored_signals: Vec<i32>,
    blocked_signals: Vec<i32>,
    /// The soft limits, in the order of `LIMITS`.
    limits: Vec<u64>,
}

impl ProcessSettings {
    pub fn of_this_thread() -> Self {
        // The call that reads the umask also changes it, which other threads would see.
        let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
        let field = |name: &str, radix: u32| {
            let text = status.lines().find_map(|line| line.strip_prefix(name))?;
            u64::from_str_radix(text.trim(), radix).ok()
        };
        let signals = |name: &str| {
            let mask = field(name, 16).unwrap_or(0);
            let numbers = Signal::iterator()
                .filter(|it| !OWN_SIGNALS.contains(it))
                .map(|it| it as i32);
            numbers.filter(|number| (mask >> (number - 1)) & 1 == 1).collect()
        };
        Self {
            umask: field("Umask:", 8).map(|mask| mask as u32),
            cpus: cpus_of(0),
            niceness: niceness_of(0),
            ignored_signals: signals("SigIgn:"),
            blocked_signals: signals("SigBlk:"),
            limits: LIMITS
                .iter()
                .map(|limit| getrlimit(*limit).map_or(u64::MAX, |(soft, _)| soft))
                .collect(),
        }
    }

    /// Gives this process the settings, and returns a sentence for each that the kernel refused.
    pub fn adopt(&self) -> Vec<String> {
        let mut refusals = Vec::new();
        if let Some(mask) = self.umask {
            umask(Mode::from_bits_truncate(mask));
        }
        if self.cpus != cpus_of(0) && !self.pin_threads() {
            refusals.push("tasks cannot have the caller's CPU affinity".to_owned());
        }
        if self.niceness != niceness_of(0) && !self.renice_threads() {
            let own = niceness_of(0);
            let wanted = self.niceness;
            refusals.push(format!(
                "tasks have niceness {own}, and cannot have the caller's {wanted}"
            ));
        }
        for (limit, wanted) in LIMITS.into_iter().zip(&self.limits) {
            let Ok((_, hard)) = getrlimit(limit) else { continue };
            if setrlimit(limit, hard.min(*wanted), hard).is_err() || hard < *wanted {
                refusals.push(format!("tasks have a lower {limit:?} than the caller: {hard}"));
            }
        }
        for ignored in self
            .ignored_signals
            .iter()
            .filter_map(|number| Signal::try_from(*number).ok())
        {
            // SAFETY: ignoring a signal installs no handler.
            let _ = unsafe { signal(ignored, SigHandler::SigIgn) };
        }
        let blocked = self
            .blocked_signals
            .iter()
            .filter_map(|number| Signal::try_from(*number).ok());
        let _ = blocked.collect::<SigSet>().thread_block();
        let remedy = "the local cluster was started so, and `flame down` lets the next caller start it anew";
        refusals
            .into_iter()
            .map(|refusal| format!("{refusal}; {remedy}"))
            .collect()
    }

    fn pin_threads(&self) -> bool {
        let mut set = CpuSet::new();
        for cpu in &self.cpus {
            let _ = set.set(*cpu);
        }
        threads()
            .into_iter()
            .all(|thread| sched_setaffinity(Pid::from_raw(thread), &set).is_ok())
    }

    fn renice_threads(&self) -> bool {
        threads().into_iter().all(|thread| {
            // SAFETY: the call takes no pointer.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, thread.cast_unsigned(), self.niceness) == 0 }
        })
    }
}

/// Whether that process has fewer CPUs than this thread, or less priority.
pub fn is_more_restricted(pid: u32) -> bool {
    let pid = pid.cast_signed();
    niceness_of(pid) > niceness_of(0) || cpus_of(pid).len() < cpus_of(0).len()
}

/// Undoes what this process's starter ignored or blocked, as `nohup` does, before children inherit it.
pub fn reset_signals() {
    // Rust ignores SIGPIPE for itself, and restores it in each child.
    for other in Signal::iterator().filter(|it| *it != Signal::SIGPIPE) {
        // SAFETY: the default action is no handler. It is refused for SIGKILL and SIGSTOP, which is harmless.
        let _ = unsafe { signal(other, SigHandler::SigDfl) };
    }
    let _ = SigSet::empty().thread_set_mask();
}

/// Linux keeps affinity and niceness for each thread.
fn threads() -> Vec<i32> {
    let entries = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect()
}

fn cpus_of(pid: i32) -> Vec<usize> {
    let Ok(set) = sched_getaffinity(Pid::from_raw(pid)) else {
        return Vec::new();
    };
    (0..CpuSet::count())
        .filter(|cpu| set.is_set(*cpu) == Ok(true))
        .collect()
}

fn niceness_of(pid: i32) -> i32 {
    // SAFETY: the call takes no pointer.
    unsafe { libc::getpriority(libc::PRIO_PROCESS, pid.cast_unsigned()) }
}

/// For the services that run commands: `flame map`'s and `flmexec`.
#[derive(Serialize, Deserialize)]
pub struct Surroundings {
    settings: ProcessSettings,
    variables: Vec<(OsString, OsString)>,
}

impl Surroundings {
    /// This thread's, as a session's tokens.
    pub fn as_tokens() -> BTreeMap<String, String> {
        let own = Self {
            settings: ProcessSettings::of_this_thread(),
            variables: std::env::vars_os()
                .filter(|(name, _)| !is_the_worker_s(name))
                .collect(),
        };
        BTreeMap::from([(TOKEN.to_owned(), serde_json::to_string(&own).unwrap_or_default())])
    }

    /// Gives this process the surroundings among a session's tokens, if there are any.
    ///
    /// # Safety
    ///
    /// No other thread may be using the environment.
    pub unsafe fn adopt(tokens: &BTreeMap<String, String>) -> serde_json::Result<()> {
        let Some(token) = tokens.get(TOKEN) else {
            return Ok(());
        };
        let Self { settings, variables } = serde_json::from_str(token)?;
        let has_gpus = std::env::var_os(GPUS_VARIABLE).is_some();
        let stays = |name: &OsStr| is_the_worker_s(name) || (has_gpus && name == "CUDA_VISIBLE_DEVICES");
        for (name, _) in std::env::vars_os().filter(|(name, _)| !stays(name)) {
            // SAFETY: the caller has promised it.
            unsafe { std::env::remove_var(name) };
        }
        for (name, value) in variables.into_iter().filter(|(name, _)| !stays(name)) {
            // SAFETY: as above.
            unsafe { std::env::set_var(name, value) };
        }
        for refusal in settings.adopt() {
            eprintln!("flame: {refusal}");
        }
        Ok(())
    }
}

/// Flame's own variables include the credentials, of which the caller and the instance each keep theirs.
fn is_the_worker_s(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    name.starts_with("FLAME_") || name.starts_with("_FLAME_") || ["TMPDIR", "TMP", "TEMP"].contains(&&*name)
}
