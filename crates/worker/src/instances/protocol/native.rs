//! The native protocol: frames on the socket, and results on the board.

use std::time::Duration;

use bytes::BytesMut;
use flame_wire::frame;
use flame_wire::native::{Empty, FromInstance, ToInstance, from_instance, to_instance};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::time::{sleep, timeout};

use super::{Conversation, End, LEAVE_LIMIT, Messages};
use crate::instances::events::Event;

pub(super) async fn serve(
    conversation: &Conversation,
    mut socket: UnixStream,
    messages: Messages,
    is_remote: bool,
) -> End {
    if !is_remote && frame::send_descriptors(&socket, &[conversation.board.descriptor()]).is_err() {
        return End::Disconnected;
    }

    let (reader, writer) = socket.split();
    let enter = to_instance::Message::Enter(conversation.enter.clone());
    let tell = async {
        if !is_remote {
            return write(writer, enter, messages).await;
        }
        let (guest, metered) = tokio::sync::mpsc::unbounded_channel();
        tokio::join!(
            write(writer, enter, metered),
            super::remote::meter(conversation, messages, guest)
        )
        .0
    };
    tokio::select! {
        end = read(conversation, Frames { reader, buffer: BytesMut::new() }, is_remote) => end,
        end = tell => end,
    }
}

/// After a failed write it waits for ever, so that what the instance last sent is still read.
async fn write(mut writer: WriteHalf<'_>, first: to_instance::Message, mut messages: Messages) -> End {
    let mut next = Some(first);
    while let Some(message) = next {
        if writer
            .write_all(&frame::encode(&ToInstance {
                message: Some(message),
            }))
            .await
            .is_err()
        {
            break;
        }
        next = messages.recv().await;
    }
    std::future::pending().await
}

async fn read(conversation: &Conversation, mut frames: Frames<'_>, is_remote: bool) -> End {
    let events = &conversation.events;
    while let Some(message) = frames.next(conversation).await {
        match message {
            from_instance::Message::Entered(entered) => match entered.error {
                None if conversation.has_entered() => {}
                None => conversation.entered(),
                Some(error) => {
                    let _ = conversation.sender.send(to_instance::Message::Leave(Empty {}));
                    let _ = timeout(LEAVE_LIMIT, frames.next(conversation)).await;
                    return End::EnterFailed(error);
                }
            },
            from_instance::Message::Results(results) => {
                if is_remote {
                    let mut rest = results.clone();
                    conversation
                        .slots
                        .add_permits(std::iter::from_fn(|| frame::TaskResult::read(&mut rest).ok()).count());
                }
                events
                    .send_within_budget(results.len(), |permit| Event::Results(results, permit))
                    .await;
            }
            from_instance::Message::Partial(partial) if partial.data.len() <= flame_core::MAX_PAYLOAD => {
                events
                    .send_within_budget(partial.data.len(), |permit| Event::Partial(partial, permit))
                    .await;
            }
            from_instance::Message::Partial(_) => {}
            from_instance::Message::Wakeup(_) => events.send(Event::Wakeup),
            from_instance::Message::Waiting(waiting) => events.send(Event::Waiting(waiting)),
            from_instance::Message::Attributes(change) => {
                if [&change.publish, &change.retract]
                    .iter()
                    .all(|keys| flame_core::check_affinity(keys).is_ok())
                {
                    events.send(Event::Attributes(change));
                }
            }
            from_instance::Message::Left(_) => return End::Left { exits: true },
        }
    }
    End::Disconnected
}

struct Frames<'a> {
    reader: ReadHalf<'a>,
    buffer: BytesMut,
}

impl Frames<'_> {
    /// `None` at the end, or after anything malformed.
    async fn next(&mut self, conversation: &Conversation) -> Option<from_instance::Message> {
        loop {
            match frame::decode::<FromInstance>(&mut self.buffer).ok()? {
                Some(FromInstance {
                    message: Some(message),
                }) => return Some(message),
                Some(_) => continue,
                None => self.buffer.reserve(4096),
            }
            // The socket outlives its process only if that passed it to a stranger.
            let abandoned = async {
                conversation.gone.cancelled().await;
                sleep(Duration::from_secs(1)).await;
            };
            tokio::select! {
                biased;
                read = self.reader.read_buf(&mut self.buffer) => if !matches!(read, Ok(1..)) { return None },
                () = abandoned => return None,
            };
        }
    }
}
