//! Length-prefixed messages on the socket between a worker and an instance.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use bytes::{Buf, Bytes, BytesMut};
use flame_core::packed::{self, Packed};
use flame_core::{Outcome, Status, TaskId};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use prost::Message;

use crate::endpoint::MAX_MESSAGE;

/// The variable that names the socket.
pub const SOCKET_VARIABLE: &str = "FLAME_NATIVE_SOCKET";

pub fn encode(message: &impl Message) -> Vec<u8> {
    let length = message.encoded_len();
    let mut frame = Vec::with_capacity(4 + length);
    frame.extend_from_slice(&(length as u32).to_le_bytes());
    message.encode_raw(&mut frame);
    frame
}

/// Takes one message off the front of `buffer`, or returns `None` if more bytes are needed.
pub fn decode<M: Message + Default>(buffer: &mut BytesMut) -> io::Result<Option<M>> {
    let Some(length) = buffer
        .first_chunk()
        .map(|prefix| u32::from_le_bytes(*prefix) as usize)
    else {
        return Ok(None);
    };
    if length > MAX_MESSAGE {
        return Err(io::Error::other(format!(
            "a frame of {length} bytes is over the limit of {MAX_MESSAGE}"
        )));
    }
    if buffer.len() < 4 + length {
        buffer.reserve(4 + length - buffer.len());
        return Ok(None);
    }
    buffer.advance(4);
    M::decode(buffer.split_to(length).freeze())
        .map(Some)
        .map_err(io::Error::other)
}

/// A finished task, as an instance reports it on the board or the socket.
#[derive(Debug, PartialEq, Eq)]
pub struct TaskResult {
    pub task: TaskId,
    pub nanos: u64,
    pub outcome: Outcome,
}

impl TaskResult {
    pub fn write(out: &mut Vec<u8>, task: TaskId, nanos: u64, output: Option<&[u8]>, error: Option<&str>) {
        packed::put_varint(out, task);
        packed::put_varint(out, nanos);
        packed::put_outcome(
            out,
            if error.is_some() {
                Status::Failed
            } else {
                Status::Succeeded
            },
            output,
            error,
        );
    }

    pub fn read(input: &mut Bytes) -> flame_core::Result<Self> {
        let task = packed::take_varint(input)?;
        let nanos = packed::take_varint(input)?;
        Ok(Self {
            task,
            nanos,
            outcome: Outcome::unpack(input)?,
        })
    }
}

/// Sends one byte that carries descriptors.
pub fn send_descriptors(socket: &impl AsRawFd, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let raw: Vec<_> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&raw)];
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(&[0])],
        &rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    Ok(())
}

pub fn receive_descriptor(socket: &impl AsRawFd) -> io::Result<OwnedFd> {
    let mut byte = [0];
    let mut space = nix::cmsg_space!(i32);
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(raw)) if !raw.is_empty() => {
            // SAFETY: the kernel has just made this descriptor for us, so nothing else owns it.
            Ok(unsafe { OwnedFd::from_raw_fd(raw[0]) })
        }
        _ => Err(io::Error::other("the worker closed the socket")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generated::native::{FromInstance, from_instance};

    #[test]
    fn messages_survive_any_split() {
        let mut random = fastrand::Rng::with_seed(3);
        let sent: Vec<_> = (0..200)
            .map(|_| FromInstance {
                message: Some(from_instance::Message::Results(
                    vec![7; random.usize(..300)].into(),
                )),
            })
            .collect();
        let mut stream = Bytes::from(sent.iter().flat_map(encode).collect::<Vec<u8>>());
        let mut buffer = BytesMut::new();
        let mut received = Vec::<FromInstance>::new();
        while !stream.is_empty() {
            buffer.extend_from_slice(&stream.split_to(random.usize(1..50).min(stream.len())));
            received.extend(std::iter::from_fn(|| decode(&mut buffer).unwrap()));
        }
        assert_eq!(received, sent);
    }

    #[test]
    fn an_oversized_frame_is_refused_before_it_is_read() {
        let error = decode::<FromInstance>(&mut BytesMut::from(&u32::MAX.to_le_bytes()[..])).unwrap_err();
        assert!(error.to_string().contains("over the limit"));
    }
}
