//! What the worker tells the agent in a sandbox, and the agent tells the guest in a microVM.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use nix::sys::resource::{Resource, setrlimit};
use serde::{Deserialize, Serialize};

use super::inside::WORK;
use crate::process::Program;

/// It is sent on a socket, since it may hold secrets that a command line would show.
#[derive(Serialize, Deserialize)]
pub(crate) struct Instructions {
    pub program: SentProgram,
    pub relay_ports: Vec<u16>,
    /// Bytes and processes, where no control group holds them.
    pub limits: Option<(u64, u64)>,
    pub machine: Option<Machine>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SentProgram {
    words: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    directory: OsString,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Machine {
    pub qemu: PathBuf,
    pub file_server: PathBuf,
    pub uses_kvm: bool,
    pub cpus: u64,
    pub memory: u64,
}

impl From<&Program> for SentProgram {
    fn from(program: &Program) -> Self {
        let Program {
            words,
            environment,
            directory,
        } = program.clone();
        Self {
            words,
            environment: environment.into_iter().collect(),
            directory: directory.into(),
        }
    }
}

impl Instructions {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok([&(json.len() as u32).to_le_bytes()[..], &json].concat())
    }

    pub fn read(from: &mut impl Read) -> Result<Self> {
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let mut json = vec![0; u32::from_le_bytes(length) as usize];
        from.read_exact(&mut json)?;
        Ok(serde_json::from_slice(&json)?)
    }

    pub fn command(&self) -> Command {
        let SentProgram {
            words,
            environment,
            directory,
        } = &self.program;
        let mut command = Command::new(words.first().cloned().unwrap_or_default());
        let directory = Some(PathBuf::from(directory)).filter(|directory| directory.is_dir());
        command
            .args(words.iter().skip(1))
            .env_clear()
            .envs(environment.iter().cloned())
            .current_dir(directory.unwrap_or(WORK.into()));
        if let Some((memory, processes)) = self.limits {
            let limit = move || {
                setrlimit(Resource::RLIMIT_DATA, memory, memory)?;
                Ok(setrlimit(Resource::RLIMIT_NPROC, processes, processes)?)
            };
            // SAFETY: the hook only makes system calls.
            unsafe { command.pre_exec(limit) };
        }
        command
    }
}
