//! Deciding how many workers there should be.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use flame_config::ProvisionerConfig;
use flame_core::{NodeState, NodeUse, Resources};
use flame_manager::{Manager, Supply};

use crate::source::{Job, Source};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A worker that runs for this long without attaching is given back.
const ATTACH_LIMIT: Duration = Duration::from_secs(300);
/// So that a large demand is looked at again between its requests.
const REQUESTS_PER_ROUND: usize = 32;

struct Worker {
    has_attached: bool,
    is_released: bool,
    /// When it was last needed or, before it attaches, last waited for.
    last_needed: Instant,
    started: Option<Instant>,
}

impl Worker {
    fn new() -> Self {
        Self {
            has_attached: false,
            is_released: false,
            last_needed: Instant::now(),
            started: None,
        }
    }
}

pub struct Fleet {
    manager: Manager,
    config: ProvisionerConfig,
    prefix: String,
    endpoints: String,
    workers: HashMap<String, Worker>,
    has_listed: bool,
    failure: Option<Failure>,
}

/// The last thing that went wrong with the source.
struct Failure {
    cause: String,
    retry_at: Instant,
    pause: Duration,
}

/// Workers of this size that the instances would fill. Those too large for one are left out.
fn workers_for(demand: &[(Resources, u64)], each: Resources) -> usize {
    let part = |(slot, count): &(Resources, u64)| match slot.count_in(each) {
        0 => 0.0,
        fitting => *count as f64 / fitting.min(128) as f64,
    };
    demand.iter().map(part).sum::<f64>().ceil() as usize
}

impl Fleet {
    pub fn new(
        manager: Manager,
        mut config: ProvisionerConfig,
        prefix: String,
        endpoints: String,
        default_command: Vec<String>,
    ) -> Self {
        if config.command.is_empty() {
            config.command = default_command;
        }
        Self {
            manager,
            config,
            prefix,
            endpoints,
            workers: HashMap::new(),
            has_listed: false,
            failure: None,
        }
    }

    pub async fn run<S: Source>(mut self, mut source: S) {
        loop {
            let note = match self.round(&mut source).await {
                Ok(note) => note,
                Err(error) => {
                    self.fail(error);
                    None
                }
            };
            // A failure is told while it holds requests back, and forgotten once all has been well for a
            // while.
            if self
                .failure
                .as_ref()
                .is_some_and(|failure| failure.retry_at.elapsed() > LONGEST_BACKOFF)
            {
                self.failure = None;
            }
            let note = match &self.failure {
                Some(Failure { cause, pause, .. }) if self.is_backing_off() => Some(format!(
                    "asking {} for a worker failed, and is tried again after {} s: {cause}",
                    S::NAME,
                    pause.as_secs()
                )),
                _ => note,
            };
            if let Err(error) = self.manager.set_provisioning_note(note) {
                self.fail(error.into());
            }
            tokio::time::sleep(S::PACE).await;
        }
    }

    fn is_backing_off(&self) -> bool {
        self.failure
            .as_ref()
            .is_some_and(|failure| Instant::now() < failure.retry_at)
    }

    fn fail(&mut self, error: anyhow::Error) {
        if !self.is_backing_off() {
            let pause = self
                .failure
                .as_ref()
                .map_or(FIRST_BACKOFF, |last| (last.pause * 2).min(LONGEST_BACKOFF));
            tracing::warn!("cannot provision workers: {error:#}");
            self.failure = Some(Failure {
                cause: format!("{error:#}"),
                retry_at: Instant::now() + pause,
                pause,
            });
        }
    }

    /// Returns what a waiting task should be told.
    async fn round<S: Source>(&mut self, source: &mut S) -> Result<Option<String>> {
        let is_quiet = self.has_listed && self.workers.is_empty() && self.config.min_workers == 0;
        if (is_quiet && !self.manager.has_unmet_demand().await?)
            || (!self.has_listed && self.is_backing_off())
        {
            return Ok(None);
        }
        self.has_listed = false;
        let jobs = source.jobs().await?;
        self.has_listed = true;
        let Supply {
            now,
            nodes,
            unmet_demand: demand,
        } = self.manager.supply().await?;
        let nodes: HashMap<&str, &NodeUse> = nodes.iter().map(|node| (&*node.name, node)).collect();
        self.forget_ended(source, &jobs, &nodes);

        let wanted = workers_for(&demand, self.config.resources);
        let is_staying =
            |job: &&Job| !job.is_ending && nodes.get(&*job.name).is_none_or(|node| !node.draining);
        let mut staying = jobs.iter().filter(is_staying).count();
        let mut coming = Vec::new();
        for job in &jobs {
            let worker = self.workers.entry(job.name.clone()).or_insert_with(Worker::new);
            let node = nodes.get(&*job.name);
            if node.is_some() && !worker.has_attached {
                worker.has_attached = true;
                self.failure = None;
                worker.last_needed = Instant::now();
            }
            let since_task = node
                .and_then(|node| node.last_task_at)
                .map(|at| Duration::from_millis(now.saturating_sub(at)));
            if node.map_or(wanted > 0, |node| node.is_needed) {
                worker.last_needed = Instant::now();
            }
            let idle = worker
                .last_needed
                .elapsed()
                .min(since_task.unwrap_or(Duration::MAX));
            let is_surplus = idle > self.config.idle_timeout.max(S::PACE / 2)
                && staying > self.config.min_workers
                && is_staying(&job);
            let is_over = match node {
                _ if worker.is_released => false,
                Some(node) if node.state == NodeState::Ready && node.draining => node.instances == 0,
                Some(node) if node.state == NodeState::Ready && (job.is_ending || is_surplus) => {
                    staying -= usize::from(is_surplus);
                    self.manager.retire_node(job.name.clone(), job.is_ending).await?;
                    false
                }
                Some(node) => node.state == NodeState::NotReady,
                None if job.waits_because.is_none()
                    && worker.started.get_or_insert_with(Instant::now).elapsed() > ATTACH_LIMIT =>
                {
                    true
                }
                None if is_surplus => {
                    staying -= 1;
                    true
                }
                None => {
                    coming.push(job);
                    false
                }
            };
            if is_over {
                tracing::info!("releasing worker <{}>", job.name);
                source.release(&job.name).await?;
                worker.is_released = true;
            }
        }

        let lacking = wanted
            .saturating_sub(coming.len())
            .max(self.config.min_workers.saturating_sub(staying));
        let more = lacking
            .min(self.config.max_workers.saturating_sub(jobs.len()))
            .min(REQUESTS_PER_ROUND);
        if !self.is_backing_off() {
            for _ in 0..more {
                self.request(source).await?;
            }
        }
        Ok(match coming.iter().find_map(|job| job.waits_because.as_ref()) {
            Some(why) => Some(format!(
                "{} workers have been asked for, and {} says: {why}",
                coming.len() + more,
                S::NAME
            )),
            None if coming.len() + more > 0 => {
                Some(format!("{} workers have been asked for", coming.len() + more))
            }
            None if lacking > 0 => Some(format!(
                "the provisioner's max_workers of {} is reached",
                self.config.max_workers
            )),
            None => demand
                .iter()
                .any(|(slot, _)| !slot.fits_in(self.config.resources))
                .then(|| format!("provisioned workers have only {}", self.config.resources)),
        })
    }

    fn forget_ended(&mut self, source: &mut impl Source, jobs: &[Job], nodes: &HashMap<&str, &NodeUse>) {
        let listed: std::collections::HashSet<&str> = jobs.iter().map(|job| &*job.name).collect();
        let ended: Vec<_> = self
            .workers
            .extract_if(|name, _| !listed.contains(&**name))
            .collect();
        for (name, worker) in ended {
            let cause = source.cause_of_end(&name);
            if !worker.has_attached && !worker.is_released && !nodes.contains_key(&*name) {
                self.fail(anyhow!("worker <{name}> ended before it attached: {cause}"));
            }
        }
    }

    async fn request<S: Source>(&mut self, source: &mut S) -> Result<()> {
        let name = format!("{}{:.8}", self.prefix, uuid::Uuid::new_v4().simple().to_string());
        let Resources { cpu, memory, gpu } = self.config.resources;
        let own = [
            "--name",
            &name,
            "--resources",
            &format!("cpu={cpu},mem={memory},gpu={gpu}"),
            "--endpoint",
            &self.endpoints,
        ]
        .map(String::from);
        source
            .request(&name, &[&self.config.command[..], &own].concat())
            .await?;
        tracing::info!("asked {} for worker <{name}>", S::NAME);
        self.workers.insert(name, Worker::new());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn demand_is_packed_into_workers_and_what_cannot_fit_is_left_out() {
        let resources = |text: &str| text.parse::<Resources>().unwrap();
        let each = resources("cpu=4,mem=8g");
        assert_eq!(workers_for(&[], each), 0);
        assert_eq!(workers_for(&[(resources("cpu=1,mem=1g"), 5)], each), 2);
        assert_eq!(
            workers_for(
                &[(resources("cpu=1,mem=1g"), 2), (resources("cpu=1,mem=4g"), 1)],
                each
            ),
            1
        );
        assert_eq!(workers_for(&[(resources("cpu=1,gpu=1"), 9)], each), 0);
    }
}
