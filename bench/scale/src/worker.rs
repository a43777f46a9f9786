//! A worker with no processes. It speaks the real protocol on a connection of its own, and each task echoes
//! its input.

use std::collections::BTreeMap;

use flame_core::{NodeInfo, NodeSpec, NodeState, Outcome, Payload};
use flame_wire::endpoint::{Address, MAX_MESSAGE};
use flame_wire::native::backend_client::BackendClient;
use flame_wire::native::to_worker::Message as Order;
use flame_wire::native::{
    Empty, FromWorker, InstanceReport, Report, Run, ToWorker, WorkerHello, from_worker, instance_report,
};
use flame_wire::security::Role;
use futures_util::{FutureExt, StreamExt};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::Result;

const TASK_NANOS: u64 = 1000;

pub async fn start(manager: &Address, number: usize) -> Result<()> {
    let spec = NodeSpec {
        name: format!("simulated-{number}"),
        capacity: "cpu=16,mem=64g".parse()?,
        ..Default::default()
    };
    let node = Some(
        NodeInfo {
            spec,
            state: NodeState::Ready,
            last_seen: 0,
            draining: false,
        }
        .into(),
    );
    let (outgoing, queue) = tokio::sync::mpsc::unbounded_channel();
    let send = move |message| {
        drop(outgoing.send(FromWorker {
            message: Some(message),
        }))
    };
    send(from_worker::Message::Hello(WorkerHello {
        node,
        protocol: flame_wire::WORKER_PROTOCOL,
        ..Default::default()
    }));
    let mut backend = BackendClient::new(manager.channel(&Default::default(), Role::Manager)?)
        .max_decoding_message_size(MAX_MESSAGE);
    let mut orders = backend
        .attach(UnboundedReceiverStream::new(queue))
        .await?
        .into_inner();
    tokio::spawn(async move {
        let mut news = BTreeMap::new();
        let mut is_awaiting_ack = false;
        while let Some(Ok(first)) = orders.next().await {
            for ToWorker { instance, message } in [first]
                .into_iter()
                .chain(std::iter::from_fn(|| orders.next().now_or_never()??.ok()))
            {
                match message {
                    Some(Order::Acknowledged(_)) => is_awaiting_ack = false,
                    Some(Order::Welcome(_) | Order::Recall(_) | Order::Cancel(_)) | None => {}
                    Some(order) => obey(
                        news.entry(instance).or_insert_with(|| InstanceReport {
                            id: instance,
                            ready: true,
                            ..Default::default()
                        }),
                        order,
                    ),
                }
            }
            if !news.is_empty() && !std::mem::replace(&mut is_awaiting_ack, true) {
                send(from_worker::Message::Report(Report {
                    instances: std::mem::take(&mut news).into_values().collect(),
                }));
            }
        }
    });
    Ok(())
}

fn obey(report: &mut InstanceReport, order: Order) {
    match order {
        Order::Run(tasks) => {
            for run in tasks.runs.into_iter().flat_map(Run::unpack::<Payload>) {
                report.busy_nanos += TASK_NANOS * run.items.len() as u64;
                report.outcomes.push(Run::pack(
                    run.first,
                    &run.items.into_iter().map(Outcome::success).collect::<Vec<_>>(),
                ));
            }
        }
        Order::Stop(_) => report.exit = Some(instance_report::Exit::Stopped(Empty {})),
        _ => {}
    }
}
