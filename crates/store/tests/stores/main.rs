//! The same tests on SQLite and on PostgreSQL, then what is particular to each.

mod databases;

use std::path::Path;
use std::sync::Arc;

use flame_core::{
    ApiKey, Application, ApplicationSpec, Counts, ErrorCode, Event, InstanceId, LogChunk, NodeRecord,
    NodeSpec, Origin, Outcome, Payload, Record, RecoveredSession, RecoveredTask, Result, Run, SessionInfo,
    SessionNumber, SessionSpec, Shim, Status, TaskId, TaskState,
};
use flame_store::{Candidate, Store, open_sqlite};

use crate::databases::{Database, LIMITS};

const SESSION: SessionNumber = SessionNumber(7);

fn open(path: &Path) -> Result<Box<dyn Store>> {
    open_sqlite(Some(path), LIMITS)
}

fn session() -> SessionInfo {
    let spec = SessionSpec {
        common_data: Some("".into()),
        retries: 2,
        ..SessionSpec::new("app")
    };
    let events = vec![Event {
        code: 1001,
        message: "é".into(),
        at: 1002,
    }];
    SessionInfo {
        number: SESSION,
        id: "a/../b".into(),
        spec,
        created: 1001,
        events,
        ..Default::default()
    }
}

fn input(task: TaskId) -> Payload {
    (task != 2).then(|| "x".repeat(task as usize - 1).into())
}

fn log(text: &str) -> Record {
    Record::Log(LogChunk {
        session: "a/../b".into(),
        instance: InstanceId(1),
        at: 5,
        stderr: true,
        text: text.into(),
    })
}

/// Forty tasks, of which 1, 2 and 4 to 38 are finished. Each fixture holds exactly this.
fn history() -> Vec<Record> {
    let spec = ApplicationSpec {
        shim: Shim::Wasm,
        image: Some("i".into()),
        ..Default::default()
    };
    let origin = Some(Origin {
        client: u64::MAX,
        batch: 3,
    });
    let finished = |first, items| Record::Finished {
        session: SESSION,
        outcomes: Run { first, items },
        at: 1004,
    };
    vec![
        Record::Application(Arc::new(Application {
            name: "app".into(),
            spec,
            revision: 9,
            ..Default::default()
        })),
        Record::Node(NodeRecord {
            spec: NodeSpec {
                name: "n".into(),
                ..Default::default()
            },
            joined: 8,
            draining: true,
        }),
        Record::Session(Box::new(session())),
        Record::Submitted {
            session: SESSION,
            inputs: Run {
                first: 1,
                items: (1..=40).map(input).collect(),
            },
            at: 1003,
            origin,
        },
        finished(4, (4..=38).map(|task| Outcome::success(input(task))).collect()),
        finished(
            1,
            vec![Outcome::failure(Status::Crashed, "SIGSEGV"), Outcome::cancelled()],
        ),
        Record::Attempts {
            session: SESSION,
            task: 3,
            failed: 2,
            is_running: true,
        },
        log("hello"),
        Record::Affinity {
            session: SESSION,
            tasks: 3..5,
            keys: ["k".into()].into(),
        },
        Record::ApiKey(ApiKey {
            id: "i".into(),
            digest: "d".into(),
            tenant: "t".into(),
            expires: Some(9),
            ..Default::default()
        }),
    ]
}

fn assert_holds_history(store: &mut dyn Store) {
    let snapshot = store.snapshot().unwrap();
    assert_eq!(
        Record::Application(Arc::new(snapshot.applications[0].clone())),
        history()[0]
    );
    assert_eq!(Record::Node(snapshot.nodes[0].clone()), history()[1]);
    let counts = Counts {
        succeeded: 35,
        failed: 1,
        cancelled: 1,
        ..Default::default()
    };
    let unfinished = [(3, 2), (39, 0), (40, 0)].map(|(id, failed_attempts)| RecoveredTask {
        id,
        input: input(id),
        failed_attempts,
        was_running: id == 3,
        affinity: (id == 3).then(|| ["k".into()].into()),
    });
    let info = SessionInfo {
        counts,
        last_task_at: Some(1004),
        ..session()
    };
    assert_eq!(
        snapshot.sessions,
        [RecoveredSession {
            info,
            unfinished: unfinished.into()
        }]
    );

    let tasks = store.tasks(SESSION, 1..5).unwrap();
    assert_eq!(
        tasks.iter().map(|task| task.state).collect::<Vec<_>>(),
        [
            TaskState::Failed,
            TaskState::Cancelled,
            TaskState::Pending,
            TaskState::Succeed
        ]
    );
    assert_eq!((&tasks[0].input, &tasks[1].input), (&Some("".into()), &None));
    assert_eq!(
        (tasks[1].affinity.len(), &tasks[3].affinity[..]),
        (0, &["k".into()][..] as &[bytes::Bytes])
    );
    assert_eq!(Record::ApiKey(snapshot.api_keys[0].clone()), history()[9]);
    assert_eq!(
        [store.next_failures(SESSION, 1), store.next_failures(SESSION, 3)],
        [Ok(Some(1..3)), Ok(None)]
    );
    assert_eq!(tasks[3].ended, Some((1004, Outcome::success(input(4)))));
    assert_eq!(
        store.find_batch(
            SESSION,
            Origin {
                client: u64::MAX,
                batch: 3
            },
            0
        ),
        Ok(Some(1..41))
    );
    assert_eq!(
        store.find_batch(
            SESSION,
            Origin {
                client: u64::MAX,
                batch: 4
            },
            0
        ),
        Ok(None)
    );
    assert_eq!(
        Record::Log(store.logs("a/../b", 0).unwrap().remove(0).1),
        log("hello")
    );
}

fn every_field_comes_back_after_reopening(database: Database) {
    database.open().unwrap().commit(&history()).unwrap();

    assert_holds_history(&mut *database.open().unwrap());
}

#[test]
fn a_file_of_each_released_format_opens_whole() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("flame.db");
    std::fs::write(&path, include_bytes!("../fixtures/v1.db")).unwrap();
    assert_holds_history(&mut *open(&path).unwrap());
}

fn trimming_drops_old_finished_tasks_from_the_front_and_keeps_the_counts(database: Database) {
    let mut store = database.open().unwrap();
    store.commit(&history()).unwrap();
    let before = store.snapshot().unwrap();
    assert_eq!(store.trim(1004), Ok(false));
    assert_eq!([store.trim(1005), store.trim(1005)], [Ok(true), Ok(false)]);
    assert_eq!(
        (store.trimmed_below(SESSION), store.snapshot().unwrap()),
        (Ok(3), before)
    );
    assert_eq!(
        store
            .tasks(SESSION, 1..5)
            .unwrap()
            .iter()
            .map(|task| task.id)
            .collect::<Vec<_>>(),
        [3, 4]
    );
}

fn a_commit_is_all_or_nothing(database: Database) {
    let mut store = database.open().unwrap();
    store.commit(&history()).unwrap();
    assert!(
        store
            .commit(&[Record::SessionRemoved(SESSION), history().remove(4)])
            .is_err()
    );
    assert_holds_history(&mut *store);
}

#[test]
fn a_file_that_cannot_be_used_says_why() {
    let directory = tempfile::tempdir().unwrap();
    let refusal = |name: &str, sql: &str| {
        let path = directory.path().join(name);
        rusqlite::Connection::open(&path)
            .unwrap()
            .execute_batch(sql)
            .unwrap();
        open(&path).err().unwrap().message
    };
    drop(open(&directory.path().join("newer")));
    assert!(
        refusal("newer", "PRAGMA user_version = 99")
            .contains("its format is version 99, and this Flame reads up to 1")
    );
    assert!(refusal("foreign", "CREATE TABLE theirs (x)").contains("another program's database"));

    let path = directory.path().join("other");
    let first = open(&path).unwrap();
    assert!(
        open(&path)
            .err()
            .unwrap()
            .message
            .contains("another manager is using it")
    );
    drop(first);
    std::fs::write(&path, [7; 8192]).unwrap();
    assert!(
        open(&path)
            .err()
            .unwrap()
            .message
            .contains("restore it from a backup")
    );
}

fn removed_sessions_and_old_logs_give_their_space_back(database: Database) {
    let mut store = database.open().unwrap();
    let empty = store.size().unwrap();
    let inputs = |first| Run {
        first,
        items: vec![Some(vec![1; 5000].into())],
    };
    let records: Vec<_> = (1..=500)
        .map(|task| Record::Submitted {
            session: SESSION,
            inputs: inputs(task),
            at: 0,
            origin: None,
        })
        .collect();
    store.commit(&records).unwrap();
    store
        .commit(
            &(0..100)
                .map(|line| log(&format!("{line:036}")))
                .collect::<Vec<_>>(),
        )
        .unwrap();
    store.commit(&[Record::SessionRemoved(SESSION)]).unwrap();

    let rounds = std::iter::from_fn(|| store.tidy().unwrap().then_some(())).count();
    assert!(rounds > 5, "tidying is done a little at a time");
    // PostgreSQL counts rows, of which the logs keep a few, where SQLite counts pages.
    let kept_logs = if store.is_embedded() { 0 } else { 11 * 137 };
    assert_eq!(store.size().unwrap(), empty + kept_logs);
    let kept = store.logs("a/../b", 0).unwrap();
    assert_eq!((kept.len(), &kept[10].1.text), (11, &format!("{:036}", 99)));
}

macro_rules! on_both {
    ($($test:ident),*) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test(super::Database::sqlite()) })*
        }
        mod postgres {
            $(#[test] fn $test() { super::$test(super::Database::postgres()) })*
        }
    };
}

on_both!(
    every_field_comes_back_after_reopening,
    trimming_drops_old_finished_tasks_from_the_front_and_keeps_the_counts,
    a_commit_is_all_or_nothing,
    removed_sessions_and_old_logs_give_their_space_back,
    a_long_commit_keeps_its_order_and_any_text
);

fn a_long_commit_keeps_its_order_and_any_text(database: Database) {
    let mut store = database.open().unwrap();
    let versions = (0..200).map(|created| {
        Record::Session(Box::new(SessionInfo {
            id: "\0é".into(),
            created,
            ..session()
        }))
    });
    store
        .commit(&versions.chain([log("a\0b"), log("last")]).collect::<Vec<_>>())
        .unwrap();
    assert_eq!(
        store
            .session(SESSION)
            .unwrap()
            .map(|info| (info.id, info.created)),
        Some(("\0é".into(), 199))
    );
    let logs = store.logs("a/../b", 0).unwrap();
    assert_eq!(
        (&*logs[0].1.text, store.last_logs("a/../b", 1)),
        ("a\0b", Ok(logs[0].0))
    );
}

#[test]
fn a_database_of_each_released_format_opens_whole() {
    let url = Database::postgres_url();
    databases::run(&url, include_str!("../fixtures/v1.sql"));
    assert_holds_history(&mut *Database::Postgres(url).open().unwrap());
}

#[test]
fn a_newer_database_is_refused() {
    let url = Database::postgres_url();
    drop(Database::Postgres(url.clone()).open().unwrap());
    databases::run(&url, "UPDATE flame.format SET version = 99");
    let refusal = Database::Postgres(url).open().err().unwrap();
    assert!(
        refusal
            .message
            .contains("its format is version 99, and this Flame reads up to 1")
    );
}

#[test]
fn one_manager_leads_and_a_deposed_one_cannot_write() {
    let url = Database::postgres_url();
    let mut first = Database::Postgres(url.clone()).open().unwrap();
    first.commit(&history()).unwrap();
    assert_eq!(Candidate::connect(&url, None).unwrap().try_lead(), Ok(false));
    databases::run(
        &url,
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND \
         application_name = 'flame'",
    );
    let mut second = Database::Postgres(url).open().unwrap();
    for _ in 0..2 {
        assert_eq!(
            first.commit(&[Record::SessionRemoved(SESSION)]).unwrap_err().code,
            ErrorCode::Unavailable
        );
    }
    assert_holds_history(&mut *second);
}
