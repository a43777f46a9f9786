//! Rows as sessions and tasks.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use flame_core::packed::Packed;
use flame_core::{
    Affinity, Counts, Payload, RecoveredSession, RecoveredTask, Run, SessionInfo, SessionNumber, Snapshot,
    TaskId, payload_size,
};

use crate::database::{Attempt, Database, Row, bound, int};
use crate::format::{blob, stored};
use crate::store::{StoredRun, affinity_of};

/// Reads stop after about this much, so that they never hold up a commit for long.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_TASKS: usize = 16_384;

pub fn session_of(row: &dyn Row) -> Attempt<SessionInfo> {
    let mut info = SessionInfo::from(row.json::<stored::Session>()?);
    info.spec.common_data = row.blob(1)?.map(Bytes::copy_from_slice);
    Ok(info)
}

pub fn snapshot(database: &mut dyn Database) -> Attempt<Snapshot> {
    // Nothing of a closed session is kept in memory, so its common data is not needed.
    let sql = "SELECT json, CASE WHEN ended IS NULL THEN common_data END FROM sessions";
    let sessions = database.rows(sql, &[], session_of)?;
    let applications = database.rows("SELECT json FROM applications", &[], |row| {
        row.json::<stored::Application>()
    })?;
    let nodes = database.rows("SELECT json FROM nodes", &[], |row| row.json::<stored::Node>())?;
    let api_keys = database.rows("SELECT json FROM keys", &[], |row| row.json::<stored::ApiKey>())?;
    Ok(Snapshot {
        applications: applications.into_iter().map(Into::into).collect(),
        nodes: nodes.into_iter().map(Into::into).collect(),
        api_keys: api_keys.into_iter().map(Into::into).collect(),
        sessions: sessions
            .into_iter()
            .map(|info| recover(database, info))
            .collect::<Attempt<_>>()?,
    })
}

/// Counts an open session's outcomes and loads the tasks in the gaps between them.
fn recover(database: &mut dyn Database, mut info: SessionInfo) -> Attempt<RecoveredSession> {
    let mut unfinished = Vec::new();
    if info.ended.is_some() {
        return Ok(RecoveredSession { info, unfinished });
    }
    let number = [int(info.number.0)];
    let mut gaps = Vec::new();
    let mut next = 1;
    info.counts = Counts::default();
    let sql = "SELECT 1, stop, failed, cancelled, 0 FROM trimmed WHERE session = ?1
               UNION ALL SELECT first, stop, failed, cancelled, at FROM outcomes WHERE session = ?1
        ORDER BY 2";
    database.rows(sql, &number, |row| {
        let first = row.number(0)?;
        let end = row.number(1)?;
        let failed = row.number(2)?;
        let cancelled = row.number(3)?;
        info.counts.succeeded += end.saturating_sub(first).saturating_sub(failed + cancelled);
        info.counts.failed += failed;
        info.counts.cancelled += cancelled;
        info.last_task_at = info.last_task_at.max(Some(row.number(4)?));
        if next < first {
            gaps.push(next..first);
        }
        next = end;
        Ok(())
    })?;
    gaps.push(next..TaskId::MAX);

    let sql = "SELECT task, failed, running FROM attempts WHERE session = ?1";
    let attempt = |row: &dyn Row| Ok((row.number(0)?, (row.number(1)? as u32, row.number(2)? != 0)));
    let attempts: HashMap<TaskId, (u32, bool)> = database.rows(sql, &number, attempt)?.into_iter().collect();
    for mut gap in gaps {
        loop {
            let runs = page::<Payload>(database, "inputs", info.number, gap.clone(), payload_size)?;
            let Some((_, last)) = runs.last() else { break };
            let affinities = affinities(database, info.number, gap.start..last.end())?;
            gap.start = last.end();
            unfinished.extend(
                runs.into_iter()
                    .flat_map(|(_, run)| run.into_tasks())
                    .map(|(id, input)| {
                        let (failed_attempts, was_running) = attempts.get(&id).copied().unwrap_or_default();
                        // A copy, so that one straggler does not keep its whole run in memory.
                        let input = input.as_deref().map(Bytes::copy_from_slice);
                        RecoveredTask {
                            id,
                            input,
                            failed_attempts,
                            was_running,
                            affinity: affinity_of(&affinities, id).cloned(),
                        }
                    }),
            );
        }
    }
    Ok(RecoveredSession { info, unfinished })
}

/// Which rows hold any of these tasks. A row's key is its end, so the last is the first that ends after them.
fn overlapping(table: &str) -> String {
    format!(
        "FROM {table} WHERE session = ?1 AND stop > ?2 AND first < ?3
         AND stop <= coalesce((SELECT min(stop) FROM {table} WHERE session = ?1 AND stop >= ?3), ?3)
         ORDER BY stop"
    )
}

pub fn affinities(
    database: &mut dyn Database,
    session: SessionNumber,
    tasks: Range<TaskId>,
) -> Attempt<Vec<(Range<TaskId>, Affinity)>> {
    let sql = format!("SELECT first, stop, data {}", overlapping("affinities"));
    database.rows(
        &sql,
        &[int(session.0), bound(tasks.start), bound(tasks.end)],
        |row| {
            let keys = blob::decode::<Payload>(row.blob(2)?.unwrap_or_default())?;
            Ok((
                row.number(0)?..row.number(1)?,
                keys.into_iter().flatten().collect(),
            ))
        },
    )
}

pub fn page<T: Packed>(
    database: &mut dyn Database,
    table: &str,
    session: SessionNumber,
    tasks: Range<TaskId>,
    size: fn(&T) -> usize,
) -> Attempt<Vec<StoredRun<T>>> {
    // A server sends every row at once, however few are then wanted.
    let most = if database.is_embedded() { PAGE_TASKS } else { 32 };
    let sql = format!("SELECT first, at, data {} LIMIT {most}", overlapping(table));
    let mut runs = Vec::new();
    let mut bytes = 0;
    let mut count = 0;
    if tasks.is_empty() {
        return Ok(runs);
    }
    database.query(
        &sql,
        &[int(session.0), bound(tasks.start), bound(tasks.end)],
        &mut |row| {
            let stored_first = row.number(0)?;
            let first = stored_first.max(tasks.start);
            let stored = blob::decode::<T>(row.blob(2)?.unwrap_or_default())?.into_iter();
            let items: Vec<T> = stored
                .skip((first - stored_first) as usize)
                .take((tasks.end - first) as usize)
                .collect();
            if items.is_empty() {
                return Err("a run of tasks is shorter than its row says".into());
            }
            bytes += items.iter().map(size).sum::<usize>();
            count += items.len();
            runs.push((row.number(1)?, Run { first, items }));
            Ok(bytes < PAGE_BYTES && count < PAGE_TASKS)
        },
    )?;
    Ok(runs)
}
