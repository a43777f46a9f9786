//! The store, on any SQL database.

use std::ops::Range;

use flame_core::{
    Affinity, ErrorCode, InstanceId, LogChunk, Millis, Origin, Outcome, Payload, Record, Result, SessionInfo,
    SessionNumber, Snapshot, TaskId, payload_size,
};

use crate::database::{Attempt, Database, Durability, Value, bound, bytes, int};
use crate::queries::{read, retention, write};
use crate::store::{Limits, Store, StoredRun};

pub struct SqlStore {
    pub database: Box<dyn Database>,
    pub name: String,
    pub limits: Limits,
}

impl SqlStore {
    fn attempt<T>(&mut self, verb: &str, work: impl FnOnce(&mut dyn Database) -> Attempt<T>) -> Result<T> {
        work(&mut *self.database).map_err(|error| {
            let code = if self.database.is_lost() {
                ErrorCode::Unavailable
            } else {
                ErrorCode::Internal
            };
            code.error(format!(
                "cannot {verb} the store {}: {}",
                self.name,
                self.database.explain(&*error)
            ))
        })
    }

    fn apply(&mut self, records: &[Record], durability: Durability) -> Result<()> {
        let limits = self.limits;
        self.attempt("write to", |database| {
            database.in_transaction(durability, |database| {
                for record in records {
                    write::apply(database, record, limits)?;
                }
                Ok(())
            })
        })
    }

    fn first_span(&mut self, sql: &str, values: &[Value]) -> Result<Option<Range<TaskId>>> {
        self.attempt("read", |database| {
            Ok(database
                .rows(sql, values, |row| Ok(row.number(0)?..row.number(1)?))?
                .pop())
        })
    }
}

impl Store for SqlStore {
    fn commit(&mut self, records: &[Record]) -> Result<()> {
        self.apply(records, Durability::Flushed)
    }

    fn write(&mut self, records: &[Record]) -> Result<()> {
        self.apply(records, Durability::Written)
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        self.attempt("read", read::snapshot)
    }

    fn session(&mut self, number: SessionNumber) -> Result<Option<SessionInfo>> {
        let sql = "SELECT json, common_data FROM sessions WHERE key = ?1";
        self.attempt("read", |database| {
            Ok(database.rows(sql, &[int(number.0)], read::session_of)?.pop())
        })
    }

    fn closed_sessions(&mut self, most: usize) -> Result<Vec<SessionInfo>> {
        let sql = "SELECT json, CASE WHEN length(common_data) <= 1024 THEN common_data END FROM sessions
                   WHERE ended IS NOT NULL ORDER BY ended DESC LIMIT ?1";
        self.attempt("read", |database| {
            database.rows(sql, &[bound(most as u64)], read::session_of)
        })
    }

    fn inputs(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Payload>>> {
        self.attempt("read", |database| {
            read::page(database, "inputs", session, tasks, payload_size)
        })
    }

    fn outcomes(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Outcome>>> {
        self.attempt("read", |database| {
            read::page(database, "outcomes", session, tasks, Outcome::size)
        })
    }

    fn affinities(
        &mut self,
        session: SessionNumber,
        tasks: Range<TaskId>,
    ) -> Result<Vec<(Range<TaskId>, Affinity)>> {
        self.attempt("read", |database| read::affinities(database, session, tasks))
    }

    fn next_failures(&mut self, session: SessionNumber, from: TaskId) -> Result<Option<Range<TaskId>>> {
        let sql = "SELECT first, stop FROM outcomes WHERE session = ?1 AND stop > ?2
            AND failed > 0 ORDER BY stop LIMIT 1";
        Ok(self
            .first_span(sql, &[int(session.0), bound(from)])?
            .map(|run| run.start.max(from)..run.end))
    }

    fn find_batch(
        &mut self,
        session: SessionNumber,
        origin: Origin,
        after: TaskId,
    ) -> Result<Option<Range<TaskId>>> {
        let sql = "SELECT first, stop FROM inputs WHERE session = ?1 AND stop > ?2
            AND client = ?3 AND batch = ?4 LIMIT 1";
        self.first_span(
            sql,
            &[
                int(session.0),
                bound(after),
                int(origin.client),
                int(origin.batch),
            ],
        )
    }

    fn logs(&mut self, session_id: &str, after: u64) -> Result<Vec<(u64, LogChunk)>> {
        let sql = "SELECT place, instance, at, stderr, text FROM logs WHERE session = ?1 AND place > ?2
            ORDER BY place LIMIT 128";
        self.attempt("read", |database| {
            database.rows(sql, &[bytes(session_id), bound(after)], |row| {
                let instance = InstanceId(row.number(1)?);
                let at = row.number(2)?;
                let stderr = row.number(3)? != 0;
                let text = String::from_utf8_lossy(row.blob(4)?.unwrap_or_default()).into();
                Ok((
                    row.number(0)?,
                    LogChunk {
                        session: session_id.into(),
                        instance,
                        at,
                        stderr,
                        text,
                    },
                ))
            })
        })
    }

    fn last_logs(&mut self, session_id: &str, chunks: u64) -> Result<u64> {
        let sql = "SELECT place FROM logs WHERE session = ?1 ORDER BY place DESC LIMIT 1 OFFSET ?2";
        self.attempt("read", |database| {
            Ok(database
                .rows(sql, &[bytes(session_id), bound(chunks)], |row| row.number(0))?
                .pop()
                .unwrap_or(0))
        })
    }

    fn tidy(&mut self) -> Result<bool> {
        self.attempt("tidy", retention::tidy)
    }

    fn trim(&mut self, before: Millis) -> Result<bool> {
        self.attempt("trim", |database| retention::trim(database, before))
    }

    fn trimmed_below(&mut self, session: SessionNumber) -> Result<TaskId> {
        self.attempt("read", |database| retention::trimmed_below(database, session))
    }

    fn size(&mut self) -> Result<u64> {
        self.attempt("measure", |database| database.size())
    }

    fn is_embedded(&self) -> bool {
        self.database.is_embedded()
    }
}
