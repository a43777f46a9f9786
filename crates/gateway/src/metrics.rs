//! `/metrics`, in Prometheus's text format. No label takes a value from a session, task or node.

use std::collections::BTreeMap;
use std::fmt::Display;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use flame_core::{NodeState, NodeUse, Resources};
use flame_manager::Totals;
use flame_wire::lock;

use crate::Gateway;
use crate::problem::Problem;

const MAX_TENANTS: usize = 100;
const OTHERS: &str = "_other";

#[derive(Default)]
struct Tenant {
    totals: Totals,
    open_sessions: u64,
    pending: u64,
    running: u64,
}

#[derive(Default)]
struct Page {
    text: String,
    name: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.name = name;
        self.text += &format!("# HELP flame_{name} {help}\n# TYPE flame_{name} {kind}\n");
    }

    /// No value here has a character that would need escaping.
    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let labels: Vec<_> = labels.iter().map(|(label, value)| format!("{label}=\"{value}\"")).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.text += &format!("flame_{}{suffix}{labels} {value}\n", self.name);
    }

    fn tenants(&mut self, tenants: &BTreeMap<String, Tenant>) {
        self.family("tasks_submitted_total", "counter", "Tasks accepted.");
        tenants.iter().for_each(|(name, it)| self.sample("", &[("tenant", name)], it.totals.submitted));
        self.family("tasks_finished_total", "counter", "Tasks that have ended.");
        for (name, Tenant { totals: Totals { counts, .. }, .. }) in tenants {
            for (outcome, count) in
                [("succeeded", counts.succeeded), ("failed", counts.failed), ("cancelled", counts.cancelled)]
            {
                self.sample("", &[("tenant", name), ("outcome", outcome)], count);
            }
        }
        self.family("task_latency_seconds", "histogram", "From a task's acceptance to its result.");
        for (name, Tenant { totals: Totals { latencies, .. }, .. }) in tenants {
            let buckets = latencies.cumulative().map(|(bound, count)| (bound.to_string(), count));
            for (bound, count) in buckets.chain([("+Inf".into(), latencies.count())]) {
                self.sample("_bucket", &[("tenant", name), ("le", &bound)], count);
            }
            self.sample("_sum", &[("tenant", name)], latencies.seconds);
            self.sample("_count", &[("tenant", name)], latencies.count());
        }
        self.family("tasks", "gauge", "Unfinished tasks.");
        for (name, it) in tenants {
            self.sample("", &[("tenant", name), ("state", "pending")], it.pending);
            self.sample("", &[("tenant", name), ("state", "running")], it.running);
        }
        self.family("sessions_open", "gauge", "Open sessions, leases included.");
        tenants.iter().for_each(|(name, it)| self.sample("", &[("tenant", name)], it.open_sessions));
    }

    fn nodes(&mut self, nodes: &[NodeUse]) {
        self.family("nodes", "gauge", "Nodes that the manager knows.");
        for state in [NodeState::Ready, NodeState::Unknown, NodeState::NotReady] {
            self.sample(
                "",
                &[("state", &format!("{state:?}"))],
                nodes.iter().filter(|node| node.state == state).count(),
            );
        }
        self.family("instances", "gauge", "Instances on all nodes.");
        self.sample("", &[], nodes.iter().map(|node| node.instances).sum::<usize>());
        let ready = nodes.iter().filter(|node| node.state == NodeState::Ready);
        let (capacity, used) = ready
            .fold((Resources::NONE, Resources::NONE), |sum, node| (sum.0 + node.capacity, sum.1 + node.used));
        for (name, help, total) in [
            ("capacity", "Cores, bytes and GPUs of the ready nodes.", capacity),
            ("used", "What instances hold of that.", used),
        ] {
            self.family(name, "gauge", help);
            for (resource, amount) in [("cpu", total.cpu), ("memory", total.memory), ("gpu", total.gpu)] {
                self.sample("", &[("resource", resource)], amount);
            }
        }
    }
}

/// The first tenants to be scraped keep their names for good, so that no counter ever moves.
fn entry<'a>(gateway: &Gateway, tenants: &'a mut BTreeMap<String, Tenant>, name: &str) -> &'a mut Tenant {
    let mut named = lock(&gateway.named_tenants);
    if named.len() < MAX_TENANTS {
        named.insert(name.into());
    }
    tenants.entry(if name.is_empty() || named.contains(name) { name } else { OTHERS }.into()).or_default()
}

pub async fn metrics(gateway: Gateway) -> Result<Response, Problem> {
    let (mut tenants, mut page) = (BTreeMap::new(), Page::default());
    for (name, more) in gateway.manager.totals_by_tenant().await? {
        let totals = &mut entry(&gateway, &mut tenants, &name).totals;
        totals.submitted += more.submitted;
        totals.counts += more.counts;
        totals.latencies.merge(&more.latencies);
    }
    let overview = gateway.manager.overview().await?;
    for more in &overview.tenants {
        let tenant = entry(&gateway, &mut tenants, more.name.as_deref().unwrap_or_default());
        tenant.open_sessions += more.open_sessions;
        tenant.pending += more.pending;
        tenant.running += more.running;
    }
    page.tenants(&tenants);
    page.nodes(&overview.nodes);
    if let Some(cache) = crate::cluster::cache_usage(&gateway).await {
        page.family("cache_bytes", "gauge", "What the object cache holds.");
        page.sample("", &[("kind", "disk")], cache.disk_bytes);
        page.sample("", &[("kind", "memory")], cache.memory_bytes);
    }
    page.family("build_info", "gauge", "The manager's version.");
    page.sample("", &[("version", flame_wire::VERSION)], 1);
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], page.text).into_response())
}
