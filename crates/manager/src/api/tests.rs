//! The order of flushes and answers, which no kill of a process can show.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use flame_config::ClusterConfig;
use flame_core::{
    Affinity, Caller, Cluster, ErrorCode, InstanceId, InstanceReport, LogChunk, Millis, NodeSpec, Origin,
    Outcome, Payload, Record, Result, Run, SessionInfo, SessionNumber, SessionSpec, Snapshot, TaskId,
    TaskState,
};
use flame_store::{Limits, Store, StoredRun, open_sqlite};

use super::{Destination, Manager, SessionRef};

/// Knows what a power cut would erase.
#[derive(Default)]
struct Disk {
    unflushed: usize,
    early_writes: usize,
    is_full: bool,
}

struct Watched(Box<dyn Store>, Arc<Mutex<Disk>>);

impl Store for Watched {
    fn commit(&mut self, records: &[Record]) -> Result<()> {
        let mut disk = self.1.lock().unwrap();
        if disk.is_full {
            return Err(ErrorCode::Internal.error("the disk is full"));
        }
        disk.unflushed = 0;
        self.0.commit(records)
    }
    fn write(&mut self, records: &[Record]) -> Result<()> {
        let mut disk = self.1.lock().unwrap();
        disk.unflushed += records.len();
        disk.early_writes += 1;
        self.0.write(records)
    }
    fn snapshot(&mut self) -> Result<Snapshot> {
        self.0.snapshot()
    }
    fn session(&mut self, number: SessionNumber) -> Result<Option<SessionInfo>> {
        self.0.session(number)
    }
    fn closed_sessions(&mut self, most: usize) -> Result<Vec<SessionInfo>> {
        self.0.closed_sessions(most)
    }
    fn last_logs(&mut self, session_id: &str, chunks: u64) -> Result<u64> {
        self.0.last_logs(session_id, chunks)
    }
    fn inputs(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Payload>>> {
        self.0.inputs(session, tasks)
    }
    fn outcomes(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Outcome>>> {
        self.0.outcomes(session, tasks)
    }
    fn find_batch(
        &mut self,
        session: SessionNumber,
        origin: Origin,
        after: TaskId,
    ) -> Result<Option<Range<TaskId>>> {
        self.0.find_batch(session, origin, after)
    }
    fn logs(&mut self, session_id: &str, after: u64) -> Result<Vec<(u64, LogChunk)>> {
        self.0.logs(session_id, after)
    }
    fn tidy(&mut self) -> Result<bool> {
        self.0.tidy()
    }
    fn trim(&mut self, before: Millis) -> Result<bool> {
        self.0.trim(before)
    }
    fn trimmed_below(&mut self, session: SessionNumber) -> Result<TaskId> {
        self.0.trimmed_below(session)
    }
    fn affinities(
        &mut self,
        session: SessionNumber,
        tasks: Range<TaskId>,
    ) -> Result<Vec<(Range<TaskId>, Affinity)>> {
        self.0.affinities(session, tasks)
    }
    fn next_failures(&mut self, session: SessionNumber, from: TaskId) -> Result<Option<Range<TaskId>>> {
        self.0.next_failures(session, from)
    }
    fn is_embedded(&self) -> bool {
        true
    }
    fn size(&mut self) -> Result<u64> {
        self.0.size()
    }
}

/// A manager with one session, whose instance is the first after its number.
async fn manager() -> (Manager, Arc<Mutex<Disk>>, SessionNumber) {
    let disk = Arc::new(Mutex::new(Disk::default()));
    let store = Watched(open_sqlite(None, Limits { max_logs: 0 }).unwrap(), disk.clone());
    let manager = Manager::with_store(
        Box::new(store),
        Snapshot::default(),
        &ClusterConfig::load(Some("/dev/null".as_ref())).unwrap(),
        "key",
        None,
    )
    .unwrap();
    let open = |core: &mut Cluster, caller: &Caller, now| {
        core.node_attached(
            now,
            NodeSpec {
                name: "n".into(),
                capacity: "cpu=1,mem=1g".parse()?,
                ..Default::default()
            },
            Vec::new(),
        );
        let number = core.create_session(
            now,
            caller,
            "s",
            SessionSpec {
                min_instances: 1,
                ..SessionSpec::new("flmping")
            },
        )?;
        core.schedule(now);
        core.report(
            now,
            "n",
            InstanceId(number.0 + 1),
            InstanceReport {
                ready: true,
                ..Default::default()
            },
        );
        Ok(number)
    };
    let number = manager.with_core(open).await.unwrap();
    (manager, disk, number)
}

#[tokio::test]
async fn a_task_that_runs_before_its_flush_is_acknowledged_only_after_it() {
    let (manager, disk, number) = manager().await;
    for task in 1..=50 {
        let mut watch = manager
            .submit(
                Destination::Existing(SessionRef::Id("s".into())),
                None,
                Vec::new(),
                true,
            )
            .await
            .unwrap();
        assert_eq!(disk.lock().unwrap().unflushed, 0);
        let outcomes = vec![Run {
            first: task,
            items: vec![Outcome::success(None)],
        }];
        manager.send(move |engine| {
            engine.core.report(
                engine.now,
                "n",
                InstanceId(number.0 + 1),
                InstanceReport {
                    outcomes,
                    ..Default::default()
                },
            )
        });
        watch.until_ended().await.unwrap();
        assert_eq!(
            (watch.task.state, disk.lock().unwrap().unflushed),
            (TaskState::Succeed, 0)
        );
    }
    assert!(disk.lock().unwrap().early_writes > 0);
}

#[tokio::test]
async fn a_failing_store_acknowledges_nothing_and_loses_nothing() {
    let (manager, disk, _) = manager().await;
    disk.lock().unwrap().is_full = true;
    let submitter = manager.clone();
    let first = tokio::spawn(async move {
        submitter
            .submit(
                Destination::Existing(SessionRef::Id("s".into())),
                None,
                Vec::new(),
                false,
            )
            .await
    });
    let ask = async || {
        tokio::time::timeout(std::time::Duration::from_millis(10), manager.session("s".into())).await
    };
    loop {
        if let Ok(Err(error)) = ask().await
            && error.message == "the disk is full"
        {
            break;
        }
    }
    assert!(!first.is_finished());

    disk.lock().unwrap().is_full = false;
    assert_eq!(first.await.unwrap().unwrap().task.id, 1);
    assert_eq!(manager.task("s", 1).await.unwrap().state, TaskState::Running);
}
