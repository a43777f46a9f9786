//! The store in one SQLite file.

use std::path::Path;

use flame_core::{ErrorCode, Result};
use rusqlite::types::Assign;
use rusqlite::{Connection, ToSql, params_from_iter};

use crate::database::Statement::{self, AddsRow, MayChange};
use crate::database::{Attempt, Database, Durability, Row, Value};
use crate::format::schema;
use crate::sql::SqlStore;
use crate::store::{Limits, Store};

/// "Flam", so that another program's database is never mistaken for ours.
const APPLICATION_ID: i32 = 0x466c_616d;

struct Sqlite {
    connection: Connection,
    log: Log,
}

/// Where the write-ahead log stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Log {
    /// All of it is on disk, and SQLite is set to flush each commit.
    Flushed,
    /// Some of it may not be on disk.
    Unflushed,
    /// The open transaction must flush what came before it. It does so only if it changes a page.
    Flushing { has_changed_a_page: bool },
}

/// Opens or creates the file, and keeps other processes out of it. With no path, nothing is kept.
pub fn open_sqlite(path: Option<&Path>, limits: Limits) -> Result<Box<dyn Store>> {
    let name = path.map_or_else(|| "in memory".into(), |path| path.display().to_string());
    let open = || -> Attempt<Connection> {
        let mut connection = path.map_or_else(Connection::open_in_memory, Connection::open)?;
        connection.busy_timeout(std::time::Duration::from_secs(2))?;
        connection.set_prepared_statement_cache_capacity(64);
        // Exclusive locking saves each commit its lock calls, and stops a second manager.
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA journal_size_limit = 67108864; BEGIN EXCLUSIVE; COMMIT;",
        )?;
        migrate(&mut connection)?;
        Ok(connection)
    };
    let connection = open().map_err(|error| {
        ErrorCode::InvalidConfig.error(format!("cannot open the store {name}: {}", explain(&*error)))
    })?;
    // The last process may have died with writes unflushed.
    let database = Sqlite {
        connection,
        log: Log::Unflushed,
    };
    Ok(Box::new(SqlStore {
        database: Box::new(database),
        name,
        limits,
    }))
}

fn migrate(connection: &mut Connection) -> Attempt<()> {
    let transaction = connection.transaction()?;
    let number = |pragma| transaction.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    if number("schema_version")? != 0 && number("application_id")? != APPLICATION_ID {
        return Err("it is another program's database; set cluster.storage to a different file".into());
    }
    let steps = schema::steps_after(number("user_version")?.try_into()?)?;
    if !steps.is_empty() {
        for step in steps {
            transaction.execute_batch(step)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", schema::VERSION as i32)?;
    }
    Ok(transaction.commit()?)
}

fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    use rusqlite::ErrorCode::{DatabaseBusy, DatabaseCorrupt, DiskFull, NotADatabase};
    let hint = match error
        .downcast_ref::<rusqlite::Error>()
        .and_then(rusqlite::Error::sqlite_error_code)
    {
        Some(DatabaseBusy) => "; another manager is using it",
        Some(NotADatabase | DatabaseCorrupt) => {
            "; restore it from a backup, or move it away to start with no history"
        }
        Some(DiskFull) => "; free some space, and it carries on by itself",
        _ => "",
    };
    format!("{error}{hint}")
}

impl Database for Sqlite {
    fn begin(&mut self, durability: Durability) -> Attempt<()> {
        match durability {
            Durability::Flushed if self.log == Log::Flushed => {}
            Durability::Flushed => {
                self.connection.execute_batch("PRAGMA synchronous = FULL")?;
                self.log = Log::Flushing {
                    has_changed_a_page: false,
                };
            }
            Durability::Written => {
                self.connection.execute_batch("PRAGMA synchronous = NORMAL")?;
                self.log = Log::Unflushed;
            }
        }
        self.execute(MayChange("BEGIN"), &[])
    }

    fn commit(&mut self) -> Attempt<()> {
        // A transaction that changes no page flushes nothing, so the first page is written as it is.
        if let Log::Flushing {
            has_changed_a_page: false,
        } = self.log
        {
            self.connection
                .pragma_update(None, "application_id", APPLICATION_ID)?;
        }
        self.execute(MayChange("COMMIT"), &[])?;
        if let Log::Flushing { .. } = self.log {
            self.log = Log::Flushed;
        }
        Ok(())
    }

    fn roll_back(&mut self) {
        if !self.connection.is_autocommit() {
            let _ = self.execute(MayChange("ROLLBACK"), &[]);
        }
    }

    fn execute(&mut self, statement: Statement, values: &[Value]) -> Attempt<()> {
        self.connection
            .prepare_cached(statement.sql())?
            .execute(params_from_iter(values))?;
        if let (AddsRow(_), Log::Flushing { has_changed_a_page }) = (statement, &mut self.log) {
            *has_changed_a_page = true;
        }
        Ok(())
    }

    fn query(
        &mut self,
        sql: &str,
        values: &[Value],
        each: &mut dyn FnMut(&dyn Row) -> Attempt<bool>,
    ) -> Attempt<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            if !each(row)? {
                break;
            }
        }
        Ok(())
    }

    fn size(&mut self) -> Attempt<u64> {
        let sql = "SELECT (page_count - freelist_count) * page_size
                   FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(self
            .connection
            .query_row(sql, [], |row| row.get::<_, i64>(0))?
            .cast_unsigned())
    }

    fn is_embedded(&self) -> bool {
        true
    }

    fn is_lost(&self) -> bool {
        false
    }

    fn explain(&self, error: &(dyn std::error::Error + 'static)) -> String {
        explain(error)
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match *self {
            Self::Integer(number) => number.to_sql(slot),
            Self::Text(text) => text.to_sql(slot),
            Self::Blob(bytes) => bytes.to_sql(slot),
        }
    }
}

impl Row for rusqlite::Row<'_> {
    fn integer(&self, column: usize) -> Attempt<i64> {
        Ok(self.get(column)?)
    }

    fn text(&self, column: usize) -> Attempt<&str> {
        Ok(self.get_ref(column)?.as_str()?)
    }

    fn blob(&self, column: usize) -> Attempt<Option<&[u8]>> {
        Ok(self.get_ref(column)?.as_blob_or_null()?)
    }
}
