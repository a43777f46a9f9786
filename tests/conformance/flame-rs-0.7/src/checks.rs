//! Each check registers an application of its own. A `directory` is an empty one, for `meet` tasks.

use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flame_rs::apis::{FlameContext, FlameError, SessionState, TaskState};
use flame_rs::client::{ApplicationAttributes, SessionFilter, Task, TaskInformer};
use flame_rs::{Connection, Session, SessionOptions, TaskOptions};
use futures::future::{try_join, try_join_all};
use stdng::new_ptr;

use crate::Text;

type Result<T = ()> = std::result::Result<T, FlameError>;

/// All watched at once, on one stream.
const TASKS: usize = 2000;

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

struct Parts(Vec<Bytes>);

impl TryFrom<Vec<Bytes>> for Parts {
    type Error = FlameError;

    fn try_from(parts: Vec<Bytes>) -> Result<Self> {
        Ok(Self(parts))
    }
}

fn application() -> ApplicationAttributes {
    ApplicationAttributes {
        shim: None,
        image: None,
        description: None,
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

async fn register(cluster: &Connection, name: &str) -> Result<SessionOptions> {
    cluster.register_application(name.into(), application()).await?;
    Ok(SessionOptions::new(name))
}

fn near(keys: &[&str]) -> TaskOptions {
    TaskOptions {
        affinity: keys.iter().map(|key| key.as_bytes().to_vec()).collect(),
    }
}

async fn call(session: &Session, input: &str, keys: &[&str]) -> Result<String> {
    let output = session
        .invoke_with_options::<_, Text>(&Text(input.into()), near(keys))
        .await?
        .await?;
    Ok(output.unwrap().0)
}

/// The pids of two instances that were running at the same moment.
async fn meet(session: &Session, directory: &str) -> Result<(String, String)> {
    let input = format!("meet {directory}");
    try_join(call(session, &input, &[]), call(session, &input, &[])).await
}

async fn eventually(cluster: &Connection, session: &Session, is_met: fn(&Session) -> bool) -> Result {
    let start = Instant::now();
    while !is_met(&cluster.get_session(&session.id).await?) {
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "session {} did not get there",
            session.id
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

pub async fn tasks(cluster: &Connection) -> Result {
    const NAME: &str = "rust-07-tasks";
    let options = register(cluster, NAME)
        .await?
        .common_data(&Text("shared".into()))?;
    assert!(
        cluster
            .list_applications()
            .await?
            .iter()
            .any(|listed| listed.name == NAME)
    );
    let session = cluster
        .create_session_with(options.token("store", "sesame"))
        .await?;

    let inputs: Vec<String> = (0..TASKS).map(|number| format!("echo {number}")).collect();
    let outputs = try_join_all(inputs.iter().map(|input| call(&session, input, &[]))).await?;
    assert!(
        outputs
            .iter()
            .enumerate()
            .all(|(number, output)| *output == number.to_string())
    );
    assert_eq!(call(&session, "common", &[]).await?, "shared");
    assert_eq!(call(&session, "token store", &[]).await?, "sesame");
    assert_eq!(call(&session, "gang", &[]).await?, "1");
    assert_eq!(call(&session, "echo", &[]).await?, "");
    assert_eq!(session.invoke::<_, Text>(()).await?.await?, None);

    let failed = session.run::<_, Text>(&Text("fly".into())).await?.await?;
    assert_eq!((failed.state, failed.error_code), (TaskState::Failed, Some(3)));
    assert!(failed.error_message.unwrap().contains("cannot fly"));
    assert_eq!(session.list_tasks().await?.len(), TASKS + 6);

    let states = new_ptr(States::default());
    for _ in 0..2 {
        session
            .watch_task(session.id.clone(), "1".into(), states.clone())
            .await?;
    }
    assert_eq!(states.lock().0, [TaskState::Succeed; 2]);

    let executors = cluster.list_executors().await?;
    let executor = executors
        .iter()
        .find(|it| it.session_id.as_ref() == Some(&session.id))
        .unwrap();
    assert_eq!(executor.application, NAME);
    assert_eq!(
        cluster.get_node(&executor.node).await?.name,
        cluster.list_nodes().await?[0].name
    );

    assert!(cluster.delete_session(&session.id).await.is_err());
    session.close().await?;
    cluster.delete_session(&session.id).await?;
    assert!(cluster.get_session(&session.id).await.is_err());
    cluster.unregister_application(NAME.into()).await
}

pub async fn filters(cluster: &Connection) -> Result {
    const NAME: &str = "rust-07-filters";
    let options = register(cluster, NAME).await?;
    let open = cluster.create_session_with(options.clone().id("f-open")).await?;
    let suspended = cluster
        .create_session_with(options.clone().id("f-suspended"))
        .await?;
    cluster
        .create_session_with(options.id("f-closed"))
        .await?
        .close()
        .await?;
    let other = cluster
        .create_session_with(SessionOptions::new("flmping").id("f-other"))
        .await?;
    suspended.suspend().await?;
    eventually(cluster, &suspended, |now| now.state == SessionState::Suspended).await?;

    let cases = [
        (
            Some(NAME),
            None,
            vec![],
            vec!["f-closed", "f-open", "f-suspended"],
        ),
        (Some(NAME), Some(SessionState::Open), vec![], vec!["f-open"]),
        (Some(NAME), Some(SessionState::Closed), vec![], vec!["f-closed"]),
        (
            Some(NAME),
            Some(SessionState::Suspended),
            vec![],
            vec!["f-suspended"],
        ),
        (Some(NAME), Some(SessionState::Suspending), vec![], vec![]),
        (Some(NAME), None, vec!["f-open", "f-other"], vec!["f-open"]),
        (
            None,
            None,
            vec!["f-closed", "f-other", "unknown"],
            vec!["f-closed", "f-other"],
        ),
        (
            Some(""),
            Some(SessionState::Open),
            vec!["f-closed", "f-other"],
            vec!["f-other"],
        ),
        (Some("unknown"), None, vec![], vec![]),
    ];
    for (application, state, ids, expected) in cases {
        let ids = ids.into_iter().map(|id: &str| id.to_string()).collect();
        let filter = SessionFilter {
            application: application.map(|name: &str| name.to_string()),
            state,
            ids,
        };
        let listed = cluster.list_sessions_with(&filter).await?;
        let mut found: Vec<&str> = listed.iter().map(|session| session.id.as_str()).collect();
        found.sort_unstable();
        assert_eq!(found, expected, "{filter:?}");
    }
    assert_eq!(
        cluster
            .list_sessions()
            .await?
            .iter()
            .filter(|it| it.id.starts_with("f-"))
            .count(),
        4
    );
    for session in [open, suspended, other] {
        session.close().await?;
    }
    Ok(())
}

pub async fn suspension(cluster: &Connection, directory: &str) -> Result {
    const NAME: &str = "rust-07-suspension";
    let session = cluster
        .create_session_with(register(cluster, NAME).await?.max_instances(1))
        .await?;
    assert_eq!(session.resume().await?.state, SessionState::Open);
    let running = session
        .invoke::<_, Text>(&Text(format!("meet {directory}")))
        .await?;
    let queued = session.invoke::<_, Text>(&Text("pid".into())).await?;
    eventually(cluster, &session, |now| now.running == 1).await?;

    assert_eq!(session.suspend().await?.state, SessionState::Suspending);
    assert_eq!(session.resume().await?.state, SessionState::Open);
    for _ in 0..2 {
        assert_eq!(session.suspend().await?.state, SessionState::Suspending);
    }
    std::fs::write(Path::new(directory).join("client"), "").unwrap();
    let first = running.await?;
    eventually(cluster, &session, |now| now.state == SessionState::Suspended).await?;
    assert!(
        cluster
            .list_executors()
            .await?
            .iter()
            .all(|it| it.session_id.as_ref() != Some(&session.id))
    );

    let late = session.invoke::<_, Text>(&Text("pid".into())).await?;
    let now = cluster.open_session(&session.id, None).await?;
    assert_eq!(
        (now.state, now.pending, now.running, now.succeed),
        (SessionState::Suspended, 2, 0, 1)
    );
    assert!(
        cluster
            .update_application(NAME.into(), application())
            .await
            .is_err()
    );
    assert!(cluster.unregister_application(NAME.into()).await.is_err());

    assert_eq!(session.resume().await?.state, SessionState::Open);
    let second = queued.await?;
    assert_ne!(first, second);
    assert_eq!(late.await?, second);
    session.close().await?;
    assert!(session.suspend().await.is_err());
    assert!(session.resume().await.is_err());
    Ok(())
}

pub async fn affinity(cluster: &Connection, directory: &str) -> Result {
    let options = register(cluster, "rust-07-affinity").await?;
    let session = cluster
        .create_session_with(options.min_instances(2).max_instances(2))
        .await?;
    let (first, second) = meet(&session, directory).await?;
    let first = first.as_str();
    let second = second.as_str();
    for pid in [first, first, second, first, second, second] {
        assert_eq!(call(&session, "pid", &[pid]).await?, pid);
    }
    // The key moves from one instance to the other and back.
    for holder in [first, second, first] {
        assert_eq!(call(&session, "publish model", &[holder]).await?, holder);
        for _ in 0..4 {
            assert_eq!(call(&session, "pid", &["model"]).await?, holder);
        }
        assert_eq!(call(&session, "pid", &[first, second, "model"]).await?, holder);
        assert_eq!(call(&session, "retract model", &[holder]).await?, holder);
    }
    assert_eq!(call(&session, "echo no match", &["model"]).await?, "no match");

    let task = session.create_task_with_options(None, near(&["a", "b"])).await?;
    assert_eq!(task.affinity, near(&["a", "b"]).affinity);
    session
        .watch_task(session.id.clone(), task.id.clone(), new_ptr(States::default()))
        .await?;
    assert_eq!(session.get_task(&task.id).await?.affinity, task.affinity);
    session.close().await
}

pub async fn gang(cluster: &Connection, directory: &str) -> Result {
    let options = register(cluster, "rust-07-gang").await?.batch_size(2);
    for uneven in [options.clone().min_instances(1), options.clone().max_instances(3)] {
        let refusal = cluster.create_session_with(uneven).await.err().unwrap();
        assert!(
            refusal.to_string().contains("multiple of batch_size"),
            "{refusal}"
        );
    }
    let session = cluster.create_session_with(options.max_instances(2)).await?;
    assert_eq!(call(&session, "gang", &[]).await?, "2");
    let executors = cluster.list_executors().await?;
    assert_eq!(
        executors
            .iter()
            .filter(|it| it.session_id.as_ref() == Some(&session.id))
            .count(),
        2
    );
    let (first, second) = meet(&session, directory).await?;
    assert_ne!(first, second);
    session.close().await
}

pub async fn objects() -> Result {
    let large = "0123456789".repeat(500_000);
    let created = flame_rs::put_object("rust-07/one", &Text(large.clone())).await?;
    assert!(created.key.starts_with("rust-07/one/"));
    assert_eq!(created.version, 1);
    assert_eq!(
        flame_rs::patch_object(&created, &Text(String::new()))
            .await?
            .version,
        2
    );
    assert_eq!(
        flame_rs::patch_object(&created, &Text("last".into()))
            .await?
            .version,
        3
    );
    let expected = vec![Bytes::from(large), Bytes::new(), Bytes::from("last")];
    assert!(created.get::<Parts>().await?.0 == expected);

    let mut objects = vec![created];
    for prefix in ["rust-07/one", "rust-07/two"] {
        objects.push(flame_rs::put_object(prefix, &Text(String::new())).await?);
    }
    // Each deletion is wider than the last, and takes one more object.
    for (last_gone, key) in [objects[0].key.as_str(), "rust-07/one", "rust-07/*"]
        .into_iter()
        .enumerate()
    {
        flame_rs::delete_objects(key).await?;
        for (index, object) in objects.iter().enumerate() {
            assert_eq!(
                object.get::<Parts>().await.is_ok(),
                index > last_gone,
                "after deleting {key}"
            );
        }
    }
    assert!(
        flame_rs::patch_object(&objects[0], &Text("late".into()))
            .await
            .is_err()
    );
    flame_rs::delete_objects("rust-07/never/there").await
}

/// `file` is an archive whose `bin/packaged` starts this program.
pub async fn package(cluster: &Connection, context: &FlameContext, file: &str) -> Result {
    const NAME: &str = "rust-07-package";
    flame_rs::upload_package(context, NAME, "code.tar.gz", "/dev/null").await?;
    let package = flame_rs::upload_package(context, NAME, "code.tar.gz", file).await?;
    let packaged = ApplicationAttributes {
        command: Some("packaged".into()),
        url: Some(format!("{}/{}", package.endpoint, package.key)),
        installer: Some("binary".into()),
        ..application()
    };
    cluster.register_application(NAME.into(), packaged).await?;
    let session = cluster.create_session_with(NAME).await?;
    assert_eq!(call(&session, "echo unpacked", &[]).await?, "unpacked");
    session.close().await
}
