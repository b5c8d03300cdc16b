//! The database's relations, and what using one of them brings with it.

use protocols::Space;
use tokio_postgres::Row;

use crate::{Connection, Error, Result};

/// A relation's OID on this node.
pub type RelationId = u32;

#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub relations: Vec<Relation>,
    /// Users' functions that `row.name` can call.
    pub field_functions: Vec<String>,
    /// Functions and relations whose use may lock rows or tables, in lower case.
    pub locking_names: Vec<String>,
    /// An operator, a cast or a domain runs users' SQL, so any statement may reach anything.
    pub has_nameless_code: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Relation {
    pub id: RelationId,
    /// Without its schema.
    pub name: String,
    /// The space of its rows, if it is a table or a materialized view.
    pub space: Option<Space>,
    /// What a view selects from, or a table's children and partitions.
    pub parts: Vec<RelationId>,
    /// The tables that its foreign keys read when it is written.
    pub checked: Vec<RelationId>,
    /// The tables that they may write.
    pub cascades: Vec<RelationId>,
    /// Reading it may reach more than its parts.
    pub hides_reads: bool,
    /// Writing it runs users' code.
    pub hides_writes: bool,
    pub is_table: bool,
    /// Whoever may read a column of it may also read `ctid`.
    pub shows_addresses: bool,
    /// The columns that identify a row. Empty unless all are of a [`KeyType`].
    pub key: Vec<(String, KeyType)>,
}

/// A group of types whose equal values hash alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Integer,
    Text,
    Uuid,
}

impl KeyType {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Integer => "int8",
            Self::Text => "text",
            Self::Uuid => "uuid",
        }
    }

    fn named(name: &str) -> Result<Self> {
        let found =
            [Self::Integer, Self::Text, Self::Uuid].into_iter().find(|it| it.name() == name);
        found.ok_or(Error::Malformed("key type"))
    }
}

impl Outline {
    pub(crate) async fn read(connection: &Connection) -> Result<Self> {
        let rows = connection.query_typed("SELECT * FROM chorus.outline()", &[]).await?;
        let sql = "SELECT ARRAY(SELECT chorus.field_functions()),
                          ARRAY(SELECT chorus.locking_names()), chorus.has_nameless_code()";
        let row = connection.query_typed_one(sql, &[]).await?;
        Ok(Self {
            relations: rows.iter().map(relation).collect::<Result<_>>()?,
            field_functions: row.try_get(0)?,
            locking_names: row.try_get(1)?,
            has_nameless_code: row.try_get(2)?,
        })
    }
}

fn relation(row: &Row) -> Result<Relation> {
    let columns: Vec<String> = row.try_get("key_columns")?;
    let types: Vec<&str> = row.try_get("key_types")?;
    let key = columns.into_iter().zip(types).map(|(name, of)| Ok((name, KeyType::named(of)?)));
    Ok(Relation {
        id: row.try_get("id")?,
        name: row.try_get("name")?,
        space: row.try_get::<_, Option<&[u8]>>("space")?.map(Space::named),
        parts: row.try_get("parts")?,
        checked: row.try_get("checked")?,
        cascades: row.try_get("cascades")?,
        hides_reads: row.try_get("hides_reads")?,
        hides_writes: row.try_get("hides_writes")?,
        is_table: row.try_get("is_table")?,
        shows_addresses: row.try_get("shows_addresses")?,
        key: key.collect::<Result<_>>()?,
    })
}
