//! `/metrics`, in Prometheus's text format. No label takes a value from a session, task or node.

use std::collections::BTreeMap;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use flame_core::{NodeState, NodeUse, Resources};
use flame_manager::{Latencies, Totals};
use flame_wire::lock;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{TEXT_FORMAT, TextEncoder};

use super::Admin;
use crate::http::problem::{Code, Problem};

const MAX_TENANTS: usize = 100;
const OTHERS: &str = "_other";

#[derive(Default)]
struct Tenant {
    totals: Totals,
    open_sessions: u64,
    pending: u64,
    running: u64,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

fn labelled(labels: Labels) -> Metric {
    let mut pairs = Vec::new();
    for (name, value) in labels {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_string());
        pair.set_value(value.to_string());
        pairs.push(pair);
    }
    Metric::from_label(pairs)
}

fn counter(labels: Labels, value: u64) -> Metric {
    let mut counter = Counter::default();
    counter.set_value(value as f64);
    let mut metric = labelled(labels);
    metric.set_counter(counter);
    metric
}

fn gauge(labels: Labels, value: u64) -> Metric {
    let mut gauge = Gauge::default();
    gauge.set_value(value as f64);
    let mut metric = labelled(labels);
    metric.set_gauge(gauge);
    metric
}

fn histogram(labels: Labels, latencies: &Latencies) -> Metric {
    let mut buckets = Vec::new();
    for (bound, count) in latencies.cumulative() {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(count);
        buckets.push(bucket);
    }
    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets);
    histogram.set_sample_sum(latencies.seconds);
    histogram.set_sample_count(latencies.count());
    let mut metric = labelled(labels);
    metric.set_histogram(histogram);
    metric
}

fn family(name: &str, kind: MetricType, help: &str, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("flame_{name}"));
    family.set_field_type(kind);
    family.set_help(help.into());
    family.set_metric(metrics);
    family
}

fn of_tenants(tenants: &BTreeMap<String, Tenant>) -> Vec<MetricFamily> {
    let mut submitted = Vec::new();
    let mut finished = Vec::new();
    let mut latencies = Vec::new();
    let mut unfinished = Vec::new();
    let mut sessions = Vec::new();
    for (name, tenant) in tenants {
        let label = ("tenant", name.as_str());
        let counts = tenant.totals.counts;
        submitted.push(counter(&[label], tenant.totals.submitted));
        finished.push(counter(&[label, ("outcome", "succeeded")], counts.succeeded));
        finished.push(counter(&[label, ("outcome", "failed")], counts.failed));
        finished.push(counter(&[label, ("outcome", "cancelled")], counts.cancelled));
        latencies.push(histogram(&[label], &tenant.totals.latencies));
        unfinished.push(gauge(&[label, ("state", "pending")], tenant.pending));
        unfinished.push(gauge(&[label, ("state", "running")], tenant.running));
        sessions.push(gauge(&[label], tenant.open_sessions));
    }
    vec![
        family(
            "tasks_submitted_total",
            MetricType::COUNTER,
            "Tasks accepted.",
            submitted,
        ),
        family(
            "tasks_finished_total",
            MetricType::COUNTER,
            "Tasks that have ended.",
            finished,
        ),
        family(
            "task_latency_seconds",
            MetricType::HISTOGRAM,
            "From a task's acceptance to its result.",
            latencies,
        ),
        family("tasks", MetricType::GAUGE, "Unfinished tasks.", unfinished),
        family(
            "sessions_open",
            MetricType::GAUGE,
            "Open sessions, leases included.",
            sessions,
        ),
    ]
}

fn of_nodes(nodes: &[NodeUse]) -> Vec<MetricFamily> {
    let mut by_state = Vec::new();
    for state in [NodeState::Ready, NodeState::Unknown, NodeState::NotReady] {
        let count = nodes.iter().filter(|node| node.state == state).count();
        by_state.push(gauge(&[("state", &format!("{state:?}"))], count as u64));
    }
    let instances = nodes.iter().map(|node| node.instances as u64).sum();
    let mut capacity = Resources::NONE;
    let mut used = Resources::NONE;
    for node in nodes.iter().filter(|node| node.state == NodeState::Ready) {
        capacity += node.capacity;
        used += node.used;
    }
    let by_resource = |total: Resources| {
        vec![
            gauge(&[("resource", "cpu")], total.cpu),
            gauge(&[("resource", "memory")], total.memory),
            gauge(&[("resource", "gpu")], total.gpu),
        ]
    };
    vec![
        family(
            "nodes",
            MetricType::GAUGE,
            "Nodes that the manager knows.",
            by_state,
        ),
        family(
            "instances",
            MetricType::GAUGE,
            "Instances on all nodes.",
            vec![gauge(&[], instances)],
        ),
        family(
            "capacity",
            MetricType::GAUGE,
            "Cores, bytes and GPUs of the ready nodes.",
            by_resource(capacity),
        ),
        family(
            "used",
            MetricType::GAUGE,
            "What instances hold of that.",
            by_resource(used),
        ),
    ]
}

/// The first tenants to be scraped keep their names for good, so that no counter ever moves.
fn entry<'a>(admin: &Admin, tenants: &'a mut BTreeMap<String, Tenant>, name: &str) -> &'a mut Tenant {
    let mut named = lock(&admin.shared.named_tenants);
    if named.len() < MAX_TENANTS {
        named.insert(name.into());
    }
    tenants
        .entry(
            if name.is_empty() || named.contains(name) {
                name
            } else {
                OTHERS
            }
            .into(),
        )
        .or_default()
}

pub async fn metrics(admin: Admin) -> Result<Response, Problem> {
    let mut tenants = BTreeMap::new();
    for (name, more) in admin.manager.totals_by_tenant().await? {
        let totals = &mut entry(&admin, &mut tenants, &name).totals;
        totals.submitted += more.submitted;
        totals.counts += more.counts;
        totals.latencies.merge(&more.latencies);
    }
    let overview = admin.manager.overview().await?;
    for more in &overview.tenants {
        let tenant = entry(&admin, &mut tenants, more.name.as_deref().unwrap_or_default());
        tenant.open_sessions += more.open_sessions;
        tenant.pending += more.pending;
        tenant.running += more.running;
    }
    let mut families = of_tenants(&tenants);
    families.extend(of_nodes(&overview.nodes));
    if let Some(cache) = admin.cache_usage().await {
        let by_kind = vec![
            gauge(&[("kind", "disk")], cache.disk_bytes),
            gauge(&[("kind", "memory")], cache.memory_bytes),
        ];
        families.push(family(
            "cache_bytes",
            MetricType::GAUGE,
            "What the object cache holds.",
            by_kind,
        ));
    }
    let version = vec![gauge(&[("version", flame_wire::VERSION)], 1)];
    families.push(family(
        "build_info",
        MetricType::GAUGE,
        "The manager's version.",
        version,
    ));

    let encoded = TextEncoder::new().encode_to_string(&families);
    let text = encoded.map_err(|error| Code::Unavailable.because(error))?;
    Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response())
}
