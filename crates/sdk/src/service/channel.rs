//! An instance's end of its socket and board.

use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use flame_core::packed::Packed;
use flame_core::{ErrorCode, Payload, Result, TaskId, check_payload};
use flame_wire::board::Board;
use flame_wire::frame::{self, SOCKET_VARIABLE, TaskResult};
use flame_wire::native::{self, Empty, FromInstance, ToInstance, from_instance, to_instance};

use super::SessionContext;
use flame_wire::lock;

const READ_SIZE: usize = 64 << 10;
/// Larger results go over the socket, where a system call no longer matters.
const MAX_ON_BOARD: usize = 32 << 10;
const MAX_ERROR_TEXT: usize = 64 << 10;

pub enum Request {
    Enter(SessionContext),
    /// It counts as started from now on.
    Task(TaskId, Payload),
    Interrupt(TaskId),
    /// Also given when the worker is gone.
    Leave,
}

/// One thread takes requests; any may answer them.
pub struct Channel {
    reader: Mutex<Reader>,
    writer: Arc<Writer>,
}

struct Reader {
    buffer: BytesMut,
    chunk: Box<[u8]>,
    /// The turn and id of the next task, and the inputs from there on.
    work: VecDeque<(u64, TaskId, Bytes)>,
    is_closed: bool,
}

pub(super) struct Writer {
    socket: UnixStream,
    board: Board,
    state: Mutex<Writing>,
}

struct Writing {
    scratch: Vec<u8>,
    last_start: Instant,
    /// How much each running task has yielded.
    yields: HashMap<TaskId, u64>,
    has_advertised: bool,
}

impl Channel {
    pub fn connect() -> Result<Self> {
        let path = flame_config::home::variable(SOCKET_VARIABLE).ok_or_else(|| {
            ErrorCode::InvalidConfig.error(format!(
                "{SOCKET_VARIABLE} is not set: a service is started by a Flame worker, after `flmctl \
                 register` or `flmctl deploy`"
            ))
        })?;
        let connect = || {
            let socket = UnixStream::connect(&path)?;
            std::io::Result::Ok((Board::open(frame::receive_descriptor(&socket)?)?, socket))
        };
        let (board, socket) = connect().map_err(|error| {
            ErrorCode::Unavailable.error(format!("cannot reach the worker at {path}: {error}"))
        })?;
        let state = Writing {
            scratch: Vec::new(),
            last_start: Instant::now(),
            yields: HashMap::new(),
            has_advertised: false,
        };
        let writer = Arc::new(Writer {
            socket,
            board,
            state: Mutex::new(state),
        });
        super::lending::register(writer.clone());
        let reader = Reader {
            buffer: BytesMut::new(),
            chunk: vec![0; READ_SIZE].into(),
            work: VecDeque::new(),
            is_closed: false,
        };
        Ok(Self {
            reader: Mutex::new(reader),
            writer,
        })
    }

    /// Never blocks. After `None`, call [`Channel::wait`].
    pub fn next_request(&self) -> Option<Request> {
        let reader = &mut *lock(&self.reader);
        loop {
            while let Some((turn, id, inputs)) = reader.work.front_mut() {
                let Some(Ok(input)) = (!inputs.is_empty()).then(|| Payload::unpack(inputs)) else {
                    reader.work.pop_front();
                    continue;
                };
                *turn += 1;
                *id += 1;
                if self.writer.board.claim(*turn - 1) {
                    lock(&self.writer.state).last_start = Instant::now();
                    return Some(Request::Task(*id - 1, input));
                }
            }
            match frame::decode::<ToInstance>(&mut reader.buffer).map(|frame| frame.map(|it| it.message)) {
                Ok(None) if !reader.is_closed => return None,
                Ok(Some(Some(to_instance::Message::Enter(enter)))) => {
                    return Some(Request::Enter(context(enter)));
                }
                Ok(Some(Some(to_instance::Message::Work(work)))) => {
                    reader
                        .work
                        .extend(work.run.map(|run| (work.first_turn, run.first, run.packed)));
                }
                Ok(Some(Some(to_instance::Message::Interrupt(task)))) => {
                    return Some(Request::Interrupt(task));
                }
                Ok(Some(None)) => {}
                Ok(Some(Some(to_instance::Message::Leave(_))) | None) | Err(_) => {
                    return Some(Request::Leave);
                }
            }
        }
    }

    /// Blocks until the worker sends something or a signal arrives.
    pub fn wait(&self) {
        let reader = &mut *lock(&self.reader);
        match (&self.writer.socket).read(&mut reader.chunk) {
            Ok(count) if count > 0 => reader.buffer.extend_from_slice(&reader.chunk[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok(_) | Err(_) => reader.is_closed = true,
        }
    }

    /// While it is readable, [`Channel::wait`] does not block.
    pub fn socket(&self) -> &UnixStream {
        &self.writer.socket
    }

    /// The task that the worker last asked to stop, or 0. It sends `SIGURG` after setting it.
    pub fn interrupted(&self) -> TaskId {
        self.writer.board.interrupted()
    }

    pub fn entered(&self, error: Option<String>) {
        let error = error.as_deref().map(|text| clipped(text).to_owned());
        self.writer.send(
            &lock(&self.writer.state),
            from_instance::Message::Entered(native::Entered { error }),
        );
    }

    pub fn left(&self) {
        self.writer
            .send(&lock(&self.writer.state), from_instance::Message::Left(Empty {}));
    }

    pub fn partial(&self, task: TaskId, data: &[u8]) -> Result<()> {
        check_payload("the yielded value", data.len())?;
        let mut state = lock(&self.writer.state);
        let count = state.yields.entry(task).or_default();
        let partial = native::Partial {
            task,
            index: std::mem::replace(count, *count + 1),
            data: Bytes::copy_from_slice(data),
        };
        self.writer.send(&state, from_instance::Message::Partial(partial));
        Ok(())
    }

    pub fn advertise(&self, publish: &[&[u8]], retract: &[&[u8]]) -> Result<()> {
        let [publish, retract] = [publish, retract].map(|keys| {
            keys.iter()
                .copied()
                .map(Bytes::copy_from_slice)
                .collect::<Vec<_>>()
        });
        flame_core::check_affinity(&publish).and(flame_core::check_affinity(&retract))?;
        let mut state = lock(&self.writer.state);
        state.has_advertised = true;
        self.writer.send(
            &state,
            from_instance::Message::Attributes(flame_wire::v1::ExecutorAttributes { publish, retract }),
        );
        Ok(())
    }

    /// With an `error` the task fails, and `output` may carry details for a client in the same language.
    pub fn finish(&self, task: TaskId, output: Option<&[u8]>, error: Option<&str>) {
        if let Err(too_large) = check_payload("the task's output", output.map_or(0, <[u8]>::len)) {
            return self.finish(task, None, error.or(Some(&too_large.message)));
        }
        let mut state = lock(&self.writer.state);
        let nanos = state.last_start.elapsed().as_nanos() as u64;
        state.scratch.clear();
        TaskResult::write(&mut state.scratch, task, nanos, output, error.map(clipped));
        // After yields or keys it follows them on the socket, since the board could overtake them.
        let has_yielded = !state.yields.is_empty() && state.yields.remove(&task).is_some();
        let fits =
            !std::mem::take(&mut state.has_advertised) && !has_yielded && state.scratch.len() <= MAX_ON_BOARD;
        match fits.then(|| self.writer.board.post(&state.scratch)).flatten() {
            Some(false) => {}
            Some(true) => self.writer.send(&state, from_instance::Message::Wakeup(Empty {})),
            None => {
                let results = std::mem::take(&mut state.scratch).into();
                self.writer.send(&state, from_instance::Message::Results(results));
            }
        }
    }
}

impl Writer {
    pub(super) fn waiting(&self, waiting: bool) {
        self.send(&lock(&self.state), from_instance::Message::Waiting(waiting));
    }

    /// Takes the locked state as proof that no other thread is writing. If the worker is gone, the reader
    /// finds out.
    fn send(&self, _: &Writing, message: from_instance::Message) {
        let _ = (&self.socket).write_all(&frame::encode(&FromInstance {
            message: Some(message),
        }));
    }
}

fn clipped(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_ERROR_TEXT)]
}

fn context(enter: native::Enter) -> SessionContext {
    let session = enter.context.unwrap_or_default();
    let application = session.application.unwrap_or_default();
    SessionContext {
        session_id: session.session_id,
        application: application.name,
        image: application.image,
        command: application.command,
        working_directory: application.working_directory,
        url: application.url,
        concurrency: enter.concurrency.max(1),
        is_lease: enter.is_lease,
        batch_size: session.batch_size.max(1),
        tokens: session.tokens,
        common_data: session.common_data,
    }
}
