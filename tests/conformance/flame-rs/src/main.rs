//! Run by hand it is a client that checks the cluster at FLAME_ENDPOINT. Run by a worker it is the service.
//!
//! `rate N` prints how many flmping tasks ran per second, and `state ID` the state of a session.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use flame_rs::apis::{FlameError, SessionState, TaskOutput, TaskState};
use flame_rs::client::{ApplicationAttributes, Connection, Session, Task, TaskInformer};
use flame_rs::service::{FlameService, SessionContext, TaskContext};
use flame_rs::{FlameMessage, SessionOptions};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

const APPLICATION: &str = "published-rust";
/// All watched at once, on one connection.
const TASKS: usize = 3000;
/// Each task is a call and a stream of its own, so the rate comes from having many under way.
const IN_FLIGHT: usize = 512;

#[derive(Debug, PartialEq)]
struct Text(String);

impl FlameMessage for Text {
    fn encode(&self) -> Result<Bytes, FlameError> {
        Ok(self.0.clone().into())
    }

    fn decode(bytes: &[u8]) -> Result<Self, FlameError> {
        Ok(Self(String::from_utf8_lossy(bytes).into()))
    }
}

/// Puts the session's common data in front of each input.
#[derive(Default)]
struct Prefixer(Mutex<Bytes>);

#[tonic::async_trait]
impl FlameService for Prefixer {
    async fn on_session_enter(&self, session: SessionContext) -> Result<(), FlameError> {
        *self.0.lock().unwrap() = session.common_data.unwrap_or_default();
        Ok(())
    }

    async fn on_task_invoke(&self, task: TaskContext) -> Result<Option<TaskOutput>, FlameError> {
        match task.input.unwrap_or_default() {
            input if input == "fail" => Err(FlameError::Internal("out of cheese".into())),
            input => Ok(Some([self.0.lock().unwrap().clone(), input].concat().into())),
        }
    }

    async fn on_session_leave(&self) -> Result<(), FlameError> {
        Ok(())
    }
}

#[derive(Default)]
struct States(Vec<TaskState>);

impl TaskInformer for States {
    fn on_update(&mut self, task: Task) {
        self.0.push(task.state);
    }

    fn on_error(&mut self, error: FlameError) {
        panic!("{error}");
    }
}

fn application(description: &str) -> ApplicationAttributes {
    ApplicationAttributes {
        shim: None,
        image: None,
        description: Some(description.into()),
        labels: Vec::new(),
        command: Some(std::env::current_exe().unwrap().display().to_string()),
        arguments: Vec::new(),
        environments: Default::default(),
        working_directory: None,
        max_instances: None,
        delay_release: None,
        schema: None,
        url: None,
        installer: None,
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if std::env::var_os("FLAME_INSTANCE_ENDPOINT").is_some() {
        return flame_rs::service::run(Prefixer::default()).await;
    }
    let cluster = flame_rs::client::connect(&std::env::var("FLAME_ENDPOINT")?).await?;
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => check(&cluster).await?,
        ["rate", count] => rate(&cluster, count.parse()?).await?,
        ["state", id] => println!("{}", cluster.get_session(&id.to_string()).await?.state),
        _ => return Err("usage: published-flame-rs [rate N | state ID]".into()),
    }
    Ok(())
}

async fn ping(session: &Session) -> Result<(), FlameError> {
    let reply = session.invoke::<_, Text>(()).await?.await?;
    assert!(reply.unwrap().0.contains("Completed"));
    Ok(())
}

async fn pings(session: &Session, count: usize) -> Result<Vec<()>, FlameError> {
    stream::iter(0..count)
        .map(|_| ping(session))
        .buffer_unordered(IN_FLIGHT)
        .try_collect()
        .await
}

async fn rate(cluster: &Connection, count: usize) -> Result<(), FlameError> {
    let session = cluster.create_session_with("flmping").await?;
    // Untimed, so that the instances have started.
    pings(&session, IN_FLIGHT).await?;
    let start = Instant::now();
    pings(&session, count).await?;
    println!("{:.0}", count as f64 / start.elapsed().as_secs_f64());
    session.close().await
}

async fn check(cluster: &Connection) -> Result<(), FlameError> {
    cluster
        .register_application(APPLICATION.into(), application("first"))
        .await?;
    assert!(
        cluster
            .register_application(APPLICATION.into(), application("again"))
            .await
            .is_err()
    );
    cluster
        .update_application(APPLICATION.into(), application("second"))
        .await?;
    assert_eq!(
        cluster
            .get_application(APPLICATION)
            .await?
            .attributes
            .description
            .as_deref(),
        Some("second")
    );
    assert!(
        cluster
            .list_application()
            .await?
            .iter()
            .any(|listed| listed.name == APPLICATION)
    );

    let session = cluster
        .create_session_with(SessionOptions::new(APPLICATION).common_data(&Text("#".into()))?)
        .await?;
    let run = async |text: String| session.run::<_, Text>(&Text(text)).await?.await;
    let results = try_join_all((0..TASKS).map(|number| run(number.to_string()))).await?;
    assert!(
        results
            .iter()
            .enumerate()
            .all(|(number, result)| result.output == Some(Text(format!("#{number}"))))
    );

    let failed = run("fail".into()).await?;
    assert_eq!((failed.state, failed.error_code), (TaskState::Failed, Some(3)));
    assert!(failed.error_message.unwrap().contains("out of cheese"));
    let states = Arc::new(Mutex::new(States::default()));
    session.run_task(Some("watched".into()), states.clone()).await?;
    assert_eq!(states.lock().unwrap().0.last(), Some(&TaskState::Succeed));
    assert_eq!(session.list_tasks().await?.len(), TASKS + 2);

    let executors = cluster.list_executor().await?;
    let executor = executors
        .iter()
        .find(|it| it.session_id.as_ref() == Some(&session.id))
        .unwrap();
    assert_eq!(
        cluster.get_node(&executor.node).await?.name,
        cluster.list_node().await?[0].name
    );
    assert!(cluster.unregister_application(APPLICATION.into()).await.is_err());

    session.close().await?;
    let closed = cluster
        .list_session()
        .await?
        .into_iter()
        .find(|listed| listed.id == session.id)
        .unwrap();
    assert_eq!(
        (closed.state, closed.succeed, closed.failed),
        (SessionState::Closed, TASKS as i32 + 1, 1)
    );
    cluster.unregister_application(APPLICATION.into()).await?;
    println!("conforms");
    Ok(())
}
