//! Records as rows.

use flame_core::{Application, Counts, LogChunk, Payload, Record, SessionInfo};

use crate::database::Statement::{AddsRow, MayChange};
use crate::database::Value::{self, Blob, Text};
use crate::database::{Attempt, Database, bound, bytes, int};
use crate::format::{blob, stored};
use crate::store::Limits;

/// What a log row is counted as, on top of its text.
const LOG_ROW_BYTES: u64 = 64;

fn optional(number: Option<u64>) -> Value<'static> {
    Value::Integer(number.map(u64::cast_signed))
}

pub fn apply(database: &mut dyn Database, record: &Record, limits: Limits) -> Attempt<()> {
    match record {
        Record::Application(application) => {
            let json = serde_json::to_string(&stored::Application::from(Application::clone(application)))?;
            let sql = "INSERT INTO applications VALUES (?1, ?2)
                ON CONFLICT (name) DO UPDATE SET json = excluded.json";
            database.execute(MayChange(sql), &[Text(&application.name), Text(&json)])
        }
        Record::ApplicationRemoved(name) => {
            let sql = "DELETE FROM applications WHERE name = ?1";
            database.execute(MayChange(sql), &[Text(name)])
        }
        Record::Node(node) => {
            let json = serde_json::to_string(&stored::Node::from(node.clone()))?;
            let sql = "INSERT INTO nodes VALUES (?1, ?2)
                ON CONFLICT (name) DO UPDATE SET json = excluded.json";
            database.execute(MayChange(sql), &[bytes(&node.spec.name), Text(&json)])
        }
        Record::NodeRemoved(name) => {
            let sql = "DELETE FROM nodes WHERE name = ?1";
            database.execute(MayChange(sql), &[bytes(name)])
        }
        Record::ApiKey(api_key) => {
            let json = serde_json::to_string(&stored::ApiKey::from(api_key.clone()))?;
            let sql = "INSERT INTO keys VALUES (?1, ?2)";
            database.execute(AddsRow(sql), &[Text(&api_key.id), Text(&json)])
        }
        Record::ApiKeyRemoved(id) => {
            let sql = "DELETE FROM keys WHERE id = ?1";
            database.execute(MayChange(sql), &[Text(id)])
        }
        Record::Session(info) => put_session(database, info),
        Record::SessionRemoved(session) => {
            let sql = "DELETE FROM sessions WHERE key = ?1";
            database.execute(MayChange(sql), &[int(session.0)])?;
            let sql = "INSERT INTO removed_sessions VALUES (?1) ON CONFLICT DO NOTHING";
            database.execute(MayChange(sql), &[int(session.0)])
        }
        Record::Submitted {
            session,
            inputs,
            at,
            origin,
        } => {
            let data = blob::encode(&inputs.items);
            let values = [
                int(session.0),
                int(inputs.first),
                int(inputs.end()),
                int(*at),
                optional(origin.map(|origin| origin.client)),
                optional(origin.map(|origin| origin.batch)),
                Blob(Some(&data)),
            ];
            let sql = "INSERT INTO inputs VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)";
            database.execute(AddsRow(sql), &values)
        }
        Record::Affinity { session, tasks, keys } => {
            let payloads: Vec<Payload> = keys.iter().cloned().map(Some).collect();
            let data = blob::encode(&payloads);
            let values = [
                int(session.0),
                int(tasks.start),
                int(tasks.end),
                Blob(Some(&data)),
            ];
            let sql = "INSERT INTO affinities VALUES (?1, ?2, ?3, ?4)";
            database.execute(AddsRow(sql), &values)
        }
        Record::Finished {
            session,
            outcomes,
            at,
        } => {
            let counts = Counts::of(&outcomes.items);
            let data = blob::encode(&outcomes.items);
            let values = [
                int(session.0),
                int(outcomes.first),
                int(outcomes.end()),
                int(*at),
                int(counts.failed),
                int(counts.cancelled),
                Blob(Some(&data)),
            ];
            let sql = "INSERT INTO outcomes VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)";
            database.execute(AddsRow(sql), &values)
        }
        Record::Attempts {
            session,
            task,
            failed,
            is_running,
        } => {
            let values = [
                int(session.0),
                int(*task),
                int((*failed).into()),
                int((*is_running).into()),
            ];
            let sql = "INSERT INTO attempts VALUES (?1, ?2, ?3, ?4) ON CONFLICT (session, task)
                DO UPDATE SET failed = excluded.failed, running = excluded.running";
            database.execute(MayChange(sql), &values)
        }
        Record::Log(log) => add_log(database, log, limits),
    }
}

fn put_session(database: &mut dyn Database, info: &SessionInfo) -> Attempt<()> {
    let json = serde_json::to_string(&stored::Session::from(info.clone()))?;
    let ended_at = info.ended.as_ref().map(|(at, _)| *at);
    let values = [
        int(info.number.0),
        optional(ended_at),
        Text(&json),
        Blob(info.spec.common_data.as_deref()),
    ];
    let sql = "INSERT INTO sessions VALUES (?1, ?2, ?3, ?4)
        ON CONFLICT (key) DO UPDATE SET ended = excluded.ended, json = excluded.json";
    database.execute(MayChange(sql), &values)
}

fn add_log(database: &mut dyn Database, log: &LogChunk, limits: Limits) -> Attempt<()> {
    let size = log.text.len() as u64 + LOG_ROW_BYTES;
    let values = [
        int(size),
        bytes(&log.session),
        int(log.instance.0),
        int(log.at),
        int(log.stderr.into()),
        bytes(&log.text),
    ];
    let sql = "INSERT INTO logs VALUES ((SELECT coalesce(max(place), 0) FROM logs) + ?1, ?2, ?3, ?4, ?5, ?6)";
    database.execute(AddsRow(sql), &values)?;
    let sql = "DELETE FROM logs WHERE place < (SELECT max(place) FROM logs) - ?1";
    database.execute(MayChange(sql), &[bound(limits.max_logs)])
}
