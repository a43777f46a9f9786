//! Counts and latencies since this manager started. The cost is per run of tasks, and nothing while idle.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use flame_core::{Caller, Cluster, Counts, Millis, Record, SessionNumber, TaskId, Tenant};
use rangemap::RangeMap;
use serde::Serialize;

const HISTORY: Millis = 300_000;
const SHORTEST: f64 = 0.000_125;
const BUCKETS_PER_DOUBLING: usize = 4;
/// The last reaches past half an hour, and takes all that is longer.
const BUCKETS: usize = 24 * BUCKETS_PER_DOUBLING + 2;

#[derive(Clone, Debug)]
pub struct Latencies {
    buckets: [u64; BUCKETS],
    pub seconds: f64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            buckets: [0; BUCKETS],
            seconds: 0.0,
        }
    }
}

impl Latencies {
    fn bound(bucket: usize) -> f64 {
        SHORTEST * (bucket as f64 / BUCKETS_PER_DOUBLING as f64).exp2()
    }

    fn add(&mut self, latency: Duration, count: u64) {
        let bucket =
            ((latency.as_secs_f64() / SHORTEST).log2() * BUCKETS_PER_DOUBLING as f64).ceil() as usize;
        self.buckets[bucket.min(BUCKETS - 1)] += count;
        self.seconds += latency.as_secs_f64() * count as f64;
    }

    pub fn merge(&mut self, other: &Self) {
        for (own, more) in self.buckets.iter_mut().zip(other.buckets) {
            *own += more;
        }
        self.seconds += other.seconds;
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Bounds in seconds, each four times the last, with the tasks that took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        self.running_totals()
            .take(BUCKETS - 1)
            .step_by(2 * BUCKETS_PER_DOUBLING)
    }

    fn running_totals(&self) -> impl Iterator<Item = (f64, u64)> {
        self.buckets.iter().enumerate().scan(0, |sum, (bucket, count)| {
            *sum += count;
            Some((Self::bound(bucket), *sum))
        })
    }

    fn percentile_ms(&self, percent: u64) -> Option<f64> {
        let rank = (self.count() * percent).div_ceil(100).max(1);
        self.running_totals()
            .find(|(_, sum)| *sum >= rank)
            .map(|(bound, _)| bound * 1000.0)
    }
}

/// One second in which something happened.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Second {
    at: Millis,
    finished: u64,
    failed: u64,
    queued: u64,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub submitted: u64,
    /// Only those of finished tasks are set.
    pub counts: Counts,
    pub latencies: Latencies,
}

#[derive(Default)]
struct Series {
    totals: Totals,
    history: VecDeque<Second>,
    current: Second,
    current_latencies: Latencies,
}

impl Series {
    fn so_far(&self) -> Second {
        let percentile = |percent| self.current_latencies.percentile_ms(percent);
        Second {
            p50_ms: percentile(50),
            p99_ms: percentile(99),
            ..self.current
        }
    }

    fn reach(&mut self, now: Millis) {
        let at = now - now % 1000;
        if at != self.current.at {
            self.history.push_back(self.so_far());
            while self
                .history
                .front()
                .is_some_and(|second| second.at + HISTORY < at)
            {
                self.history.pop_front();
            }
            self.current = Second {
                at,
                queued: self.current.queued,
                ..Default::default()
            };
            self.current_latencies = Latencies::default();
        }
    }
}

#[derive(Default)]
pub(crate) struct Statistics {
    all: Series,
    by_tenant: HashMap<Tenant, Series>,
    accepted: HashMap<SessionNumber, (Tenant, RangeMap<TaskId, Instant>)>,
}

impl Statistics {
    pub fn new(core: &Cluster) -> Self {
        let mut statistics = Self::default();
        for tenant in core.tenant_uses(&Caller::administrator()) {
            for series in statistics.series(&tenant.name.unwrap_or_default().into()) {
                series.current.queued += tenant.pending + tenant.running;
            }
        }
        for info in core
            .open_sessions()
            .filter_map(|number| core.open_session_info(number))
        {
            statistics.accepted.insert(
                info.number,
                (flame_core::split_name(&info.id).0.into(), RangeMap::new()),
            );
        }
        statistics
    }

    fn series(&mut self, tenant: &Tenant) -> [&mut Series; 2] {
        [&mut self.all, self.by_tenant.entry(tenant.clone()).or_default()]
    }

    pub fn note(&mut self, now: Millis, record: &Record) {
        match record {
            Record::Session(info) if info.ended.is_some() => {
                self.accepted.remove(&info.number);
            }
            Record::Session(info) => {
                self.accepted
                    .entry(info.number)
                    .or_insert_with(|| (flame_core::split_name(&info.id).0.into(), RangeMap::new()));
            }
            Record::Submitted { session, inputs, .. } => {
                let Some((tenant, times)) = self.accepted.get_mut(session) else {
                    return;
                };
                times.insert(inputs.first..inputs.end(), Instant::now());
                let tenant = tenant.clone();
                let count = inputs.items.len() as u64;
                for series in self.series(&tenant) {
                    series.reach(now);
                    series.totals.submitted += count;
                    series.current.queued += count;
                }
            }
            Record::Finished {
                session, outcomes, ..
            } => {
                let Some((tenant, times)) = self.accepted.get_mut(session) else {
                    return;
                };
                let tasks = outcomes.first..outcomes.end();
                let counts = Counts::of(&outcomes.items);
                for series in [&mut self.all, self.by_tenant.entry(tenant.clone()).or_default()] {
                    series.reach(now);
                    series.totals.counts += counts;
                    series.current.finished += counts.total();
                    series.current.failed += counts.failed;
                    series.current.queued = series.current.queued.saturating_sub(counts.total());
                    for (batch, since) in times.overlapping(&tasks) {
                        let latency = since.elapsed();
                        let count = batch.end.min(tasks.end) - batch.start.max(tasks.start);
                        series.totals.latencies.add(latency, count);
                        series.current_latencies.add(latency, count);
                    }
                }
                times.remove(tasks);
            }
            _ => {}
        }
    }

    /// The whole cluster's for the administrator, else the tenant's own.
    pub fn seen_by(&self, caller: &Caller, now: Millis) -> (Totals, Vec<Second>) {
        let series = if caller.is_administrator() {
            Some(&self.all)
        } else {
            self.by_tenant.get(&caller.tenant)
        };
        series.map_or_else(Default::default, |series| {
            let seconds = series.history.iter().copied().chain([series.so_far()]);
            (
                series.totals.clone(),
                seconds.filter(|second| second.at + HISTORY >= now).collect(),
            )
        })
    }

    pub fn of_tenants(&self) -> Vec<(Tenant, Totals)> {
        self.by_tenant
            .iter()
            .map(|(tenant, series)| (tenant.clone(), series.totals.clone()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_a_bucket_and_bounds_are_cumulative() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.percentile_ms(50), None);
        latencies.add(Duration::ZERO, 1);
        latencies.add(Duration::from_millis(3), 97);
        latencies.add(Duration::from_secs(1), 1);
        latencies.add(Duration::from_secs(1 << 30), 1);
        assert!((3.0..3.6).contains(&latencies.percentile_ms(50).unwrap()));
        assert!((1000.0..1200.0).contains(&latencies.percentile_ms(99).unwrap()));
        let bounds: Vec<_> = latencies.cumulative().collect();
        assert_eq!(
            (bounds[0], bounds[2], bounds[3], bounds.last().unwrap().1),
            ((0.000_125, 1), (0.002, 1), (0.008, 98), 99)
        );
    }
}
