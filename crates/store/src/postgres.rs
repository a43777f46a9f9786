//! The store in PostgreSQL, which several managers may share.
//!
//! The leader holds an advisory lock on the one connection that it writes with, and never reconnects.
//! So a manager that has lost the lock has also lost the means to write.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use flame_core::{ErrorCode, Result};
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::database::Statement::MayChange;
use crate::database::{self, Attempt, Database, Durability, Row, Value};
use crate::format::schema;
use crate::sql::SqlStore;
use crate::store::{Limits, Store};

/// "Flame".
const LEADER_LOCK: i64 = 0x46_6c61_6d65;
/// The server ends the session of a leader that has been silent this long. A live one calls every few
/// seconds.
const SILENCE: Duration = Duration::from_secs(10);
/// We give up on a server that has not answered for this long.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);
const MEASURE_EVERY: Duration = Duration::from_secs(30);

type Owned = Box<dyn ToSql + Sync + Send>;

/// A connection that may become the leader's. Its calls block, and must not be made from an async task.
pub struct Candidate {
    client: Client,
    runtime: Runtime,
    name: String,
    statements: HashMap<String, Statement>,
    /// A transaction's statements go out together, so that it takes one round trip.
    queued: Vec<(Statement, Vec<Owned>)>,
    is_in_transaction: bool,
    is_lost: bool,
    measured: Option<(Instant, u64)>,
}

impl Candidate {
    /// The error is `Unavailable` if trying again may help.
    pub fn connect(url: &str, ca_file: Option<&Path>) -> Result<Self> {
        let mut config: Config = url.parse().map_err(|error| {
            ErrorCode::InvalidConfig.error(format!(
                "cluster.storage is not a PostgreSQL URL: {}",
                explain(&error)
            ))
        })?;
        // `prefer` would accept any certificate, and so only look safe.
        let ssl_mode = if config.get_ssl_mode() == SslMode::Require {
            SslMode::Require
        } else {
            SslMode::Disable
        };
        config
            .ssl_mode(ssl_mode)
            .application_name("flame")
            .connect_timeout(Duration::from_secs(5))
            .tcp_user_timeout(SILENCE);
        let tls = flame_wire::security::client_builder()?
            .with_root_certificates(flame_wire::security::trust_roots(ca_file)?);
        let name = format!(
            "in PostgreSQL database <{}>",
            config.get_dbname().or(config.get_user()).unwrap_or_default()
        );
        let connect = || -> Attempt<(Runtime, Client)> {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let connecting = config.connect(MakeRustlsConnect::new(tls.with_no_client_auth()));
            let (client, connection) =
                runtime.block_on(async { tokio::time::timeout(SILENCE, connecting).await })??;
            runtime.spawn(connection);
            let silence = SILENCE.as_millis();
            // A stronger setting, such as one that waits for a replica, is kept.
            runtime.block_on(client.batch_execute(&format!(
                "SET idle_session_timeout = {silence}; SET idle_in_transaction_session_timeout = {silence};
                 SET tcp_user_timeout = {silence}; SET search_path = flame;
                 SET enable_seqscan = off; SET jit = off;
                 SELECT set_config('synchronous_commit', 'on', false)
                 WHERE current_setting('synchronous_commit') = 'off'"
            )))?;
            Ok((runtime, client))
        };
        let (runtime, client) = connect().map_err(|error| {
            ErrorCode::Unavailable.error(format!("cannot open the store {name}: {}", explain(&*error)))
        })?;

        Ok(Self {
            client,
            runtime,
            name,
            statements: HashMap::new(),
            queued: Vec::new(),
            is_in_transaction: false,
            is_lost: false,
            measured: None,
        })
    }

    /// Takes the lead if nobody has it.
    pub fn try_lead(&mut self) -> Result<bool> {
        let asked = self
            .client
            .query_one("SELECT pg_try_advisory_lock($1)", &[&LEADER_LOCK]);
        let answer = wait(&self.runtime, &mut self.is_lost, asked).and_then(|row| Ok(row.try_get(0)?));
        answer.map_err(|error| {
            ErrorCode::Unavailable.error(format!(
                "cannot reach the store {}: {}",
                self.name,
                explain(&*error)
            ))
        })
    }

    /// Call it once [`Candidate::try_lead`] has succeeded.
    pub fn into_store(mut self, limits: Limits) -> Result<Box<dyn Store>> {
        let name = self.name.clone();
        self.migrate().map_err(|error| {
            ErrorCode::InvalidConfig.error(format!("cannot open the store {name}: {}", explain(&*error)))
        })?;
        Ok(Box::new(SqlStore {
            database: Box::new(self),
            name,
            limits,
        }))
    }

    fn migrate(&mut self) -> Attempt<()> {
        self.run(
            "BEGIN;
             DO $$ BEGIN IF to_regnamespace('flame') IS NULL THEN CREATE SCHEMA flame; END IF; END $$;
             CREATE TABLE IF NOT EXISTS format (version BIGINT NOT NULL)",
        )?;
        let database: &mut dyn Database = self;
        let version = database
            .rows("SELECT version FROM format", &[], |row| row.number(0))?
            .pop()
            .unwrap_or(0);
        for step in schema::steps_after(version as usize)? {
            self.run(&step.replace("INTEGER", "BIGINT").replace("BLOB", "BYTEA"))?;
        }
        self.run(&format!(
            "DELETE FROM format; INSERT INTO format VALUES ({}); COMMIT",
            schema::VERSION
        ))
    }

    fn run(&mut self, script: &str) -> Attempt<()> {
        wait(
            &self.runtime,
            &mut self.is_lost,
            self.client.batch_execute(script),
        )
    }

    fn prepared(&mut self, sql: &str) -> Attempt<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = wait(
            &self.runtime,
            &mut self.is_lost,
            self.client.prepare(&sql.replace('?', "$")),
        )?;
        Ok(self.statements.entry(sql.into()).or_insert(statement).clone())
    }

    fn send_queued(&mut self) -> Attempt<()> {
        let queued = std::mem::take(&mut self.queued);
        let client = &self.client;
        // Each is sent when it is first polled, so they go in order. Only a short list is joined that way.
        let send_all = async {
            for group in queued.chunks(30) {
                try_join_all(
                    group
                        .iter()
                        .map(|(statement, values)| client.execute_raw(statement, borrowed(values))),
                )
                .await?;
            }
            Ok(())
        };
        wait(&self.runtime, &mut self.is_lost, send_all)
    }
}

fn wait<T>(
    runtime: &Runtime,
    is_lost: &mut bool,
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Attempt<T> {
    let answer = runtime.block_on(async { tokio::time::timeout(ANSWER_LIMIT, call).await });
    // Unless the server itself refused the statement, nobody knows whether it took effect.
    let was_refused = |error: &tokio_postgres::Error| {
        error
            .as_db_error()
            .is_some_and(|error| error.parsed_severity() == Some(tokio_postgres::error::Severity::Error))
    };
    let is_known = match &answer {
        Ok(Ok(_)) => true,
        Ok(Err(error)) => was_refused(error),
        Err(_) => false,
    };
    *is_lost |= !is_known;
    Ok(answer??)
}

fn owned(values: &[Value]) -> Vec<Owned> {
    let copy = |value: &Value| -> Owned {
        match *value {
            Value::Integer(number) => Box::new(number),
            Value::Text(text) => Box::new(text.to_owned()),
            Value::Blob(bytes) => Box::new(bytes.map(<[u8]>::to_vec)),
        }
    };
    values.iter().map(copy).collect()
}

fn borrowed(values: &[Owned]) -> Vec<&(dyn ToSql + Sync)> {
    values.iter().map(|value| &**value as _).collect()
}

fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    flame_wire::status::root_cause(error).replace('\n', "; ")
}

impl Database for Candidate {
    /// Every commit is flushed, whatever is asked for.
    fn begin(&mut self, _: Durability) -> Attempt<()> {
        self.is_in_transaction = true;
        self.execute(MayChange("BEGIN"), &[])
    }

    fn commit(&mut self) -> Attempt<()> {
        self.is_in_transaction = false;
        self.execute(MayChange("COMMIT"), &[])
    }

    fn roll_back(&mut self) {
        self.is_in_transaction = false;
        self.queued = Vec::new();
        let _ = self.run("ROLLBACK");
    }

    fn execute(&mut self, statement: database::Statement, values: &[Value]) -> Attempt<()> {
        if self.is_lost {
            return Err("the connection was lost".into());
        }
        let prepared = self.prepared(statement.sql())?;
        self.queued.push((prepared, owned(values)));
        if self.is_in_transaction {
            Ok(())
        } else {
            self.send_queued()
        }
    }

    fn query(
        &mut self,
        sql: &str,
        values: &[Value],
        each: &mut dyn FnMut(&dyn Row) -> Attempt<bool>,
    ) -> Attempt<()> {
        self.send_queued()?;
        let statement = self.prepared(sql)?;
        let values = owned(values);
        for row in wait(
            &self.runtime,
            &mut self.is_lost,
            self.client.query(&statement, &borrowed(&values)),
        )? {
            if !each(&row)? {
                break;
            }
        }
        Ok(())
    }

    /// The tables' files do not shrink when rows go, so the rows themselves are summed, and only now and
    /// then.
    fn size(&mut self) -> Attempt<u64> {
        if let Some((_, size)) = self.measured.filter(|(at, _)| at.elapsed() < MEASURE_EVERY) {
            return Ok(size);
        }
        let sql = "SELECT coalesce(sum(size + 100), 0)::BIGINT FROM (
                       SELECT pg_column_size(data) AS size FROM inputs
                       UNION ALL SELECT pg_column_size(data) FROM outcomes
                       UNION ALL SELECT pg_column_size(text) FROM logs
                       UNION ALL SELECT pg_column_size(json) + coalesce(pg_column_size(common_data), 0)
                FROM sessions
                   ) AS sizes";
        let database: &mut dyn Database = self;
        let size = database.rows(sql, &[], |row| row.number(0))?.pop().unwrap_or(0);
        self.measured = Some((Instant::now(), size));
        Ok(size)
    }

    fn shrank(&mut self) {
        self.measured = None;
    }

    fn is_embedded(&self) -> bool {
        false
    }

    fn is_lost(&self) -> bool {
        self.is_lost
    }

    fn explain(&self, error: &(dyn std::error::Error + 'static)) -> String {
        explain(error)
    }
}

impl Row for tokio_postgres::Row {
    fn integer(&self, column: usize) -> Attempt<i64> {
        Ok(self.try_get(column)?)
    }

    fn text(&self, column: usize) -> Attempt<&str> {
        Ok(self.try_get(column)?)
    }

    fn blob(&self, column: usize) -> Attempt<Option<&[u8]>> {
        Ok(self.try_get(column)?)
    }
}
