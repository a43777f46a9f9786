//! The compatible protocol, `flame.v1.Instance`: one call per task. The worker takes the instance's
//! part on the board, so recalls and blame work as they do for a native service.

use std::path::Path;

use flame_core::TaskId;
use flame_wire::frame::TaskResult;
use flame_wire::native::to_instance::Message;
use flame_wire::status::is_disconnection;
use flame_wire::v1::instance_client::InstanceClient;
use flame_wire::v1::{EmptyRequest, ExecutorAttributes, TaskContext};
use tokio::time::{Instant, timeout};
use tonic::transport::{Channel, Endpoint};

use super::{Conversation, End, LEAVE_LIMIT, Messages, replies, tasks_of};
use crate::instances::events::Event;

pub(super) async fn serve(conversation: &Conversation, socket: &Path, mut messages: Messages) -> End {
    let Ok(endpoint) = Endpoint::from_shared(format!("unix://{}", socket.display())) else {
        return End::Disconnected;
    };
    let Ok(channel) = endpoint.connect().await else {
        return End::Disconnected;
    };
    let mut service = InstanceClient::new(channel.clone());

    let context = conversation.enter.context.clone().unwrap_or_default();
    let session_id = context.session_id.clone();
    let refusal = match replies::enter(&channel, context)
        .await
        .map(|reply| noted(conversation, reply))
    {
        Ok(result) => (result.return_code != 0).then(|| result.message.unwrap_or_default()),
        Err(status) if is_disconnection(&status) => return End::Disconnected,
        Err(status) => Some(status.message().into()),
    };
    if let Some(message) = refusal {
        let _ = timeout(LEAVE_LIMIT, service.on_session_leave(EmptyRequest {})).await;
        return End::EnterFailed(message);
    }
    conversation.entered();

    while let Some(Some(message)) = conversation.gone.run_until_cancelled(messages.recv()).await {
        match message {
            Message::Work(work) => {
                for (turn, id, input) in tasks_of(work) {
                    let context = TaskContext {
                        task_id: id.to_string(),
                        session_id: session_id.clone(),
                        input,
                    };
                    if conversation.board.claim(turn) && !invoke(conversation, &channel, id, context).await {
                        return End::Disconnected;
                    }
                }
            }
            Message::Leave(_) => {
                let _ = service.on_session_leave(EmptyRequest {}).await;
                return End::Left { exits: false };
            }
            Message::Enter(_) | Message::Interrupt(_) => {}
        }
    }
    End::Disconnected
}

fn noted<T>(conversation: &Conversation, (result, change): (T, Option<ExecutorAttributes>)) -> T {
    if let Some(change) = change.filter(|change| *change != ExecutorAttributes::default()) {
        conversation.events.send(Event::Attributes(change));
    }
    result
}

/// Says whether the service answered.
async fn invoke(conversation: &Conversation, channel: &Channel, id: TaskId, context: TaskContext) -> bool {
    let began = Instant::now();
    let (output, error) = match replies::invoke(channel, context)
        .await
        .map(|reply| noted(conversation, reply))
    {
        Ok(result) if result.return_code == 0 => (result.output, None),
        Ok(result) => (
            None,
            Some(
                result
                    .message
                    .unwrap_or_else(|| "Task failed with state <Failed>".into()),
            ),
        ),
        Err(status) if is_disconnection(&status) => return false,
        Err(status) => (
            None,
            Some(format!(
                "the service answered {}: {}",
                status.code(),
                status.message()
            )),
        ),
    };
    let mut result = Vec::new();
    TaskResult::write(
        &mut result,
        id,
        began.elapsed().as_nanos() as u64,
        output.as_deref(),
        error.as_deref(),
    );
    conversation
        .events
        .send_within_budget(result.len(), |permit| Event::Results(result.into(), permit))
        .await;
    true
}
