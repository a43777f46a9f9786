//! For an instance in a microVM, which cannot claim turns on the board: the worker claims each for it,
//! and sends it only the tasks that it may start at once.

use std::collections::VecDeque;

use flame_core::{Payload, TaskId};
use flame_wire::native::to_instance::Message;
use flame_wire::native::{Run, Work};
use tokio::sync::mpsc::UnboundedSender;

use super::{Conversation, End, Messages, tasks_of};

pub(super) async fn meter(
    conversation: &Conversation,
    mut messages: Messages,
    guest: UnboundedSender<Message>,
) -> End {
    let mut waiting = VecDeque::<(u64, TaskId, Payload)>::new();
    let mut sent = 0;
    loop {
        tokio::select! {
            biased;
            Ok(slot) = conversation.slots.acquire(), if !waiting.is_empty() => {
                if let Some((turn, id, input)) = waiting.pop_front()
                    && conversation.board.claim(turn)
                {
                    slot.forget();
                    let run = Some(Run::pack::<Payload>(id, &[input]));
                    let _ = guest.send(Message::Work(Work { first_turn: sent, run }));
                    sent += 1;
                }
            }
            message = messages.recv() => match message {
                Some(Message::Work(work)) => waiting.extend(tasks_of(work)),
                Some(other) => drop(guest.send(other)),
                None => return End::Disconnected,
            },
        }
    }
}
