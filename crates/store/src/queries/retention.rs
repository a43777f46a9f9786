//! Giving space back, a little at a time, so that no commit waits long.

use flame_core::{Millis, SessionNumber, TaskId};

use crate::database::Statement::MayChange;
use crate::database::{Attempt, Database, Durability, int};

const ROWS_PER_STEP: u64 = 64;
/// Each table that has rows for a session, and the column that orders them.
const TABLES: [(&str, &str); 5] = [
    ("inputs", "stop"),
    ("outcomes", "stop"),
    ("affinities", "stop"),
    ("attempts", "task"),
    ("trimmed", "stop"),
];

pub fn tidy(database: &mut dyn Database) -> Attempt<bool> {
    let removed = database.rows("SELECT key FROM removed_sessions LIMIT 16", &[], |row| {
        row.number(0)
    })?;
    if removed.is_empty() {
        return Ok(false);
    }
    let mut budget = ROWS_PER_STEP;
    database.shrank();
    database.in_transaction(Durability::Flushed, |database| {
        for number in removed {
            for (table, order) in TABLES {
                let sql = format!("SELECT {order} FROM {table} WHERE session = ?1 ORDER BY {order} LIMIT ?2");
                let found = database.rows(&sql, &[int(number), int(budget)], |row| row.number(0))?;
                if let Some(last) = found.last() {
                    let sql = format!("DELETE FROM {table} WHERE session = ?1 AND {order} <= ?2");
                    database.execute(MayChange(&sql), &[int(number), int(*last)])?;
                }
                budget -= found.len() as u64;
            }
            if budget == 0 {
                break;
            }
            database.execute(
                MayChange("DELETE FROM removed_sessions WHERE key = ?1"),
                &[int(number)],
            )?;
        }
        Ok(())
    })?;
    Ok(true)
}

pub fn trim(database: &mut dyn Database, before: Millis) -> Attempt<bool> {
    let open = database.rows("SELECT key FROM sessions WHERE ended IS NULL", &[], |row| {
        row.number(0).map(SessionNumber)
    })?;
    let mut budget = ROWS_PER_STEP;
    database.in_transaction(Durability::Flushed, |database| {
        for session in open {
            while budget > 0 && trim_one_run(database, session, before)? {
                budget -= 1;
            }
        }
        Ok(())
    })?;
    Ok(budget < ROWS_PER_STEP)
}

pub fn trimmed_below(database: &mut dyn Database, session: SessionNumber) -> Attempt<TaskId> {
    let ends = database.rows(
        "SELECT stop FROM trimmed WHERE session = ?1",
        &[int(session.0)],
        |row| row.number(0),
    )?;
    Ok(ends.first().copied().unwrap_or(1))
}

/// Only from the front, since a gap among the outcomes means an unfinished task.
fn trim_one_run(database: &mut dyn Database, session: SessionNumber, before: Millis) -> Attempt<bool> {
    let number = int(session.0);
    let front = trimmed_below(database, session)?;
    let sql =
        "SELECT first, at, stop, failed, cancelled FROM outcomes WHERE session = ?1 ORDER BY stop LIMIT 1";
    let earliest = database.rows(sql, &[number], |row| {
        (0..5)
            .map(|column| row.number(column))
            .collect::<Attempt<Vec<_>>>()
    })?;
    let Some(&[first, at, stop, failed, cancelled]) = earliest.first().map(Vec::as_slice) else {
        return Ok(false);
    };
    if first != front || at >= before {
        return Ok(false);
    }
    database.shrank();
    let sql = "INSERT INTO trimmed VALUES (?1, ?2, ?3, ?4)
        ON CONFLICT (session) DO UPDATE SET stop = excluded.stop,
        failed = trimmed.failed + excluded.failed, cancelled = trimmed.cancelled + excluded.cancelled";
    database.execute(MayChange(sql), &[number, int(stop), int(failed), int(cancelled)])?;
    for table in ["outcomes", "inputs", "affinities"] {
        let sql = format!("DELETE FROM {table} WHERE session = ?1 AND stop <= ?2");
        database.execute(MayChange(&sql), &[number, int(stop)])?;
    }
    let sql = "DELETE FROM attempts WHERE session = ?1 AND task < ?2";
    database.execute(MayChange(sql), &[number, int(stop)])?;
    Ok(true)
}
