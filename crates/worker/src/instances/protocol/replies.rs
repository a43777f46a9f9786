//! A compatible service's replies to enter and invoke, which 0.7 wraps and 0.6 does not.

use std::marker::PhantomData;

use bytes::{Buf, Bytes};
use flame_wire::endpoint::MAX_MESSAGE;
use flame_wire::v1::{self};
use flame_wire::v1::{ExecutorAttributes, OnSessionEnterResponse, OnTaskInvokeResponse, TaskResult};
use prost::Message;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic_prost::ProstEncoder;

/// Field 1 as a message. In 0.6 it is a number or is left out, and fields are written in order.
const WRAPPER_TAG: u8 = 0x0a;

type Reply<T> = Result<(T, Option<ExecutorAttributes>), Status>;

pub(super) async fn enter(channel: &Channel, context: v1::SessionContext) -> Reply<v1::Result> {
    let reply = call(channel, "/flame.v1.Instance/OnSessionEnter", context).await?;
    either(reply, |wrapped: OnSessionEnterResponse| {
        (wrapped.result, wrapped.attributes)
    })
}

pub(super) async fn invoke(channel: &Channel, context: v1::TaskContext) -> Reply<TaskResult> {
    let reply = call(channel, "/flame.v1.Instance/OnTaskInvoke", context).await?;
    either(reply, |wrapped: OnTaskInvokeResponse| {
        (wrapped.task_result, wrapped.attributes)
    })
}

fn either<T: Message + Default, W: Message + Default>(
    reply: Bytes,
    unwrap: fn(W) -> (Option<T>, Option<ExecutorAttributes>),
) -> Reply<T> {
    let decoded = match reply.first() {
        Some(&WRAPPER_TAG) => W::decode(reply)
            .map(unwrap)
            .map(|(result, attributes)| (result.unwrap_or_default(), attributes)),
        _ => T::decode(reply).map(|result| (result, None)),
    };
    decoded.map_err(|error| Status::internal(format!("its reply is malformed: {error}")))
}

async fn call<M: Message + 'static>(
    channel: &Channel,
    path: &'static str,
    message: M,
) -> Result<Bytes, Status> {
    let mut client = tonic::client::Grpc::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE);
    client
        .ready()
        .await
        .map_err(|error| Status::from_error(error.into()))?;
    let reply = client.unary(
        tonic::Request::new(message),
        PathAndQuery::from_static(path),
        RawReplies(PhantomData),
    );
    reply.await.map(tonic::Response::into_inner)
}

struct RawReplies<M>(PhantomData<M>);

impl<M: Message + 'static> Codec for RawReplies<M> {
    type Encode = M;
    type Decode = Bytes;
    type Encoder = ProstEncoder<M>;
    type Decoder = RawReplies<()>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(Default::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        RawReplies(PhantomData)
    }
}

impl Decoder for RawReplies<()> {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, source: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(source.copy_to_bytes(source.remaining())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_byte_tells_the_dialects_apart() {
        let read = |bytes: &'static [u8]| {
            let (result, attributes) = either(bytes.into(), |it: OnTaskInvokeResponse| {
                (it.task_result, it.attributes)
            })
            .unwrap();
            (result.return_code, result.output, attributes.is_some())
        };
        assert_eq!(read(b""), (0, None, false));
        assert_eq!(read(b"\x0a\x00\x12\x00"), (0, None, true));
        assert_eq!(read(b"\x12\x02hi"), (0, Some("hi".into()), false));
        assert_eq!(read(b"\x0a\x04\x12\x02hi\x12\x00"), (0, Some("hi".into()), true));
        assert_eq!(
            read(b"\x08\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"),
            (-1, None, false)
        );
    }
}
