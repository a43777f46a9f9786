//! A task is a command's name, a space and its argument. Common data of "refuse" fails the entry.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use flame_rs::apis::{FlameError, TaskOutput};
use flame_rs::service::{FlameService, Publisher, SessionContext, TaskContext};

#[derive(Default)]
pub struct Commands {
    session: OnceLock<SessionContext>,
    publisher: Publisher,
}

#[tonic::async_trait]
impl FlameService for Commands {
    fn publisher(&self) -> &Publisher {
        &self.publisher
    }

    async fn on_session_enter(&self, session: SessionContext) -> Result<(), FlameError> {
        if session.common_data.as_deref() == Some(b"refuse".as_slice()) {
            return Err(FlameError::Internal("the model is missing".into()));
        }
        assert!(self.session.set(session).is_ok());
        // So a client can name this instance.
        self.publish([pid()])
    }

    async fn on_task_invoke(&self, task: TaskContext) -> Result<Option<TaskOutput>, FlameError> {
        let Some(input) = task.input else { return Ok(None) };
        let input = String::from_utf8_lossy(&input).into_owned();
        let (name, argument) = input.split_once(' ').unwrap_or((input.as_str(), ""));
        let session = self.session.get().unwrap();
        let output = match name {
            "echo" => argument.to_string(),
            "common" => String::from_utf8_lossy(session.common_data.as_deref().unwrap()).into_owned(),
            "token" => session.tokens.get(argument).cloned().unwrap_or_default(),
            "gang" => session.batch_size.to_string(),
            "pid" => pid(),
            "publish" => self.publish([argument]).map(|()| pid())?,
            "retract" => self.retract([argument]).map(|()| pid())?,
            "meet" => meet(Path::new(argument)).await,
            _ => return Err(FlameError::Internal(format!("cannot {name}"))),
        };
        Ok(Some(output.into()))
    }

    async fn on_session_leave(&self) -> Result<(), FlameError> {
        Ok(())
    }
}

fn pid() -> String {
    std::process::id().to_string()
}

/// Leaves a file in the directory, and waits until there is a second.
async fn meet(directory: &Path) -> String {
    std::fs::write(directory.join(pid()), "").unwrap();
    while std::fs::read_dir(directory).unwrap().count() < 2 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    pid()
}
