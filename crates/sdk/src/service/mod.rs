//! The runtime of a service: the program that a worker starts for each instance.
//!
//! ```no_run
//! fn main() -> flame_sdk::Result<()> {
//!     flame_sdk::service::serve(|n: u64| Ok(n * n))
//! }
//! ```

pub(crate) mod channel;
pub(crate) mod lending;

use std::panic::{AssertUnwindSafe, catch_unwind};

use flame_core::{Payload, Result, TaskId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::channel::{Channel, Request};
use crate::json;

/// Any error. Its text becomes the task's failure.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct SessionContext {
    pub session_id: String,
    pub application: String,
    pub image: Option<String>,
    pub command: Option<String>,
    pub working_directory: Option<String>,
    pub url: Option<String>,
    pub concurrency: u32,
    #[doc(hidden)]
    pub is_lease: bool,
    /// The size of its gang, or 1.
    pub batch_size: u32,
    pub tokens: std::collections::BTreeMap<String, String>,
    #[serde(skip)]
    pub common_data: Payload,
}

pub struct TaskContext<'a> {
    id: TaskId,
    input: Payload,
    channel: &'a Channel,
}

impl TaskContext<'_> {
    pub fn id(&self) -> TaskId {
        self.id
    }

    pub fn input(&self) -> Option<&[u8]> {
        self.input.as_deref()
    }

    /// Says that this instance holds a key, so that tasks which name it come here when they can.
    pub fn publish(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.channel.advertise(&[key.as_ref()], &[])
    }

    pub fn retract(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.channel.advertise(&[], &[key.as_ref()])
    }

    /// Whether the task was cancelled or is out of time. One that ignores this is killed after five seconds.
    pub fn should_stop(&self) -> bool {
        self.channel.interrupted() == self.id
    }
}

/// An instance serves one session, one task at a time. A panic fails only the call it happens in.
pub trait Service {
    fn enter(&mut self, _session: &SessionContext) -> Result<(), Failure> {
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure>;

    fn leave(&mut self) {}
}

/// Whether a worker started this process, so that one program can be both client and service.
pub fn is_instance() -> bool {
    flame_config::home::variable(flame_wire::frame::SOCKET_VARIABLE).is_some()
}

/// Serves a function whose input and output are JSON, until the session ends.
pub fn serve<I: DeserializeOwned, O: Serialize>(
    mut function: impl FnMut(I) -> Result<O, Failure>,
) -> Result<()> {
    struct Function<F>(F);
    impl<F: FnMut(Option<&[u8]>) -> Result<Payload, Failure>> Service for Function<F> {
        fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
            self.0(task.input())
        }
    }
    run(Function(|input: Option<&[u8]>| {
        Ok(json::encode(&function(json::decode(input)?)?)?)
    }))
}

/// Serves until the session ends.
pub fn run(mut service: impl Service) -> Result<()> {
    let channel = Channel::connect()?;
    loop {
        match channel.next_request() {
            None => channel.wait(),
            Some(Request::Enter(session)) => channel.entered(guarded(|| service.enter(&session)).err()),
            Some(Request::Task(id, input)) => {
                match guarded(|| {
                    service.invoke(&TaskContext {
                        id,
                        input,
                        channel: &channel,
                    })
                }) {
                    Ok(output) => channel.finish(id, output.as_deref(), None),
                    Err(message) => channel.finish(id, None, Some(&message)),
                }
            }
            Some(Request::Interrupt(_)) => {}
            Some(Request::Leave) => {
                service.leave();
                channel.left();
                return Ok(());
            }
        }
    }
}

fn guarded<T>(call: impl FnOnce() -> Result<T, Failure>) -> Result<T, String> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(result) => result.map_err(|error| error.to_string()),
        Err(panic) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Err(format!("the service panicked: {}", text.unwrap_or("no message")))
        }
    }
}
