//! What is on disk: the tables, and the JSON and bytes in their rows.

pub mod blob;
mod convert;
pub mod schema;
pub mod stored;

#[cfg(test)]
mod tests {
    use flame_core::{EndReason, Isolation, SessionInfo, SessionNumber, SessionSpec, Suspension};

    use super::stored;

    /// The fixtures' one session is open, so this pins the other forms that format 1 gives a session.
    #[test]
    fn the_stored_forms_of_ended_and_suspended_sessions_keep_their_meaning() {
        let read = |json| SessionInfo::from(serde_json::from_str::<stored::Session>(json).unwrap());
        assert_eq!(
            read(r#"{"ended":[5,"Closed"]}"#).ended,
            Some((5, EndReason::Closed))
        );
        assert_eq!(
            read(r#"{"ended":[5,"Expired"]}"#).ended,
            Some((5, EndReason::Expired))
        );
        assert_eq!(
            read(r#"{"ended":[5,{"Lost":"why"}]}"#).ended,
            Some((5, EndReason::Lost("why".into())))
        );
        assert_eq!(
            read(r#"{"suspension":"Suspended"}"#).suspension,
            Some(Suspension::Suspended)
        );
        let lease = read(
            r#"{"parent":3,"spec":{"idle_timeout_ms":9,"isolation":"microvm",
                "network":true,"tokens":{"a":"b"}}}"#,
        );
        let spec = SessionSpec {
            idle_timeout_ms: Some(9),
            isolation: Isolation::Microvm,
            network: true,
            tokens: [("a".into(), "b".into())].into(),
            ..Default::default()
        };
        assert_eq!((lease.parent, lease.spec), (Some(SessionNumber(3)), spec));
    }
}
