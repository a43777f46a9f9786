//! The store in one SQLite file.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use flame_core::packed::Packed;
use flame_core::*;
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use crate::{Limits, Store, StoredRun, blob, schema};

type Attempt<T> = Result<T, Box<dyn std::error::Error>>;

/// Reads stop after about this much, so that they never hold up a commit for long.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_TASKS: usize = 16_384;
const ROWS_PER_TIDY: i64 = 64;
/// What a log row is counted as, on top of its text.
const LOG_ROW_BYTES: u64 = 64;

pub struct SqliteStore {
    connection: Connection,
    name: String,
    limits: Limits,
    /// The last transaction was not flushed, and neither is the next unless that is changed.
    is_unflushed: bool,
}

impl SqliteStore {
    /// Opens or creates the file, and keeps other processes out of it. With no path, nothing is kept.
    pub fn open(path: Option<&Path>, limits: Limits) -> Result<Self> {
        let name = path.map_or_else(|| "in memory".into(), |path| path.display().to_string());
        let open = || -> Attempt<Connection> {
            let mut connection = path.map_or_else(Connection::open_in_memory, Connection::open)?;
            connection.busy_timeout(std::time::Duration::from_secs(2))?;
            connection.set_prepared_statement_cache_capacity(32);
            // Exclusive locking spares each commit its lock calls, and stops a second manager.
            connection.execute_batch(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                 PRAGMA journal_size_limit = 67108864; BEGIN EXCLUSIVE; COMMIT;",
            )?;
            schema::migrate(&mut connection)?;
            Ok(connection)
        };
        match open() {
            // The last process may have died with writes unflushed.
            Ok(connection) => Ok(Self { connection, name, limits, is_unflushed: true }),
            Err(error) => {
                let hint = hint(&*error);
                Err(ErrorCode::InvalidConfig.error(format!("cannot open the store {name}: {error}{hint}")))
            }
        }
    }

    fn attempt<T>(&mut self, verb: &str, work: impl FnOnce(&mut Connection) -> Attempt<T>) -> Result<T> {
        work(&mut self.connection).map_err(|error| {
            ErrorCode::Internal.error(format!(
                "cannot {verb} the store {}: {error}{}",
                self.name,
                hint(&*error)
            ))
        })
    }
}

impl Store for SqliteStore {
    fn commit(&mut self, records: &[Record]) -> Result<()> {
        let (limits, is_unflushed) = (self.limits, self.is_unflushed);
        self.attempt("write to", |connection| {
            if is_unflushed {
                connection.execute_batch("PRAGMA synchronous = FULL")?;
            }
            in_transaction(connection, || {
                // A transaction that changes no page flushes nothing.
                if is_unflushed && !records.iter().any(|record| matches!(record, Record::Finished { .. })) {
                    schema::touch(connection)?;
                }
                records.iter().try_for_each(|record| apply(connection, record, limits))
            })
        })?;
        self.is_unflushed = false;
        Ok(())
    }

    fn write(&mut self, records: &[Record]) -> Result<()> {
        let limits = self.limits;
        self.is_unflushed = true;
        self.attempt("write to", |connection| {
            connection.execute_batch("PRAGMA synchronous = NORMAL")?;
            in_transaction(connection, || {
                records.iter().try_for_each(|record| apply(connection, record, limits))
            })
        })
    }

    fn snapshot(&mut self) -> Result<Snapshot> {
        self.attempt("read", |connection| {
            // Nothing of a closed session is kept in memory, so its common data is not needed.
            let sql = "SELECT json, iif(ended IS NULL, common_data, NULL) FROM sessions";
            let sessions = query(connection, sql, [], session_of)?;
            Ok(Snapshot {
                applications: query(connection, "SELECT json FROM applications", [], json_of)?,
                nodes: query(connection, "SELECT json FROM nodes", [], json_of)?,
                sessions: sessions
                    .into_iter()
                    .map(|info| recover(connection, info))
                    .collect::<Attempt<_>>()?,
            })
        })
    }

    fn session(&mut self, key: SessionKey) -> Result<Option<SessionInfo>> {
        let sql = "SELECT json, common_data FROM sessions WHERE key = ?";
        self.attempt("read", |connection| Ok(query(connection, sql, [int(key.0)], session_of)?.pop()))
    }

    fn closed_sessions(&mut self) -> Result<Vec<SessionInfo>> {
        let sql = "SELECT json, iif(length(common_data) <= 1024, common_data, NULL) FROM sessions
                   WHERE ended IS NOT NULL ORDER BY ended DESC";
        self.attempt("read", |connection| query(connection, sql, [], session_of))
    }

    fn inputs(&mut self, session: SessionKey, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Payload>>> {
        self.attempt("read", |connection| page(connection, "inputs", session, tasks, payload_size))
    }

    fn outcomes(&mut self, session: SessionKey, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Outcome>>> {
        self.attempt("read", |connection| page(connection, "outcomes", session, tasks, Outcome::size))
    }

    fn find_batch(
        &mut self,
        session: SessionKey,
        origin: Origin,
        after: TaskId,
    ) -> Result<Option<Range<TaskId>>> {
        self.attempt("read", |connection| {
            let sql =
                "SELECT first, end FROM inputs WHERE session = ? AND end > ? AND client = ? AND batch = ?";
            let values = [int(session.0), task_int(after), int(origin.client), int(origin.batch)];
            Ok(connection
                .prepare_cached(sql)?
                .query_row(values, |row| Ok(uint(row, 0)?..uint(row, 1)?))
                .optional()?)
        })
    }

    fn logs(&mut self, session_id: &str, after: u64) -> Result<Vec<(u64, LogChunk)>> {
        let sql = "SELECT position, instance, at, stderr, text FROM logs
                   WHERE session = ? AND position > ? ORDER BY position LIMIT 128";
        self.attempt("read", |connection| {
            query(connection, sql, params![session_id, int(after)], |row| {
                let (instance, at) = (InstanceId(uint(row, 1)?), uint(row, 2)?);
                Ok((
                    uint(row, 0)?,
                    LogChunk {
                        session: session_id.into(),
                        instance,
                        at,
                        stderr: row.get(3)?,
                        text: row.get(4)?,
                    },
                ))
            })
        })
    }

    fn tidy(&mut self) -> Result<bool> {
        self.attempt("tidy", |connection| {
            let removed = query(connection, "SELECT key FROM removed_sessions LIMIT 16", [], |row| Ok(row.get::<_, i64>(0)?))?;
            let mut budget = ROWS_PER_TIDY;
            in_transaction(connection, || {
                for key in &removed {
                    for table in ["inputs", "outcomes", "attempts", "trimmed"] {
                        let sql = format!("DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} WHERE session = ? LIMIT ?)");
                        budget -= connection.prepare_cached(&sql)?.execute([*key, budget])? as i64;
                    }
                    if budget == 0 {
                        break;
                    }
                    execute(connection, "DELETE FROM removed_sessions WHERE key = ?", [key])?;
                }
                Ok(())
            })?;
            Ok(!removed.is_empty())
        })
    }

    fn trim(&mut self, before: Millis) -> Result<bool> {
        self.attempt("trim", |connection| {
            let open = query(connection, "SELECT key FROM sessions WHERE ended IS NULL", [], |row| {
                Ok(SessionKey(uint(row, 0)?))
            })?;
            let mut budget = ROWS_PER_TIDY;
            in_transaction(connection, || {
                for session in open {
                    while budget > 0 && trim_one_run(connection, session, before)? {
                        budget -= 1;
                    }
                }
                Ok(())
            })?;
            Ok(budget < ROWS_PER_TIDY)
        })
    }

    fn trimmed_below(&mut self, session: SessionKey) -> Result<TaskId> {
        self.attempt("read", |connection| trimmed_below(connection, session))
    }

    fn size(&mut self) -> Result<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        self.attempt("measure", |connection| Ok(connection.query_row(sql, [], |row| uint(row, 0))?))
    }
}

fn hint(error: &(dyn std::error::Error + 'static)) -> &'static str {
    use rusqlite::ErrorCode::*;
    match error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code) {
        Some(DatabaseBusy) => "; another manager is using it",
        Some(NotADatabase | DatabaseCorrupt) => {
            "; restore it from a backup, or move it away to start with no history"
        }
        Some(DiskFull) => "; free some space, and it carries on by itself",
        _ => "",
    }
}

/// Like `Connection::transaction`, but with statements that are parsed only once.
fn in_transaction(connection: &Connection, work: impl FnOnce() -> Attempt<()>) -> Attempt<()> {
    execute(connection, "BEGIN", [])?;
    let result = work().and_then(|()| execute(connection, "COMMIT", []));
    if !connection.is_autocommit() {
        execute(connection, "ROLLBACK", [])?;
    }
    result
}

fn apply(connection: &Connection, record: &Record, limits: Limits) -> Attempt<()> {
    match record {
        Record::Application(application) => {
            let json = serde_json::to_string(application)?;
            execute(
                connection,
                "INSERT OR REPLACE INTO applications VALUES (?, ?)",
                [&application.name, &json],
            )
        }
        Record::ApplicationRemoved(name) => {
            execute(connection, "DELETE FROM applications WHERE name = ?", [name])
        }
        Record::Node(node) => execute(
            connection,
            "INSERT OR REPLACE INTO nodes VALUES (?, ?)",
            [&node.spec.name, &serde_json::to_string(node)?],
        ),
        Record::NodeRemoved(name) => execute(connection, "DELETE FROM nodes WHERE name = ?", [name]),
        Record::Session(info) => {
            let ended = info.ended.as_ref().map(|(at, _)| int(*at));
            let values = params![
                int(info.key.0),
                ended,
                serde_json::to_string(info)?,
                info.spec.common_data.as_deref()
            ];
            execute(connection, "INSERT OR REPLACE INTO sessions VALUES (?, ?, ?, ?)", values)
        }
        Record::SessionRemoved(key) => {
            execute(connection, "DELETE FROM sessions WHERE key = ?", [int(key.0)])?;
            execute(connection, "INSERT OR IGNORE INTO removed_sessions VALUES (?)", [int(key.0)])
        }
        Record::Submitted { session, inputs, at, origin } => {
            let (client, batch) = origin.map(|origin| (int(origin.client), int(origin.batch))).unzip();
            let data = blob::encode(&inputs.items);
            let values =
                params![int(session.0), int(inputs.first), int(inputs.end()), int(*at), client, batch, data];
            execute(connection, "INSERT INTO inputs VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        }
        Record::Finished { session, outcomes, at } => {
            let mut counts = Counts::default();
            outcomes.items.iter().for_each(|outcome| counts.add(outcome.status));
            let (first, end, data) =
                (int(outcomes.first), int(outcomes.end()), blob::encode(&outcomes.items));
            let values = params![
                int(session.0),
                first,
                end,
                int(*at),
                int(counts.failed),
                int(counts.cancelled),
                data
            ];
            execute(connection, "INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        }
        Record::Attempts { session, task, failed, is_running } => execute(
            connection,
            "INSERT OR REPLACE INTO attempts VALUES (?, ?, ?, ?)",
            params![int(session.0), int(*task), failed, is_running],
        ),
        Record::Log(log) => {
            let sql =
                "INSERT INTO logs VALUES ((SELECT ifnull(max(position), 0) FROM logs) + ?, ?, ?, ?, ?, ?)";
            let size = int(log.text.len() as u64 + LOG_ROW_BYTES);
            execute(
                connection,
                sql,
                params![size, log.session, int(log.instance.0), int(log.at), log.stderr, log.text],
            )?;
            let horizon = connection.last_insert_rowid().saturating_sub(task_int(limits.max_logs));
            execute(connection, "DELETE FROM logs WHERE position < ?", [horizon])
        }
    }
}

fn trimmed_below(connection: &Connection, session: SessionKey) -> Attempt<TaskId> {
    let ends = query(connection, "SELECT end FROM trimmed WHERE session = ?", [int(session.0)], |row| {
        Ok(uint(row, 0)?)
    })?;
    Ok(ends.first().copied().unwrap_or(1))
}

/// Only from the front, since a gap among the outcomes means an unfinished task.
fn trim_one_run(connection: &Connection, session: SessionKey, before: Millis) -> Attempt<bool> {
    let sql = "INSERT INTO trimmed
           SELECT session, end, failed, cancelled FROM (SELECT * FROM outcomes WHERE session = ? ORDER BY end LIMIT 1)
           WHERE first = ? AND at < ?
           ON CONFLICT DO UPDATE
           SET end = excluded.end, failed = failed + excluded.failed, cancelled = cancelled + excluded.cancelled";
    if connection.prepare_cached(sql)?.execute([
        int(session.0),
        int(trimmed_below(connection, session)?),
        int(before),
    ])? == 0
    {
        return Ok(false);
    }
    let dropped = [int(session.0), int(trimmed_below(connection, session)?)];
    execute(connection, "DELETE FROM outcomes WHERE session = ? AND end <= ?", dropped)?;
    execute(connection, "DELETE FROM inputs WHERE session = ? AND end <= ?", dropped)?;
    execute(connection, "DELETE FROM attempts WHERE session = ? AND task < ?", dropped)?;
    Ok(true)
}

/// Counts an open session's outcomes and loads the tasks in the gaps between them.
fn recover(connection: &Connection, mut info: SessionInfo) -> Attempt<RecoveredSession> {
    let mut unfinished = Vec::new();
    if info.ended.is_some() {
        return Ok(RecoveredSession { info, unfinished });
    }
    let key = [int(info.key.0)];
    let (mut gaps, mut next) = (Vec::new(), 1);
    info.counts = Counts::default();
    query(
        connection,
        "SELECT 1, end, failed, cancelled, 0 FROM trimmed WHERE session = ?1
         UNION ALL SELECT first, end, failed, cancelled, at FROM outcomes WHERE session = ?1 ORDER BY 2",
        key,
        |row| {
            let (first, end, failed, cancelled) =
                (uint(row, 0)?, uint(row, 1)?, uint(row, 2)?, uint(row, 3)?);
            info.counts.succeeded += end.saturating_sub(first).saturating_sub(failed + cancelled);
            info.counts.failed += failed;
            info.counts.cancelled += cancelled;
            info.last_task_at = info.last_task_at.max(Some(uint(row, 4)?));
            gaps.extend((next < first).then_some(next..first));
            next = end;
            Ok(())
        },
    )?;
    gaps.push(next..TaskId::MAX);

    let sql = "SELECT task, failed, running FROM attempts WHERE session = ?";
    let attempts: HashMap<TaskId, (u32, bool)> =
        query(connection, sql, key, |row| Ok((uint(row, 0)?, (row.get(1)?, row.get(2)?))))?
            .into_iter()
            .collect();
    for mut gap in gaps {
        while let runs = page::<Payload>(connection, "inputs", info.key, gap.clone(), payload_size)?
            && let Some((_, last)) = runs.last()
        {
            gap.start = last.end();
            unfinished.extend(runs.into_iter().flat_map(|(_, run)| run.into_tasks()).map(|(id, input)| {
                RecoveredTask {
                    id,
                    // A copy, so that one straggler does not keep its whole run in memory.
                    input: input.as_deref().map(Bytes::copy_from_slice),
                    failed_attempts: attempts.get(&id).map_or(0, |(failed, _)| *failed),
                    was_running: attempts.get(&id).is_some_and(|(_, running)| *running),
                }
            }));
        }
    }
    Ok(RecoveredSession { info, unfinished })
}

fn page<T: Packed>(
    connection: &Connection,
    table: &str,
    session: SessionKey,
    tasks: Range<TaskId>,
    size: fn(&T) -> usize,
) -> Attempt<Vec<StoredRun<T>>> {
    let sql = format!("SELECT first, at, data FROM {table} WHERE session = ? AND end > ? ORDER BY end");
    let mut statement = connection.prepare_cached(&sql)?;
    let mut rows = statement.query([int(session.0), task_int(tasks.start)])?;
    let (mut runs, mut bytes, mut count) = (Vec::new(), 0, 0);
    while let Some(row) = rows.next()? {
        let stored_first = uint(row, 0)?;
        let first = stored_first.max(tasks.start);
        if first >= tasks.end || bytes >= PAGE_BYTES || count >= PAGE_TASKS {
            break;
        }
        let stored = blob::decode::<T>(row.get_ref(2)?.as_blob()?)?.into_iter();
        let items: Vec<T> =
            stored.skip((first - stored_first) as usize).take((tasks.end - first) as usize).collect();
        if items.is_empty() {
            return Err("a run of tasks is shorter than its row says".into());
        }
        bytes += items.iter().map(size).sum::<usize>();
        count += items.len();
        runs.push((uint(row, 1)?, Run { first, items }));
    }
    Ok(runs)
}

fn execute(connection: &Connection, sql: &str, values: impl Params) -> Attempt<()> {
    connection.prepare_cached(sql)?.execute(values)?;
    Ok(())
}

fn query<T>(
    connection: &Connection,
    sql: &str,
    values: impl Params,
    read: impl FnMut(&Row) -> Attempt<T>,
) -> Attempt<Vec<T>> {
    connection.prepare_cached(sql)?.query_and_then(values, read)?.collect()
}

fn json_of<T: serde::de::DeserializeOwned>(row: &Row) -> Attempt<T> {
    Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?)
}

fn session_of(row: &Row) -> Attempt<SessionInfo> {
    let mut info: SessionInfo = json_of(row)?;
    info.spec.common_data = row.get::<_, Option<Vec<u8>>>(1)?.map(Bytes::from);
    Ok(info)
}

/// SQLite's integers are signed. This keeps every bit.
fn int(number: u64) -> i64 {
    number.cast_signed()
}

/// This keeps the order instead, for bounds that come from outside.
fn task_int(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn uint(row: &Row, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(i64::cast_unsigned)
}
