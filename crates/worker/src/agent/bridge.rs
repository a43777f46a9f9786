//! In a guest, which shares no memory with its worker: the instance's board and protocol, with all that
//! they say put on one socket.

use std::io::Write;
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use bytes::BytesMut;
use flame_wire::board::Board;
use flame_wire::frame;
use flame_wire::native::from_instance::Message as Said;
use flame_wire::native::to_instance::Message as Told;
use flame_wire::native::{Empty, Entered, FromInstance, ToInstance, Work};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener};
use tokio::sync::mpsc;

use crate::instances::events::{Event, Events};
use crate::instances::protocol::{End, Protocol};
use crate::isolation::inside::{GRPC_SOCKET, NATIVE_SOCKET};
use crate::launch::Sockets;

/// `to_supervisor` takes the order that interrupts the instance.
pub(super) fn start(worker: std::net::TcpStream, to_supervisor: UnixStream) -> Result<()> {
    let listener = std::os::unix::net::UnixListener::bind(NATIVE_SOCKET)?;
    listener.set_nonblocking(true)?;
    worker.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let serve = async move {
        serve(
            TcpStream::from_std(worker)?,
            UnixListener::from_std(listener)?,
            to_supervisor,
        )
        .await
    };
    std::thread::spawn(move || runtime.block_on(serve));
    Ok(())
}

async fn next(from: &mut (impl AsyncReadExt + Unpin), buffer: &mut BytesMut) -> Result<Told> {
    loop {
        if let Some(ToInstance {
            message: Some(message),
        }) = frame::decode(buffer)?
        {
            return Ok(message);
        }
        buffer.reserve(4096);
        if from.read_buf(buffer).await? == 0 {
            bail!("the worker is gone");
        }
    }
}

async fn serve(mut worker: TcpStream, listener: UnixListener, mut to_supervisor: UnixStream) -> Result<()> {
    let mut buffer = BytesMut::new();
    let Told::Enter(enter) = next(&mut worker, &mut buffer).await? else {
        bail!("the first message must be to enter")
    };
    let (sender, mut events) = mpsc::unbounded_channel();
    let sockets = Sockets {
        native: listener,
        grpc: GRPC_SOCKET.into(),
        is_remote: false,
    };
    let protocol = Protocol::new(
        sockets,
        enter,
        Events::new(0, sender),
        &Default::default(),
        Default::default(),
    )?;
    let (board, instance) = protocol.handles();
    let mut served = std::pin::pin!(protocol.serve());
    let mut is_over = false;
    while !is_over {
        let said = tokio::select! {
            biased;
            Some((_, event)) = events.recv() => Vec::from_iter(as_message(event, &board)),
            told = next(&mut worker, &mut buffer) => {
                let told = told?;
                apply_interrupts(&told, &board, &mut to_supervisor)?;
                let _ = instance.send(told);
                continue;
            }
            end = &mut served => {
                is_over = true;
                last_messages(&mut events, &board, end)
            }
        };
        for message in said {
            worker
                .write_all(&frame::encode(&FromInstance {
                    message: Some(message),
                }))
                .await?;
        }
    }
    Ok(())
}

fn as_message(event: Event, board: &Board) -> Option<Said> {
    match event {
        Event::Ready(..) => Some(Said::Entered(Entered { error: None })),
        Event::Wakeup => Some(Said::Results(board.collect())),
        Event::Results(results, _) => Some(Said::Results(results)),
        Event::Partial(partial, _) => Some(Said::Partial(partial)),
        Event::Waiting(waiting) => Some(Said::Waiting(waiting)),
        Event::Attributes(attributes) => Some(Said::Attributes(attributes)),
        Event::Blocked(_) | Event::Log(_) | Event::Exited(_) => None,
    }
}

fn apply_interrupts(told: &Told, board: &Board, supervisor: &mut UnixStream) -> Result<()> {
    match told {
        Told::Interrupt(task) => {
            board.interrupt(*task);
            supervisor.write_all(b"I")?;
        }
        // So that a retry, which has the same id, does not find itself interrupted.
        Told::Work(Work { run: Some(run), .. }) if run.first == board.interrupted() => board.interrupt(0),
        Told::Work(_) | Told::Enter(_) | Told::Leave(_) => {}
    }
    Ok(())
}

/// The results that the instance left behind, and then how it ended.
fn last_messages(events: &mut mpsc::UnboundedReceiver<(u64, Event)>, board: &Board, end: End) -> Vec<Said> {
    let mut said = Vec::new();
    while let Ok((_, event)) = events.try_recv() {
        if matches!(event, Event::Ready(..) | Event::Results(..)) {
            said.extend(as_message(event, board));
        }
    }
    said.push(Said::Results(board.collect()));
    match end {
        End::EnterFailed(error) => said.push(Said::Entered(Entered { error: Some(error) })),
        End::Left { .. } => said.push(Said::Left(Empty {})),
        End::NeverConnected | End::Disconnected => {}
    }
    said
}
