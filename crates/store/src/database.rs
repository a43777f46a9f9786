//! The little that the store needs of an SQL database. Statements number their values `?1`, `?2` and so on.

pub type Attempt<T> = Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Integer(Option<i64>),
    Text(&'a str),
    Blob(Option<&'a [u8]>),
}

/// What a transaction must survive once it is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The death of this process. The next flushed transaction makes it safe from a power cut too.
    Written,
    /// A power cut, as must everything written before it.
    Flushed,
}

/// SQL that returns no rows. SQLite flushes a transaction only if it changed a page, so it must know which
/// do.
#[derive(Clone, Copy, Debug)]
pub enum Statement<'a> {
    /// It adds a row, or fails.
    AddsRow(&'a str),
    /// It may find nothing to change.
    MayChange(&'a str),
}

impl<'a> Statement<'a> {
    pub fn sql(self) -> &'a str {
        match self {
            Self::AddsRow(sql) | Self::MayChange(sql) => sql,
        }
    }
}

pub trait Row {
    fn integer(&self, column: usize) -> Attempt<i64>;
    fn text(&self, column: usize) -> Attempt<&str>;
    fn blob(&self, column: usize) -> Attempt<Option<&[u8]>>;
}

pub trait Database: Send {
    fn begin(&mut self, durability: Durability) -> Attempt<()>;
    fn commit(&mut self) -> Attempt<()>;
    fn roll_back(&mut self);
    /// Inside a transaction, its error may surface only at a later call.
    fn execute(&mut self, statement: Statement, values: &[Value]) -> Attempt<()>;
    /// `each` says whether it wants another row.
    fn query(
        &mut self,
        sql: &str,
        values: &[Value],
        each: &mut dyn FnMut(&dyn Row) -> Attempt<bool>,
    ) -> Attempt<()>;
    /// Bytes in use.
    fn size(&mut self) -> Attempt<u64>;
    /// Rows have been deleted, so a remembered size is wrong.
    fn shrank(&mut self) {}
    /// Whether it runs in this process, so that a call never waits on the network.
    fn is_embedded(&self) -> bool;
    /// Whether another manager may have taken over.
    fn is_lost(&self) -> bool;
    /// The error, with what to do about it if that is known.
    fn explain(&self, error: &(dyn std::error::Error + 'static)) -> String;
}

/// The databases' integers are signed. This keeps every bit.
pub fn int(number: u64) -> Value<'static> {
    Value::Integer(Some(number.cast_signed()))
}

/// This keeps the order instead, for bounds that come from outside.
pub fn bound(number: u64) -> Value<'static> {
    int(number.min(i64::MAX as u64))
}

/// For names that users choose, since PostgreSQL's text cannot hold every character.
pub fn bytes(text: &str) -> Value<'_> {
    Value::Blob(Some(text.as_bytes()))
}

impl dyn Row + '_ {
    pub fn number(&self, column: usize) -> Attempt<u64> {
        self.integer(column).map(i64::cast_unsigned)
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self) -> Attempt<T> {
        Ok(serde_json::from_str(self.text(0)?)?)
    }
}

impl dyn Database + '_ {
    pub fn rows<T>(
        &mut self,
        sql: &str,
        values: &[Value],
        mut read: impl FnMut(&dyn Row) -> Attempt<T>,
    ) -> Attempt<Vec<T>> {
        let mut all = Vec::new();
        self.query(sql, values, &mut |row| {
            all.push(read(row)?);
            Ok(true)
        })?;
        Ok(all)
    }

    pub fn in_transaction(
        &mut self,
        durability: Durability,
        work: impl FnOnce(&mut Self) -> Attempt<()>,
    ) -> Attempt<()> {
        let result = self
            .begin(durability)
            .and_then(|()| work(self))
            .and_then(|()| self.commit());
        if result.is_err() {
            self.roll_back();
        }
        result
    }
}
