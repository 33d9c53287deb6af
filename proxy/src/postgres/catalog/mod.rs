//! What the proxy knows of a database's schema.

pub mod body;
mod derive;
mod reader;
mod source;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cobra_shared::event::Table;
use foldhash::HashMap;
use serde::Deserialize;

pub use derive::Selection;
pub use reader::{Reader, run_own};
pub use source::Source;
pub use view::{Settings, View};

pub type Oid = u32;

/// Every column that the proxy adds, to a table or to a result, starts with this.
pub const HIDDEN: &str = "_cobra_";
pub const TAG: &str = "_cobra_tag";
pub const PREVIOUS: &str = "_cobra_prev";
/// The schema of the fence table.
pub const SCHEMA: &str = "_cobra";

/// The text of a query, less its comments.
fn query(file: &str) -> String {
    file.lines().filter(|line| !line.trim_start().starts_with("--")).collect::<Vec<_>>().join("\n")
}

/// A query for the relations that satisfy a condition on `pg_class c`.
pub fn relations_query(condition: &str) -> String {
    query(include_str!("relations.sql")).replace("FILTER", condition)
}

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A string literal that means the same whatever the session's settings and encoding.
pub fn literal(text: &str) -> String {
    let escape = |c: char| {
        if c.is_ascii_alphanumeric() || c == '_' { c.to_string() } else { format!("\\U{:08x}", u32::from(c)) }
    };
    format!("E'{}'", text.chars().map(escape).collect::<String>())
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Column {
    pub name: String,
    pub number: i16,
    pub generated: bool,
    pub has_default: bool,
}

impl Column {
    pub fn is_hidden(&self) -> bool {
        self.name.starts_with(HIDDEN)
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct KeyColumn {
    pub name: String,
    #[serde(rename = "type")]
    type_oid: Oid,
    is_enum: bool,
    deterministic: bool,
}

/// The key types whose values the proxy can spell from a literal or a parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyType {
    Integer,
    Text,
    Uuid,
}

impl KeyType {
    pub fn of(type_oid: Oid) -> Option<KeyType> {
        match type_oid {
            20 | 21 | 23 => Some(KeyType::Integer),
            25 | 1043 => Some(KeyType::Text),
            2950 => Some(KeyType::Uuid),
            _ => None,
        }
    }
}

impl KeyColumn {
    pub fn key_type(&self) -> Option<KeyType> {
        KeyType::of(self.type_oid).filter(|_| self.deterministic)
    }

    /// An expression for the column whose text no setting of the session changes.
    pub fn spelling(&self, qualifier: &str) -> String {
        let column = format!("{qualifier}.{}", quote(&self.name));
        match self.type_oid {
            // bool, "char", name, integers, text, oid, network addresses, char, varchar, time, bits, numeric, uuid
            16
            | 18..=21
            | 23
            | 25
            | 26
            | 650
            | 774
            | 829
            | 869
            | 1042
            | 1043
            | 1083
            | 1560
            | 1562
            | 1700
            | 2950 => column,
            _ if self.is_enum => column,
            // date and timestamp, then timestamptz, then bytea
            1082 | 1114 => format!("pg_catalog.btrim(pg_catalog.to_json({column})::pg_catalog.text, '\"')"),
            1184 => format!(
                "pg_catalog.btrim(pg_catalog.to_json({column} AT TIME ZONE 'UTC')::pg_catalog.text, '\"')"
            ),
            17 => format!("pg_catalog.encode({column}, 'hex')"),
            // An extension's type may have no binary form.
            16384.. => column,
            _ => format!("pg_catalog.encode(pg_catalog.record_send(ROW({column})), 'hex')"),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct PrimaryKey {
    oid: Oid,
    pub name: String,
    deferrable: bool,
    pub columns: Vec<KeyColumn>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Trigger {
    function: String,
    pub before_row: bool,
    on_update: bool,
    whole_row: bool,
}

/// A table whose rows are tagged and recorded. Its partitions share it.
#[derive(Debug)]
pub struct Audited {
    pub table: Arc<Table>,
    pub key: Vec<KeyColumn>,
    /// Whether reading all of it is cheap.
    pub small: AtomicBool,
    /// Whether a trigger on it, or on a partition, can change a row before it is stored.
    pub rewrites_rows: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Relation {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    pub kind: char,
    pub row_type: Oid,
    pub temporary: bool,
    unlogged: bool,
    pages: i64,
    pub row_security: bool,
    pub has_rules: bool,
    pub barrier: bool,
    /// For a partition, the table at the top.
    pub root: Option<Oid>,
    pub columns: Vec<Column>,
    pub key: Option<PrimaryKey>,
    pub has_other_unique: bool,
    grants: Vec<(Oid, String)>,
    triggers: Vec<Trigger>,
    #[serde(skip)]
    pub audited: Option<Arc<Audited>>,
    /// Why it should not be tagged.
    #[serde(skip)]
    pub obstacle: Option<String>,
    /// For a view: the relations that it reads, and its query where that could be had.
    #[serde(skip)]
    pub uses: Vec<Oid>,
    #[serde(skip)]
    pub definition: Option<String>,
    /// Updating one of these columns cascades into the primary key of some table.
    #[serde(skip)]
    pub cascading_columns: Vec<String>,
}

impl Relation {
    pub fn new(schema: &str, name: &str, kind: char, temporary: bool) -> Relation {
        Relation { schema: schema.into(), name: name.into(), kind, temporary, ..Relation::default() }
    }

    pub fn qualified(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    pub fn is_system(&self) -> bool {
        ["pg_catalog", "information_schema", SCHEMA].contains(&self.schema.as_str())
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, 'r' | 'p')
    }

    pub fn visible(&self) -> impl Iterator<Item = &Column> + Clone {
        self.columns.iter().filter(|column| !column.is_hidden())
    }

    pub fn has_column(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name == name)
    }

    pub fn has_hidden(&self) -> bool {
        self.columns.iter().any(Column::is_hidden)
    }

    /// Whether no column of the user's comes after a hidden one.
    pub fn hides_at_end(&self) -> bool {
        self.columns.iter().skip_while(|column| !column.is_hidden()).all(Column::is_hidden)
    }

    pub fn is_tagged(&self) -> bool {
        self.has_column(PREVIOUS)
            && self.columns.iter().any(|column| column.name == TAG && column.has_default)
    }
}

/// What a call to any of the user's functions of one name might do.
#[derive(Clone, Default)]
pub struct Function {
    pub touches_tables: bool,
    pub writes_anywhere: bool,
    pub changes_session: bool,
    pub changes_schema: bool,
    pub takes_rows: bool,
    /// The table whose rows it returns.
    pub returns: Option<Oid>,
}

#[derive(Deserialize)]
pub struct Schema {
    name: String,
    pub oid: Oid,
    users: Vec<Oid>,
}

/// Bits of [`Catalog::function_kinds`].
pub const AGGREGATE: u8 = 1;
pub const SET_RETURNING: u8 = 2;

#[derive(Default)]
pub struct Catalog {
    /// False where the proxy could not read the schema.
    pub loaded: bool,
    by_name: HashMap<String, Vec<Arc<Relation>>>,
    by_oid: HashMap<Oid, Arc<Relation>>,
    pub schemas: HashMap<String, Schema>,
    pub function_kinds: HashMap<String, u8>,
    pub functions: HashMap<String, Function>,
    /// Tables whose keys a cascading update can change.
    pub cascade_targets: Vec<u64>,
    pub has_fence: bool,
    pub hides_anything: bool,
    /// Whether some table has a column of the user's after the hidden ones.
    pub hides_in_middle: bool,
    /// Identifies the plans made from this catalog.
    stamp: AtomicU64,
}

fn new_stamp() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

impl Catalog {
    pub fn relation(&self, oid: Oid) -> Option<&Arc<Relation>> {
        self.by_oid.get(&oid)
    }

    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.by_oid.values()
    }

    pub fn set_small(&self, table: &Audited, small: bool) {
        if table.small.swap(small, Relaxed) != small {
            self.stamp.store(new_stamp(), Relaxed);
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A database with one tagged table, `t (id int PRIMARY KEY, v int)`, that anyone may use.
    pub fn sample_catalog() -> Arc<Catalog> {
        let column = |name, number| serde_json::json!({"name": name, "number": number, "generated": false, "has_default": true});
        let raw = serde_json::json!({
            "relations": [{
                "oid": 20000, "schema": "public", "name": "t", "kind": "r", "row_type": 20001, "temporary": false,
                "unlogged": false, "pages": 0, "row_security": false, "has_rules": false, "barrier": false, "root": null,
                "columns": [column("id", 1), column("v", 2), column(TAG, 3), column(PREVIOUS, 4)],
                "key": {"oid": 20002, "name": "t_pkey", "deferrable": false,
                        "columns": [{"name": "id", "type": 23, "is_enum": false, "deterministic": true}]},
                "has_other_unique": false, "grants": [[0, "SELECT"], [0, "INSERT"], [0, "UPDATE"]], "triggers": []
            }],
            "schemas": [], "function_kinds": {"count": 1, "sum": 1}, "functions": [], "foreign_keys": [], "rules": [], "obstacles": []
        });
        Arc::new(serde_json::from_value::<derive::Raw>(raw).unwrap().into_catalog(&Selection::default()))
    }
}
