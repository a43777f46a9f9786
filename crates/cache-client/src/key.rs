//! Keys. Each part becomes a file's name, so nothing that passes here can leave the storage root.

use std::fmt;

use flame_core::{ErrorCode, Result};

/// A file name's 255 bytes; an object's id leaves room for `.deltas`.
const MAX_NAME: usize = 255;
const MAX_OBJECT: usize = MAX_NAME - ".deltas".len();

/// `app/session/object`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectKey(String);

/// One object, or all those of a session or an application.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyPath {
    Object(ObjectKey),
    /// `app/session`.
    Session(String),
    /// Written `app/*`.
    Application(String),
}

impl KeyPath {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid =
            |why: &str| Err(ErrorCode::InvalidArgument.error(format!("Invalid key <{text:.800}>: {why}")));
        let parts: Vec<&str> = text.split('/').collect();
        for (part, limit) in parts.iter().zip([MAX_NAME, MAX_NAME, MAX_OBJECT]) {
            if part.is_empty() {
                return invalid("a part cannot be empty");
            }
            if *part == "." || part.contains("..") || part.contains(|c: char| c == '\\' || c.is_control()) {
                return invalid("a part contains invalid characters");
            }
            if part.len() > limit {
                return invalid(&format!("a part is longer than {limit} bytes"));
            }
        }
        match parts[..] {
            ["*", ..] | [_, "*", _] | [_, _, "*"] => {
                invalid("Wildcard '*' can only stand for all sessions, as in app/*")
            }
            [application, "*"] => Ok(Self::Application(application.into())),
            [_, _] => Ok(Self::Session(text.into())),
            [_, _, _] => Ok(Self::Object(ObjectKey(text.into()))),
            _ => invalid("expected app/session or app/session/object"),
        }
    }
}

impl ObjectKey {
    pub fn parse(text: &str) -> Result<Self> {
        match KeyPath::parse(text)? {
            KeyPath::Object(key) => Ok(key),
            _ => Err(ErrorCode::InvalidArgument
                .error(format!("Invalid key <{text}>: expected app/session/object"))),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use super::*;

    #[test]
    fn tells_the_three_forms_apart() {
        assert_eq!(KeyPath::parse("a/*"), Ok(KeyPath::Application("a".into())));
        assert_eq!(KeyPath::parse("a/s"), Ok(KeyPath::Session("a/s".into())));
        assert_eq!(
            ObjectKey::parse("a/s/x.tar.gz:1").unwrap().as_str(),
            "a/s/x.tar.gz:1"
        );
        for text in [
            "a",
            "a/s/o/p",
            "*/s",
            "a/*/o",
            "a/s/*",
            "a/.",
            "/a/s",
            &format!("a/s/{}", "x".repeat(249)),
        ] {
            assert!(KeyPath::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_accepted_key_is_always_three_plain_names() {
        let pieces = ["/", "/", "/", ".", "a", "b", "\\", "\0", "*", "é", " "];
        let mut random = fastrand::Rng::with_seed(4);
        let texts = std::iter::repeat_with(|| {
            (0..random.usize(..9))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect()
        });
        let keys: Vec<_> = texts
            .take(100_000)
            .filter_map(|text: String| ObjectKey::parse(&text).ok())
            .collect();
        assert!(keys.len() > 100);
        for key in keys {
            let components: Vec<_> = Path::new(key.as_str()).components().collect();
            assert!(
                matches!(
                    components[..],
                    [Component::Normal(_), Component::Normal(_), Component::Normal(_)]
                ),
                "{key}"
            );
        }
    }
}
