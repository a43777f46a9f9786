//! Records as rows.

use flame_core::*;

use crate::database::{Attempt, Database, Value, bound, bytes, int};
use crate::{Limits, blob};

/// What a log row is counted as, on top of its text.
const LOG_ROW_BYTES: u64 = 64;

fn optional(number: Option<u64>) -> Value<'static> {
    Value::Integer(number.map(u64::cast_signed))
}

pub fn apply(database: &mut dyn Database, record: &Record, limits: Limits) -> Attempt<()> {
    use Value::{Blob, Text};
    match record {
        Record::Application(application) => database.execute(
            "INSERT INTO applications VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET json = excluded.json",
            &[Text(&application.name), Text(&serde_json::to_string(application)?)],
        ),
        Record::ApplicationRemoved(name) => database.execute("DELETE FROM applications WHERE name = ?1", &[Text(name)]),
        Record::Node(node) => database.execute(
            "INSERT INTO nodes VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET json = excluded.json",
            &[bytes(&node.spec.name), Text(&serde_json::to_string(node)?)],
        ),
        Record::NodeRemoved(name) => database.execute("DELETE FROM nodes WHERE name = ?1", &[bytes(name)]),
        Record::Key(key) => database.execute("INSERT INTO keys VALUES (?1, ?2)", &[Text(&key.id), Text(&serde_json::to_string(key)?)]),
        Record::KeyRemoved(id) => database.execute("DELETE FROM keys WHERE id = ?1", &[Text(id)]),
        Record::Session(info) => database.execute(
            "INSERT INTO sessions VALUES (?1, ?2, ?3, ?4) ON CONFLICT (key) DO UPDATE SET ended = excluded.ended, json = excluded.json",
            &[
                int(info.key.0),
                optional(info.ended.as_ref().map(|(at, _)| *at)),
                Text(&serde_json::to_string(info)?),
                Blob(info.spec.common_data.as_deref()),
            ],
        ),
        Record::SessionRemoved(key) => {
            database.execute("DELETE FROM sessions WHERE key = ?1", &[int(key.0)])?;
            database.execute("INSERT INTO removed_sessions VALUES (?1) ON CONFLICT DO NOTHING", &[int(key.0)])
        }
        Record::Submitted { session, inputs, at, origin } => {
            let (client, batch) = origin.map(|origin| (origin.client, origin.batch)).unzip();
            let data = blob::encode(&inputs.items);
            let values = [int(session.0), int(inputs.first), int(inputs.end()), int(*at), optional(client), optional(batch), Blob(Some(&data))];
            database.execute("INSERT INTO inputs VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)", &values)
        }
        Record::Affinity { session, tasks, keys } => {
            let data = blob::encode(&keys.iter().cloned().map(Some).collect::<Vec<Payload>>());
            let values = [int(session.0), int(tasks.start), int(tasks.end), Blob(Some(&data))];
            database.execute("INSERT INTO affinities VALUES (?1, ?2, ?3, ?4)", &values)
        }
        Record::Finished { session, outcomes, at } => {
            let mut counts = Counts::default();
            outcomes.items.iter().for_each(|outcome| counts.add(outcome.status));
            let (first, end, data) = (int(outcomes.first), int(outcomes.end()), blob::encode(&outcomes.items));
            let values = [int(session.0), first, end, int(*at), int(counts.failed), int(counts.cancelled), Blob(Some(&data))];
            database.execute("INSERT INTO outcomes VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)", &values)
        }
        Record::Attempts { session, task, failed, is_running } => database.execute(
            "INSERT INTO attempts VALUES (?1, ?2, ?3, ?4) ON CONFLICT (session, task) DO UPDATE SET failed = excluded.failed, running = excluded.running",
            &[int(session.0), int(*task), int((*failed).into()), int((*is_running).into())],
        ),
        Record::Log(log) => {
            let size = int(log.text.len() as u64 + LOG_ROW_BYTES);
            database.execute(
                "INSERT INTO logs VALUES ((SELECT coalesce(max(place), 0) FROM logs) + ?1, ?2, ?3, ?4, ?5, ?6)",
                &[size, bytes(&log.session), int(log.instance.0), int(log.at), int(log.stderr.into()), bytes(&log.text)],
            )?;
            database.execute("DELETE FROM logs WHERE place < (SELECT max(place) FROM logs) - ?1", &[bound(limits.max_logs)])
        }
    }
}
