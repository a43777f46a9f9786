//! YAML that remembers where each value stood and which keys were asked for, so that a mistake
//! can name its line and an unknown key its nearest match.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;

use flame_core::{Error, ErrorCode, Result};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

const MAX_DEPTH: usize = 64;
/// Counted with aliases expanded, which is what makes a small file expensive.
const MAX_VALUES: usize = 200_000;

#[derive(Debug)]
enum Content {
    Null,
    Text(String),
    List(Vec<Rc<Node>>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
struct Entry {
    key: String,
    line: usize,
    value: Rc<Node>,
}

#[derive(Debug)]
struct Node {
    line: usize,
    weight: usize,
    content: Content,
    /// Text with no quotes, which may stand for a number or a switch.
    is_bare: bool,
    asked: RefCell<Vec<&'static str>>,
}

/// One document of a file.
#[derive(Debug)]
pub struct Document {
    file: String,
    root: Rc<Node>,
}

/// A position in a document, which may hold nothing.
#[derive(Clone, Debug)]
pub struct Value<'a> {
    file: &'a str,
    path: String,
    line: usize,
    node: Option<&'a Node>,
}

impl Document {
    /// Every document in the file that is not empty.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let text = flame_wire::text::read_text(path)?;
        let file = path.display().to_string();
        // Pasted from a web page, it looks like a space, and YAML then blames some other line.
        let is_misplaced = |line: &str| {
            line.trim_start_matches([' ', '-']).starts_with('\u{a0}')
                || line
                    .split_once(':')
                    .is_some_and(|(_, rest)| rest.starts_with('\u{a0}'))
        };
        if let Some(at) = text
            .lines()
            .position(|line| is_misplaced(line) && !line.trim_start().starts_with('#'))
        {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "{file}:{}: this line has a no-break space (U+00A0); type a plain one",
                at + 1
            )));
        }
        let mut reader = Reader {
            file: &file,
            parser: Parser::new_from_str(&text),
            anchors: HashMap::new(),
        };
        let mut documents = Vec::new();
        loop {
            match reader.next()? {
                (Event::StreamEnd, _) => return Ok(documents),
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, line) => {
                    let root = reader.node(event, line, 0)?;
                    if !matches!(root.content, Content::Null) {
                        documents.push(Self {
                            file: file.clone(),
                            root,
                        });
                    }
                }
            }
        }
    }

    /// The file's one document. An empty file holds no keys.
    pub fn read(path: &Path) -> Result<Self> {
        let mut documents = Self::read_all(path)?;
        if let Some(second) = documents.get(1) {
            return Err(second
                .root()
                .error("a second document starts here, and this file takes one"));
        }
        Ok(documents.pop().unwrap_or_else(|| Self::empty(path)))
    }

    pub fn empty(path: &Path) -> Self {
        let root = Node {
            line: 1,
            weight: 1,
            content: Content::Null,
            is_bare: false,
            asked: RefCell::default(),
        };
        Self {
            file: path.display().to_string(),
            root: Rc::new(root),
        }
    }

    pub fn root(&self) -> Value<'_> {
        Value {
            file: &self.file,
            path: String::new(),
            line: self.root.line,
            node: Some(&self.root),
        }
    }

    /// A line for each key that nobody asked for, in the maps that were read by key.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        self.warn(&self.root, "", &mut warnings);
        warnings
    }

    fn warn(&self, node: &Node, path: &str, warnings: &mut Vec<String>) {
        let asked = node.asked.borrow();
        match &node.content {
            Content::List(items) => {
                for item in items.iter() {
                    self.warn(item, path, warnings);
                }
            }
            Content::Map(entries) if !asked.is_empty() => {
                for Entry { key, line, value } in entries {
                    if asked.iter().any(|known| same_key(known, key)) {
                        self.warn(value, &format!("{path}{key}."), warnings);
                        continue;
                    }
                    let nearest = asked
                        .iter()
                        .min_by_key(|known| strsim::damerau_levenshtein(known, &key.to_lowercase()));
                    let hint =
                        nearest.map_or_else(String::new, |known| format!("; the nearest is `{known}`"));
                    warnings.push(format!(
                        "{}:{line}: unknown key `{path}{key}` is ignored{hint}",
                        self.file
                    ));
                }
            }
            Content::Map(_) | Content::Null | Content::Text(_) => {}
        }
    }
}

impl Node {
    fn json(&self) -> serde_json::Value {
        match &self.content {
            Content::Null => serde_json::Value::Null,
            Content::Text(text) if self.is_bare => {
                serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into())
            }
            Content::Text(text) => text.as_str().into(),
            Content::List(items) => items.iter().map(|item| item.json()).collect(),
            Content::Map(entries) => entries
                .iter()
                .map(|entry| (entry.key.clone(), entry.value.json()))
                .collect(),
        }
    }
}

/// Letter case, and `-` for `_`, make no difference.
fn same_key(one: &str, other: &str) -> bool {
    let plain = |key: &str| key.trim().to_lowercase().replace('-', "_");
    plain(one) == plain(other)
}

impl<'a> Value<'a> {
    pub fn error(&self, problem: impl Display) -> Error {
        let key = if self.path.is_empty() {
            String::new()
        } else {
            format!(" `{}`:", self.path)
        };
        ErrorCode::InvalidConfig.error(format!("{}:{}:{key} {problem}", self.file, self.line))
    }

    pub fn is_set(&self) -> bool {
        !matches!(self.content(), Content::Null)
    }

    /// Whether its key is there, even with nothing after it.
    pub fn is_present(&self) -> bool {
        self.node.is_some()
    }

    /// A relative path starts at `base`.
    pub fn path(&self, base: &Path) -> Result<Option<std::path::PathBuf>> {
        Ok(self
            .text()?
            .filter(|path| !path.is_empty())
            .map(|path| base.join(path)))
    }

    /// A list, or one value with commas, as text with commas.
    pub fn joined(&self) -> Result<Option<String>> {
        match self.content() {
            Content::List(_) => Ok(Some(self.texts()?.join(","))),
            _ => self.text(),
        }
    }

    pub fn json(&self) -> serde_json::Value {
        self.node.map(Node::json).unwrap_or_default()
    }

    /// The value under a key, or under a path of keys joined by dots.
    pub fn get(&self, path: &'static str) -> Result<Self> {
        path.split('.').try_fold(self.clone(), |parent, key| {
            let mut matches = parent.map()?.iter().filter(|entry| same_key(&entry.key, key));
            if let Some(node) = parent.node {
                node.asked.borrow_mut().push(key);
            }
            match (matches.next(), matches.next()) {
                (Some(first), Some(again)) => Err(parent
                    .child(key, Some(again))
                    .error(format!("it is already set on line {}", first.line))),
                (entry, _) => Ok(parent.child(key, entry)),
            }
        })
    }

    pub fn text(&self) -> Result<Option<String>> {
        match self.content() {
            Content::Null => Ok(None),
            Content::Text(text) => Ok(Some(text.clone())),
            Content::List(_) | Content::Map(_) => {
                Err(self.error("expected one value; put quotes around it if it is text"))
            }
        }
    }

    pub fn required_text(&self) -> Result<String> {
        self.text()?.ok_or_else(|| self.error("it is missing"))
    }

    /// The value as `read` understands it, with the position added to any error.
    pub fn parse<T>(&self, read: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.text()?
            .map(|text| read(text.trim()).map_err(|error| self.error(error)))
            .transpose()
    }

    pub fn number<T: FromStr>(&self) -> Result<Option<T>> {
        self.parse(|text| {
            let problem =
                |_| ErrorCode::InvalidConfig.error(format!("expected a whole number in range, got <{text}>"));
            text.replace('_', "").parse().map_err(problem)
        })
    }

    /// One of the named choices, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.parse(|text| {
            choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(text))
                .map(|(_, value)| *value)
                .ok_or_else(|| {
                    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                    ErrorCode::InvalidConfig
                        .error(format!("expected one of {}, got <{text}>", names.join(", ")))
                })
        })
    }

    pub fn switch(&self) -> Result<Option<bool>> {
        self.choice(&[
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("on", true),
            ("off", false),
        ])
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        match self.content() {
            Content::Null => Ok(Vec::new()),
            Content::List(items) => Ok(items
                .iter()
                .map(|item| Self {
                    line: item.line,
                    node: Some(item),
                    ..self.clone()
                })
                .collect()),
            Content::Text(_) | Content::Map(_) => Err(self.error("expected a list, like [a, b]")),
        }
    }

    pub fn texts(&self) -> Result<Vec<String>> {
        self.items()?.iter().map(Self::required_text).collect()
    }

    /// A map whose keys are the user's own, such as environment variables.
    pub fn text_pairs(&self) -> Result<Vec<(String, String)>> {
        let pair = |entry: &'a Entry| {
            Ok((
                entry.key.clone(),
                self.child(&entry.key, Some(entry)).text()?.unwrap_or_default(),
            ))
        };
        self.map()?.iter().map(pair).collect()
    }

    fn content(&self) -> &'a Content {
        self.node.map_or(&Content::Null, |node| &node.content)
    }

    fn map(&self) -> Result<&'a [Entry]> {
        match self.content() {
            Content::Null => Ok(&[]),
            Content::Map(entries) => Ok(entries),
            Content::Text(_) | Content::List(_) => Err(self.error("expected lines of `key: value`")),
        }
    }

    fn child(&self, key: &str, entry: Option<&'a Entry>) -> Self {
        let path = if self.path.is_empty() {
            key.into()
        } else {
            format!("{}.{key}", self.path)
        };
        Self {
            file: self.file,
            path,
            line: entry.map_or(self.line, |it| it.line),
            node: entry.map(|it| &*it.value),
        }
    }
}

struct Reader<'a> {
    file: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Rc<Node>>,
}

impl<'a> Reader<'a> {
    fn error(&self, line: usize, problem: &str) -> Error {
        ErrorCode::InvalidConfig.error(format!("{}:{line}: {problem}", self.file))
    }

    fn next(&mut self) -> Result<(Event<'a>, usize)> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => {
                Err(self.error(error.marker().line(), &format!("invalid YAML: {}", error.info())))
            }
            None => Ok((Event::StreamEnd, 0)),
        }
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Rc<Node>>> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                (event, line) => children.push(self.node(event, line, depth + 1)?),
            }
        }
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Rc<Node>> {
        if depth > MAX_DEPTH {
            return Err(self.error(line, &format!("values are nested more than {MAX_DEPTH} deep")));
        }
        let weigh = |children: &[Rc<Node>]| 1 + children.iter().map(|child| child.weight).sum::<usize>();
        let is_bare = matches!(event, Event::Scalar(_, ScalarStyle::Plain, ..));
        let (anchor, weight, content) = match event {
            Event::Alias(anchor) => {
                return self
                    .anchors
                    .get(&anchor)
                    .cloned()
                    .ok_or_else(|| self.error(line, "an alias refers to itself"));
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, _)
                if ["", "~", "null", "Null", "NULL"].contains(&&*text) =>
            {
                (anchor, 1, Content::Null)
            }
            Event::Scalar(text, _, anchor, _) => (anchor, 1, Content::Text(text.into())),
            Event::SequenceStart(anchor, _) => {
                let items = self.children(depth)?;
                (anchor, weigh(&items), Content::List(items))
            }
            Event::MappingStart(anchor, _) => {
                let children = self.children(depth)?;
                (anchor, weigh(&children), Content::Map(self.entries(&children)?))
            }
            _ => return Err(self.error(line, "the file ends too early")),
        };
        if weight > MAX_VALUES {
            return Err(self.error(line, &format!("this holds more than {MAX_VALUES} values")));
        }
        let node = Rc::new(Node {
            line,
            weight,
            content,
            is_bare,
            asked: RefCell::default(),
        });
        self.anchors.insert(anchor, node.clone());
        Ok(node)
    }

    fn entries(&self, children: &[Rc<Node>]) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        for [key, value] in children.as_chunks().0 {
            match (&key.content, &value.content) {
                (Content::Text(name), Content::Map(inherited)) if name == "<<" => {
                    merged.extend(inherited.iter().cloned())
                }
                (Content::Text(name), _) => entries.push(Entry {
                    key: name.clone(),
                    line: key.line,
                    value: value.clone(),
                }),
                _ => return Err(self.error(key.line, "a key must be text")),
            }
        }
        merged.retain(|inherited| entries.iter().all(|own| own.key != inherited.key));
        entries.extend(merged);
        Ok(entries)
    }
}
