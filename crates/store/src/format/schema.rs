//! The tables, and the way from each version of them to the next. Both databases take the same steps.

/// Step `n` takes a store from version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE applications (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE nodes (name BLOB PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE keys (id TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE sessions (key INTEGER PRIMARY KEY, ended INTEGER, json TEXT NOT NULL, common_data BLOB);
    CREATE TABLE removed_sessions (key INTEGER PRIMARY KEY);

    -- A row holds a run of tasks, from `first` up to but not including `stop`.
    CREATE TABLE inputs (
        session INTEGER NOT NULL, first INTEGER NOT NULL, stop INTEGER NOT NULL, at INTEGER NOT NULL,
        client INTEGER, batch INTEGER, data BLOB NOT NULL);
    CREATE UNIQUE INDEX inputs_by_task ON inputs (session, stop);
    CREATE TABLE outcomes (
        session INTEGER NOT NULL, first INTEGER NOT NULL, stop INTEGER NOT NULL, at INTEGER NOT NULL,
        failed INTEGER NOT NULL, cancelled INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE UNIQUE INDEX outcomes_by_task ON outcomes (session, stop);
    CREATE INDEX failures_by_task ON outcomes (session, stop) WHERE failed > 0;
    CREATE TABLE affinities (
        session INTEGER NOT NULL, first INTEGER NOT NULL, stop INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE UNIQUE INDEX affinities_by_task ON affinities (session, stop);

    -- The tasks of a session below `stop` have been dropped, and were counted here first.
    CREATE TABLE trimmed (
        session INTEGER PRIMARY KEY, stop INTEGER NOT NULL,
        failed INTEGER NOT NULL, cancelled INTEGER NOT NULL);
    CREATE TABLE attempts (
        session INTEGER NOT NULL, task INTEGER NOT NULL, failed INTEGER NOT NULL, running INTEGER NOT NULL,
        PRIMARY KEY (session, task));

    -- `place` counts the bytes ever logged, so trimming to a size is one range delete.
    CREATE TABLE logs (
        place INTEGER PRIMARY KEY, session BLOB NOT NULL, instance INTEGER NOT NULL, at INTEGER NOT NULL,
        stderr INTEGER NOT NULL, text BLOB NOT NULL);
    CREATE INDEX logs_by_session ON logs (session, place);
"];

pub const VERSION: usize = MIGRATIONS.len();

/// The steps that a store of this version lacks.
pub fn steps_after(version: usize) -> Result<&'static [&'static str], String> {
    MIGRATIONS.get(version..).ok_or_else(|| {
        format!("its format is version {version}, and this Flame reads up to {VERSION}; upgrade Flame")
    })
}
