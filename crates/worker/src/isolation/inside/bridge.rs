//! In a guest, which shares no memory with its worker: the instance's board and shim, with all that
//! they say put on one socket.

use std::io::Write;
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use bytes::BytesMut;
use flame_wire::frame;
use flame_wire::native::from_instance::Message as Said;
use flame_wire::native::to_instance::Message as Told;
use flame_wire::native::{Empty, Entered, FromInstance, ToInstance};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener};
use tokio::sync::mpsc;

use crate::instance::{Event, Events};
use crate::isolation::{GRPC_SOCKET, NATIVE_SOCKET};
use crate::shim::{End, Shim, Sockets};

/// `keeper` takes the order that interrupts the instance.
pub(super) fn start(worker: std::net::TcpStream, keeper: UnixStream) -> Result<()> {
    let listener = std::os::unix::net::UnixListener::bind(NATIVE_SOCKET)?;
    listener.set_nonblocking(true)?;
    worker.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let serve =
        async move { serve(TcpStream::from_std(worker)?, UnixListener::from_std(listener)?, keeper).await };
    std::thread::spawn(move || runtime.block_on(serve));
    Ok(())
}

async fn next(from: &mut (impl AsyncReadExt + Unpin), buffer: &mut BytesMut) -> Result<Told> {
    loop {
        if let Some(ToInstance { message: Some(message) }) = frame::decode(buffer)? {
            return Ok(message);
        }
        buffer.reserve(4096);
        if from.read_buf(buffer).await? == 0 {
            bail!("the worker is gone");
        }
    }
}

async fn serve(mut worker: TcpStream, listener: UnixListener, mut keeper: UnixStream) -> Result<()> {
    let mut buffer = BytesMut::new();
    let Told::Enter(enter) = next(&mut worker, &mut buffer).await? else {
        bail!("the first message must be to enter")
    };
    let (sender, mut events) = mpsc::unbounded_channel();
    let sockets = Sockets { native: listener, grpc: GRPC_SOCKET.into(), is_remote: false };
    let shim = Shim::new(sockets, enter, Events::new(0, sender), &Default::default(), &Default::default())?;
    let (board, instance) = shim.handles();
    let (mut served, mut is_over) = (std::pin::pin!(shim.serve()), false);
    while !is_over {
        let said = tokio::select! {
            biased;
            Some((_, event)) = events.recv() => match event {
                Event::Ready(..) => vec![Said::Entered(Entered { error: None })],
                Event::Bell => vec![Said::Results(board.collect())],
                Event::Results(results, _) => vec![Said::Results(results)],
                Event::Partial(partial, _) => vec![Said::Partial(partial)],
                Event::Waiting(waiting) => vec![Said::Waiting(waiting)],
                Event::Attributes(attributes) => vec![Said::Attributes(attributes)],
                Event::HeldUp(_) | Event::Log(_) | Event::Exited(_) => continue,
            },
            told = next(&mut worker, &mut buffer) => {
                let told = told?;
                match &told {
                    Told::Interrupt(task) => {
                        board.interrupt(*task);
                        keeper.write_all(b"I")?;
                    }
                    // So that a retry, which has the same id, does not find itself interrupted.
                    Told::Work(work) if work.run.as_ref().is_some_and(|run| run.first == board.interrupted()) => board.interrupt(0),
                    Told::Work(_) | Told::Enter(_) | Told::Leave(_) => {}
                }
                drop(instance.send(told));
                continue;
            }
            end = &mut served => {
                is_over = true;
                let last = std::iter::from_fn(|| events.try_recv().ok()).filter_map(|(_, event)| match event {
                    Event::Ready(..) => Some(Said::Entered(Entered { error: None })),
                    Event::Results(results, _) => Some(Said::Results(results)),
                    _ => None,
                });
                last.chain([Said::Results(board.collect())]).chain(match end {
                    End::EnterFailed(error) => Some(Said::Entered(Entered { error: Some(error) })),
                    End::Left { .. } => Some(Said::Left(Empty {})),
                    End::NeverConnected | End::Disconnected => None,
                }).collect()
            }
        };
        for message in said {
            worker.write_all(&frame::encode(&FromInstance { message: Some(message) })).await?;
        }
    }
    Ok(())
}
