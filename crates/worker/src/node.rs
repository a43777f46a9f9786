//! What this machine has.

use flame_core::Resources;

/// The names under which applications run this executable, from `$FLAME_HOME/bin`.
pub const OWN_PROGRAMS: [&str; 4] = [
    "flmping-service",
    "flmexec-service",
    "flame-map-service",
    flame_wire::shims::SHIM_PROGRAM,
];

pub fn hostname() -> String {
    nix::unistd::gethostname().map_or_else(|_| "localhost".into(), |name| name.to_string_lossy().into())
}

/// CPUs and memory within any limits of this process's control group, and the visible GPUs.
pub fn detect_resources() -> Resources {
    let limit = |path| std::fs::read_to_string(path).ok()?.trim().parse::<u64>().ok();
    let installed = nix::sys::sysinfo::sysinfo().ok().map(|info| info.ram_total());
    let memory = [
        installed,
        limit("/sys/fs/cgroup/memory.max"),
        limit("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
    ];
    Resources {
        cpu: std::thread::available_parallelism().map_or(1, |count| count.get() as u64),
        memory: memory.into_iter().flatten().min().unwrap_or(0),
        gpu: gpu_names().len() as u64,
    }
}

/// The GPUs as `CUDA_VISIBLE_DEVICES` names them.
pub(crate) fn gpu_names() -> Vec<String> {
    if let Ok(list) = std::env::var("CUDA_VISIBLE_DEVICES") {
        // As for CUDA itself, the list ends at its first invalid entry.
        return list
            .split(',')
            .map(str::trim)
            .take_while(|name| !name.is_empty() && *name != "-1")
            .map(Into::into)
            .collect();
    }
    let is_gpu = |name: &str| {
        name.strip_prefix("nvidia")
            .is_some_and(|number| number.parse::<u32>().is_ok())
    };
    let devices = std::fs::read_dir("/dev").into_iter().flatten().flatten();
    let count = devices
        .filter(|device| is_gpu(&device.file_name().to_string_lossy()))
        .count();
    (0..count).map(|index| index.to_string()).collect()
}
