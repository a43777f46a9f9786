//! The SQLite file's format, and the way from each version to the next.

use rusqlite::Connection;

/// "Flam", so that another program's database is never mistaken for ours.
const APPLICATION_ID: i32 = 0x466c_616d;

/// Step `n` takes a file from version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE applications (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE nodes (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE sessions (key INTEGER PRIMARY KEY, ended INTEGER, json TEXT NOT NULL, common_data BLOB);
    CREATE TABLE removed_sessions (key INTEGER PRIMARY KEY);

    -- A row holds a run of tasks, from `first` up to but not including `end`.
    CREATE TABLE inputs (
        session INTEGER NOT NULL, first INTEGER NOT NULL, end INTEGER NOT NULL, at INTEGER NOT NULL,
        client INTEGER, batch INTEGER, data BLOB NOT NULL);
    CREATE UNIQUE INDEX inputs_by_task ON inputs (session, end);
    CREATE TABLE outcomes (
        session INTEGER NOT NULL, first INTEGER NOT NULL, end INTEGER NOT NULL, at INTEGER NOT NULL,
        failed INTEGER NOT NULL, cancelled INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE UNIQUE INDEX outcomes_by_task ON outcomes (session, end);
    -- The tasks of a session below `end` have been dropped, and were counted here first.
    CREATE TABLE trimmed (
        session INTEGER PRIMARY KEY, end INTEGER NOT NULL, failed INTEGER NOT NULL, cancelled INTEGER NOT NULL);
    CREATE TABLE attempts (
        session INTEGER NOT NULL, task INTEGER NOT NULL, failed INTEGER NOT NULL, running INTEGER NOT NULL,
        PRIMARY KEY (session, task));

    -- `position` counts the bytes ever logged, so trimming to a size is one range delete.
    CREATE TABLE logs (
        position INTEGER PRIMARY KEY, session TEXT NOT NULL, instance INTEGER NOT NULL, at INTEGER NOT NULL,
        stderr INTEGER NOT NULL, text TEXT NOT NULL);
    CREATE INDEX logs_by_session ON logs (session);
"];

pub fn migrate(connection: &mut Connection) -> Result<(), Box<dyn std::error::Error>> {
    let transaction = connection.transaction()?;
    let number = |pragma| transaction.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    let (owner, version) = (number("application_id")?, usize::try_from(number("user_version")?)?);
    let is_new = number("schema_version")? == 0;
    if !is_new && owner != APPLICATION_ID {
        return Err("it is another program's database; set cluster.storage to a different file".into());
    }
    let Some(steps) = MIGRATIONS.get(version..) else {
        let known = MIGRATIONS.len();
        return Err(format!(
            "its format is version {version}, and this Flame reads up to {known}; upgrade Flame"
        )
        .into());
    };
    if !steps.is_empty() {
        steps.iter().try_for_each(|step| transaction.execute_batch(step))?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i32)?;
    }
    Ok(transaction.commit()?)
}

/// Rewrites the file's first page as it is.
pub fn touch(connection: &Connection) -> rusqlite::Result<()> {
    connection.pragma_update(None, "application_id", APPLICATION_ID)
}
