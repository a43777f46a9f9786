//! Limits on a sandbox's memory and processes, through control groups of either version.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::unistd::{AccessFlags, access};

const ROOT: &str = "/sys/fs/cgroup";
const PREFIX: &str = "flame-sandbox-";
/// An empty group this old was left by a worker that was killed.
const ABANDONED: Duration = Duration::from_secs(60);

/// Where this worker may make groups. With version 2, the two are the same.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cgroups(Option<[PathBuf; 2]>);

/// Its memory and its process directories.
pub(super) struct Cgroup([PathBuf; 2]);

impl Cgroups {
    /// Call it before the worker starts any process.
    pub fn find() -> Self {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = |controller: &str| {
            let lines = membership
                .lines()
                .filter_map(|line| line.split_once(':')?.1.split_once(":/"));
            let (_, path) = lines
                .into_iter()
                .find(|(names, _)| names.split(',').any(|name| name == controller))?;
            Some(Path::new(ROOT).join(controller).join(path))
                .filter(|group| access(&group.join("cgroup.procs"), AccessFlags::W_OK).is_ok())
        };
        let first = || Some([own("memory")?, own("pids")?]);
        let parents = first().or_else(|| {
            own("")
                .filter(|group| delegate(group).is_some())
                .map(|group| [group.clone(), group])
        });
        for entry in parents
            .iter()
            .flatten()
            .flat_map(fs::read_dir)
            .flatten()
            .flatten()
        {
            let age = entry
                .metadata()
                .and_then(|group| group.modified())
                .ok()
                .and_then(|at| at.elapsed().ok());
            if entry.file_name().to_string_lossy().starts_with(PREFIX) && age > Some(ABANDONED) {
                let _ = fs::remove_dir(entry.path());
            }
        }
        Self(parents)
    }

    /// `None` if this worker may make no groups.
    pub(super) async fn confine(&self, pid: i32, memory: u64, processes: u64) -> Result<Option<Cgroup>> {
        let Some(parents) = &self.0 else { return Ok(None) };
        let name = format!("{PREFIX}{}", uuid::Uuid::new_v4().simple());
        let cgroup = Cgroup(parents.clone().map(|parent| parent.join(&name)));
        // Moving a process waits for every CPU to pass a quiet moment.
        let confine = move || cgroup.confine(pid, memory, processes).map(|()| Some(cgroup));
        tokio::task::spawn_blocking(confine)
            .await?
            .context("cannot limit the sandbox with a control group")
    }
}

/// In version 2 a group has either processes or limited children, so a worker that is alone moves down one.
fn delegate(group: &Path) -> Option<()> {
    let has = |file: &str| {
        fs::read_to_string(group.join(file))
            .is_ok_and(|names| names.contains("memory") && names.contains("pids"))
    };
    if has("cgroup.subtree_control") {
        return Some(());
    }
    let own = std::process::id().to_string();
    if !has("cgroup.controllers") || fs::read_to_string(group.join("cgroup.procs")).ok()?.trim() != own {
        return None;
    }
    fs::create_dir_all(group.join("worker")).ok()?;
    fs::write(group.join("worker/cgroup.procs"), own).ok()?;
    fs::write(group.join("cgroup.subtree_control"), "+memory +pids").ok()
}

impl Cgroup {
    fn confine(&self, pid: i32, memory: u64, processes: u64) -> std::io::Result<()> {
        let [of_memory, of_processes] = &self.0;
        for group in &self.0 {
            fs::create_dir_all(group)?;
        }
        let is_version_2 = of_memory == of_processes;
        let (limit, swap) = if is_version_2 {
            ("memory.max", ("memory.swap.max", 0))
        } else {
            ("memory.limit_in_bytes", ("memory.memsw.limit_in_bytes", memory))
        };
        fs::write(of_memory.join(limit), memory.to_string())?;
        // A kernel that does not count swap has no such file.
        let _ = fs::write(of_memory.join(swap.0), swap.1.to_string());
        fs::write(of_processes.join("pids.max"), processes.to_string())?;
        for group in self.0.iter() {
            fs::write(group.join("cgroup.procs"), pid.to_string())?;
        }
        Ok(())
    }

    pub fn has_killed(&self) -> bool {
        let events = ["memory.events", "memory.oom_control"]
            .into_iter()
            .find_map(|file| fs::read_to_string(self.0[0].join(file)).ok());
        events.is_some_and(|events| {
            events
                .lines()
                .any(|line| line.strip_prefix("oom_kill ").is_some_and(|count| count != "0"))
        })
    }
}

impl Drop for Cgroup {
    /// Its last process may take a moment to go.
    fn drop(&mut self) {
        let groups = self.0.clone();
        let remove = move || {
            for pause in (0..12).map(|doublings| Duration::from_millis(1 << doublings)) {
                if groups
                    .iter()
                    .filter(|group| fs::remove_dir(group).is_err() && group.exists())
                    .count()
                    == 0
                {
                    return;
                }
                std::thread::sleep(pause);
            }
        };
        drop(std::thread::Builder::new().spawn(remove));
    }
}
