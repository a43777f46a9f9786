//! `flmping-service`.

use std::time::{Duration, Instant};

use flame_sdk::Payload;
use flame_sdk::service::{self, Failure, Service, TaskContext};
use serde::{Deserialize, Serialize};

#[derive(Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub duration: Option<u64>,
    pub memory: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub message: String,
}

struct Ping {
    hostname: String,
}

pub fn serve() -> anyhow::Result<()> {
    Ok(service::run(Ping {
        hostname: flame_worker::hostname(),
    })?)
}

impl Service for Ping {
    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let began = Instant::now();
        let request: Option<Request> = task.input().map(serde_json::from_slice).transpose()?.flatten();
        let Request { duration, memory } = request.unwrap_or_default();
        let size = usize::try_from(memory.unwrap_or(0))?;
        let mut ballast = Vec::new();
        ballast.try_reserve_exact(size)?;
        ballast.resize(size, 1u8);
        if let Some(duration) = duration.map(Duration::from_millis) {
            while !task.should_stop()
                && let Some(left) = duration.checked_sub(began.elapsed())
            {
                std::thread::sleep(left.min(Duration::from_millis(20)));
            }
        }
        std::hint::black_box(&ballast);
        let hostname = &self.hostname;
        let millis = began.elapsed().as_millis() as u64;
        let message = format!("Completed on <{hostname}> in <{millis}> milliseconds with <{size}> memory");
        Ok(Some(serde_json::to_vec(&Reply { message })?.into()))
    }
}
