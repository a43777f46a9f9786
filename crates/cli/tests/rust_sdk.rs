//! The Rust SDK against a real cluster. This test program is also the service that it runs.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use flame_config::local::LocalCluster;
use flame_sdk::service::{self, Failure, Service, SessionContext, TaskContext};
use flame_sdk::{
    ApplicationSpec, Client, ErrorCode, InstanceInfo, InstanceState, Payload, Session, SessionSpec,
    Suspension, TaskState,
};
use futures_util::{StreamExt, TryStreamExt};

struct Cluster {
    process: Child,
    client: Client,
    _home: tempfile::TempDir,
}

impl Cluster {
    async fn start() -> Self {
        let home = tempfile::tempdir().unwrap();
        let any_ports = "cluster: {endpoint: '127.0.0.1:0'}\ncache: {endpoint: '127.0.0.1:0'}";
        std::fs::write(home.path().join("flame-cluster.yaml"), any_ports).unwrap();
        let mut up = Command::new(env!("CARGO_BIN_EXE_flame"));
        up.args(["up", "--resources", "cpu=2,mem=8g"])
            .env("FLAME_HOME", home.path())
            .stderr(Stdio::null());
        let mut process = up.spawn().unwrap();
        while LocalCluster::running(home.path()).is_none() {
            assert_eq!(process.try_wait().unwrap(), None);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let client = Client::connect_to(&LocalCluster::last(home.path()).unwrap().endpoint)
            .await
            .unwrap();
        let command = Some(std::env::current_exe().unwrap().display().to_string());
        let arguments = ["--exact", "the_service", "--ignored"].map(String::from).into();
        client
            .register_application(
                "test",
                ApplicationSpec {
                    command,
                    arguments,
                    ..Default::default()
                },
            )
            .await
            .unwrap();
        Self {
            process,
            client,
            _home: home,
        }
    }

    async fn session(&self, spec: SessionSpec) -> Session {
        self.client
            .create_session(SessionSpec {
                application: "test".into(),
                ..spec
            })
            .await
            .unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}

/// Echoes its input, unless that is one of a few words.
#[derive(Default)]
struct Echo(Payload);

impl Service for Echo {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        self.0 = session.common_data.clone();
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        match task.input() {
            Some(b"\"common\"") => return Ok(self.0.clone()),
            Some(b"\"fail\"") => return Err("no luck".into()),
            Some(b"\"panic\"") => panic!("oh dear"),
            Some(b"\"abort\"") => std::process::abort(),
            Some(b"publish") => task.publish("key")?,
            Some(b"retract") => task.retract("key")?,
            Some(b"\"wait\"") => {
                while !task.should_stop() {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
            _ => {}
        }
        if matches!(task.input(), Some(b"publish" | b"retract" | b"who")) {
            return Ok(Some(std::process::id().to_string().into()));
        }
        Ok(task.input().map(|input| input.to_vec().into()))
    }
}

#[test]
#[ignore = "a worker runs this as the other tests' service"]
fn the_service() {
    service::run(Echo::default()).unwrap();
}

#[tokio::test]
async fn payloads_keep_their_form_and_a_stream_its_order() {
    let cluster = Cluster::start().await;
    let session = cluster
        .session(SessionSpec {
            common_data: Some("[1,2]".into()),
            ..Default::default()
        })
        .await;
    assert_eq!(session.run::<_, Vec<u8>>("common").await, Ok(vec![1, 2]));
    for input in [
        None,
        Some(vec![]),
        Some(vec![7; 40_000]),
        Some(vec![8; flame_sdk::MAX_PAYLOAD]),
    ] {
        assert!(
            session
                .submit(input.as_deref())
                .await
                .unwrap()
                .await
                .unwrap()
                .as_deref()
                == input.as_deref()
        );
    }
    let too_large = session
        .submit(Some(&vec![0; flame_sdk::MAX_PAYLOAD + 1]))
        .await
        .err()
        .unwrap();
    assert_eq!(too_large.code, ErrorCode::TooLarge);

    let inputs = [
        Some("small".into()),
        Some(vec![0; flame_sdk::MAX_PAYLOAD + 1].into()),
        None,
    ];
    let results: Vec<_> = session.map_bytes(inputs).collect().await;
    assert_eq!(results, [Ok(Some("small".into())), Err(too_large)]);

    let echoed: Vec<u32> = session
        .map::<_, u32>(0..)
        .take(100_000)
        .try_collect()
        .await
        .unwrap();
    assert!(echoed.into_iter().eq(0..100_000));
}

#[tokio::test]
async fn a_failure_a_panic_and_a_crash_each_fail_only_their_task() {
    let cluster = Cluster::start().await;
    let session = cluster.session(SessionSpec::default()).await;
    let words = ["fail", "panic", "abort"];
    let inputs = (0..3000).map(|at| {
        if at % 1000 == 500 {
            words[at / 1000]
        } else {
            "fine"
        }
    });
    let results: Vec<flame_sdk::Result<String>> = session.map(inputs).collect().await;
    let errors: Vec<_> = results
        .into_iter()
        .enumerate()
        .filter_map(|(at, result)| Some((at, result.err()?)))
        .collect();
    let expected = [
        (500, ErrorCode::TaskFailed.error("no luck")),
        (1500, ErrorCode::TaskFailed.error("the service panicked: oh dear")),
        (
            2500,
            ErrorCode::Crashed.error("the instance's process was killed by signal SIGABRT"),
        ),
    ];
    assert_eq!(errors, expected);
}

#[tokio::test]
async fn cancel_timeout_and_close_stop_a_running_task() {
    let cluster = Cluster::start().await;
    let limited = cluster
        .session(SessionSpec {
            timeout_ms: Some(50),
            ..Default::default()
        })
        .await;
    assert_eq!(
        limited.run::<_, String>("wait").await.unwrap_err().code,
        ErrorCode::TimedOut
    );

    let session = cluster.session(SessionSpec::default()).await;
    let first = session.submit(Some(b"\"wait\"")).await.unwrap();
    let second = session.submit(Some(b"\"wait\"")).await.unwrap();
    session.flush().await;
    let mut states = std::pin::pin!(
        cluster
            .client
            .watch_task(session.id(), 1)
            .map_ok(|task| task.state)
    );
    assert_eq!(states.try_next().await, Ok(Some(TaskState::Running)));
    first.cancel();
    assert_eq!(
        (first.await.unwrap_err().code, states.try_next().await),
        (ErrorCode::Cancelled, Ok(Some(TaskState::Cancelled)))
    );
    assert_eq!(session.close().await.unwrap().counts.cancelled, 2);
    assert_eq!(second.await.unwrap_err().code, ErrorCode::Cancelled);
    assert_eq!(
        session.run::<_, ()>(&()).await.unwrap_err().code,
        ErrorCode::SessionClosed
    );
}

#[tokio::test]
async fn a_task_goes_to_the_instance_that_has_published_its_key() {
    let cluster = Cluster::start().await;
    let session = cluster
        .session(SessionSpec {
            min_instances: 2,
            ..Default::default()
        })
        .await;
    let is_ready = |instance: &&InstanceInfo| instance.state == InstanceState::Bound;
    while cluster
        .client
        .instances()
        .await
        .unwrap()
        .iter()
        .filter(is_ready)
        .count()
        < 2
    {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let run = async |word: &[u8]| session.submit(Some(word)).await.unwrap().await.unwrap();
    let run_near = async |word: &[u8]| {
        session
            .submit_near(Some(word), ["key"])
            .await
            .unwrap()
            .await
            .unwrap()
    };
    // With the first choice busy, the other instance gets the key.
    let usual = run(b"who").await;
    let busy = session.submit(Some(b"\"wait\"")).await.unwrap();
    let holder = run(b"publish").await;
    busy.cancel();
    busy.await.unwrap_err();
    assert_ne!(usual, holder);
    assert_eq!(
        [run_near(b"retract").await, run_near(b"who").await],
        [holder, usual]
    );
}

#[tokio::test]
async fn a_session_is_suspended_resumed_kept_alive_and_deleted() {
    let cluster = Cluster::start().await;
    let client = &cluster.client;
    let session = cluster.session(SessionSpec::default()).await;
    assert_eq!(
        session.suspend().await.unwrap().suspension,
        Some(Suspension::Suspended)
    );
    let waiting = session.submit(Some(b"later")).await.unwrap();
    session.flush().await;
    assert_eq!(client.session(session.id()).await.unwrap().counts.pending, 1);
    assert_eq!(session.resume().await.unwrap().suspension, None);
    assert_eq!(waiting.await, Ok(Some("later".into())));

    let lease = cluster
        .session(SessionSpec {
            idle_timeout_ms: Some(600_000),
            ..Default::default()
        })
        .await;
    let expiry = async || client.session(lease.id()).await.unwrap().expires_at.unwrap();
    let before = expiry().await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    client.keep_alive(lease.id()).await.unwrap();
    assert!(expiry().await > before);
    lease.close().await.unwrap();
    client.delete_session(lease.id()).await.unwrap();
    assert_eq!(
        client.session(lease.id()).await.unwrap_err().code,
        ErrorCode::NotFound
    );
}

#[tokio::test]
async fn objects_are_put_patched_replaced_and_deleted() {
    let cluster = Cluster::start().await;
    let objects = cluster.client.objects().unwrap();
    let large = vec![9; 5 << 20];
    let object = objects.put("test/shared", large.clone()).await.unwrap();
    assert_eq!(objects.patch(&object, "more").await.unwrap().version, 2);
    let changes = objects.changes(&object, 1).await.unwrap();
    assert_eq!(
        changes
            .iter()
            .map(|part| (part.version, &part.data[..]))
            .collect::<Vec<_>>(),
        [(2, &b"more"[..])]
    );

    // What a reader has mapped stays as it was, though deleted files are written over.
    let mapped = objects.get(&object).await.unwrap();
    for fill in 0..4 {
        objects
            .update(&object, vec![fill; large.len() - usize::from(fill)])
            .await
            .unwrap();
        assert!(objects.get(&object).await.unwrap() == vec![fill; large.len() - usize::from(fill)]);
    }
    assert!(mapped == large);
    objects.delete("test/*").await.unwrap();
    assert_eq!(objects.get(&object).await.unwrap_err().code, ErrorCode::NotFound);
}
