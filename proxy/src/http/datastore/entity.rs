//! An entity's key, its tag, and the checksum of its properties.

use std::sync::Arc;

use cobra_shared::Tag;
use cobra_shared::event::Table;
use compact_str::CompactString;
use sha2::{Digest, Sha256};

use super::schema::entity::{ID, KIND, NAME, NAMESPACE, PARTITION, PATH, PROPERTIES};
use super::schema::value;
use crate::http::checksum;
use crate::http::message::Message;

/// The property that holds the tag: "1:", its digits, and a colon and a checksum if there is one.
pub const PROPERTY: &str = "_cobra";
/// Datastore nests entities at most 20 deep.
const MAX_DEPTH: usize = 64;

/// A key, as the verifier knows it.
#[derive(Clone)]
pub struct Key {
    pub table: Arc<Table>,
    pub row: CompactString,
    /// Whether the database has yet to choose its id.
    pub incomplete: bool,
}

fn path(key: &Message) -> Vec<(String, String)> {
    let element = |element: &Message| {
        (
            element.text(KIND),
            if element.has(NAME) { format!("{:?}", element.text(NAME)) } else { element.int(ID).to_string() },
        )
    };
    key.children(PATH).iter().map(element).collect()
}

impl Key {
    /// `database` is the project and the database, which a key may leave out.
    pub fn of(key: &Message, database: &str) -> Option<Key> {
        let (mut path, namespace) =
            (path(key), key.child(PARTITION).map(|partition| partition.text(NAMESPACE)).unwrap_or_default());
        let (kind, id) = path.pop().filter(|(kind, _)| !kind.starts_with("__"))?;
        let table = Table {
            id: u64::from_be_bytes(checksum(Sha256::new_with_prefix(format!(
                "{:?}",
                [database, &namespace, &kind]
            )))),
            name: if namespace.is_empty() { kind } else { format!("{namespace}.{kind}") },
            changes_unseen: false,
        };
        let ancestors = path.iter().map(|(kind, id)| format!("{}:{id}/", kind.escape_debug()));
        Some(Key { table: Arc::new(table), incomplete: id == "0", row: ancestors.chain([id]).collect() })
    }
}

/// Feeds properties to a digest in a form that does not depend on JSON or protobuf, or on what the
/// database normalises: the order of properties, nanoseconds, a key's project, the sign of zero.
#[derive(Default)]
pub struct Digester {
    digest: Sha256,
    /// Somewhat more than the database will count.
    pub bytes: usize,
}

impl Digester {
    fn add(&mut self, kind: u8, bytes: &[u8]) {
        self.digest.update([kind]);
        self.digest.update((bytes.len() as u64).to_be_bytes());
        self.digest.update(bytes);
        self.bytes += bytes.len() + 16;
    }

    fn number(&mut self, number: f64) {
        self.add(b'f', &if number.is_nan() { u64::MAX } else { (number + 0.0).to_bits() }.to_be_bytes());
    }

    pub fn entity(&mut self, entity: &Message, depth: usize) {
        let mut properties = entity.entries(PROPERTIES);
        // If a name is repeated, the last value stands.
        properties.reverse();
        properties.sort_by(|a, b| a.0.cmp(&b.0));
        properties.dedup_by(|later, first| later.0 == first.0);
        for (name, property) in &properties {
            self.add(b'n', name.as_bytes());
            self.value(property, depth);
        }
    }

    fn value(&mut self, property: &Message, depth: usize) {
        if depth > MAX_DEPTH {
        } else if property.has(value::STRING) {
            self.add(b's', property.text(value::STRING).as_bytes());
        } else if property.has(value::BLOB) {
            self.add(b's', &property.bytes(value::BLOB));
        } else if property.has(value::INTEGER) {
            self.add(b'i', &property.int(value::INTEGER).to_be_bytes());
        } else if property.has(value::BOOLEAN) {
            self.add(b'b', &[property.flag(value::BOOLEAN).into()]);
        } else if property.has(value::DOUBLE) {
            self.number(property.double(value::DOUBLE));
        } else if property.has(value::TIMESTAMP) {
            let binary = |time: Message| {
                i128::from(time.int(value::SECONDS)) * 1_000_000_000 + i128::from(time.int(value::NANOS))
            };
            let text =
                || Some(property.text(value::TIMESTAMP).parse::<jiff::Timestamp>().ok()?.as_nanosecond());
            // The text parser stops a day short of the year 10000, so the last days all look alike.
            let nanos = property
                .child(value::TIMESTAMP)
                .map(binary)
                .or_else(text)
                .unwrap_or(i128::MAX)
                .min(253_402_000_000_000_000_000);
            self.add(b'i', &(nanos.div_euclid(1000) as i64).to_be_bytes());
        } else if let Some(key) = property.child(value::KEY) {
            self.add(b'k', format!("{:?}", path(&key)).as_bytes());
        } else if let Some(point) = property.child(value::POINT) {
            value::COORDINATES.into_iter().for_each(|coordinate| self.number(point.double(coordinate)));
        } else if let Some(array) = property.child(value::ARRAY) {
            array.children(value::ITEMS).iter().for_each(|item| self.value(item, depth + 1));
        } else if let Some(entity) = property.child(value::ENTITY) {
            self.entity(&entity, depth + 1);
        }
        self.add(b'.', &[]);
    }

    fn finish(self, tag: Tag) -> String {
        hex::encode(checksum(self.digest.chain_update(tag.0.to_be_bytes())))
    }
}

/// With no digester, the entity will be merged with what is stored, so its checksum is not known.
pub fn put_tag(entity: &mut Message, tag: Tag, digester: Option<Digester>) {
    let (mut property, sum) =
        (entity.blank(), digester.map(|digester| format!(":{}", digester.finish(tag))).unwrap_or_default());
    property
        .set_text(value::STRING, &format!("1:{}{sum}", String::from_utf8_lossy(&tag.hex())))
        .set_flag(value::UNINDEXED);
    entity.replace_entry(PROPERTIES, PROPERTY, Some(property));
}

/// Takes the tag out. With it comes whether the properties, if `whole`, are as they were written.
pub fn take_tag(entity: &mut Message, whole: bool) -> Option<(Tag, bool)> {
    let text = entity.replace_entry(PROPERTIES, PROPERTY, None)?.text(value::STRING);
    let mut parts = text.strip_prefix("1:")?.split(':');
    let tag = Tag::parse(parts.next()?.as_bytes())?;
    let intact = parts.next().filter(|_| whole).is_none_or(|sum| {
        let mut digester = Digester::default();
        digester.entity(entity, 0);
        digester.finish(tag) == sum
    });
    Some((tag, intact))
}
