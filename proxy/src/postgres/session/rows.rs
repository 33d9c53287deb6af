//! Takes the hidden columns out of results, and reads the records in them.

use cobra_shared::Tag;
use compact_str::CompactString;

use crate::postgres::catalog::HIDDEN;
use crate::postgres::sql::lookup::push_key_part;
use crate::postgres::sql::plan::{Capture, Plan};
use crate::postgres::wire::{self, Fields, Malformed};

/// The size of a column's description after its name.
const DESCRIPTION: usize = 18;
/// Where its type is in that, and the type of an anonymous row.
const TYPE: std::ops::Range<usize> = 6..10;
const RECORD: u32 = 2249;

#[derive(Default, PartialEq)]
pub struct Layout {
    /// The place of each hidden column, and the number in its name if it has one.
    pub hidden: Vec<(usize, Option<u32>)>,
}

impl Layout {
    /// Finds the hidden columns of a RowDescription, and writes it without them.
    pub fn describe(body: &[u8], plan: &Plan, out: Option<&mut Vec<u8>>) -> Result<Layout, Malformed> {
        let (mut fields, mut layout, mut scratch) = (Fields(body), Layout::default(), Vec::new());
        let count = fields.count()?;
        let wanted = out.is_some();
        let out = out.unwrap_or(&mut scratch);
        let start = out.len();
        wire::frame(out, b'T', |out| {
            out.extend([0, 0]);
            for place in 0..count {
                let column = fields;
                let (name, description) = (fields.string()?, fields.bytes(DESCRIPTION)?);
                match name.strip_prefix(HIDDEN.as_bytes()) {
                    Some(rest) => layout
                        .hidden
                        .push((place, std::str::from_utf8(rest).ok().and_then(|number| number.parse().ok()))),
                    None if wanted => {
                        out.extend_from_slice(fields.since(column));
                        let row_type = plan.row_types.iter().find(|(row, _)| row.as_bytes() == name);
                        if let Some((_, row_type)) =
                            row_type.filter(|_| description[TYPE] == RECORD.to_be_bytes())
                        {
                            let start = out.len() - DESCRIPTION;
                            out[start..][TYPE].copy_from_slice(&row_type.to_be_bytes());
                        }
                    }
                    None => {}
                }
            }
            Ok(())
        })
        .inspect_err(|_| out.truncate(start))?;
        out[start + wire::HEADER..][..2]
            .copy_from_slice(&((count - layout.hidden.len()) as u16).to_be_bytes());
        Ok(layout)
    }
}

/// Writes a DataRow without its hidden columns, and passes each numbered one to `found`. With no
/// layout, the hidden columns are those that the plan added at the end.
pub fn split_row<'a>(
    body: &'a [u8],
    layout: Option<&Layout>,
    plan: &Plan,
    out: Option<&mut Vec<u8>>,
    mut found: impl FnMut(u32, Option<&'a [u8]>),
) -> Result<(), Malformed> {
    let mut fields = Fields(body);
    let count = fields.count()?;
    let numbers = plan.captures.first().map_or(0, |capture| capture.number)..;
    let added =
        (count.saturating_sub(plan.added_columns)..count).zip(numbers.map(Some)).filter(|_| layout.is_none());
    let hidden = layout
        .into_iter()
        .flat_map(|layout| layout.hidden.iter().copied())
        .chain(added)
        .filter(|(place, _)| *place < count);
    let visible = count - hidden.clone().count();
    let mut split = |keep: &mut dyn FnMut(&[u8])| {
        let mut next = 0;
        for (place, number) in hidden.clone() {
            let run = fields;
            (next..place).try_for_each(|_| fields.value().map(drop))?;
            keep(fields.since(run));
            let value = fields.value()?;
            number.into_iter().for_each(|number| found(number, value));
            next = place + 1;
        }
        keep(fields.0);
        Ok(())
    };
    let Some(out) = out else { return split(&mut |_| {}) };
    let start = out.len();
    wire::frame(out, b'D', |out| {
        out.extend((visible as u16).to_be_bytes());
        split(&mut |bytes| out.extend_from_slice(bytes))
    })
    .inspect_err(|_| out.truncate(start))
}

/// One row's tags and key.
#[derive(Default)]
pub struct Row {
    /// `None` for null.
    pub tags: [Option<Tag>; 2],
    pub key: CompactString,
}

impl Row {
    /// Takes the record's next field. `None` if that should be a tag, and is not.
    fn push(&mut self, place: usize, tags: usize, field: &[u8]) -> Option<()> {
        match (place.checked_sub(tags), field.try_into()) {
            (None, Ok(binary)) => self.tags[place] = Some(Tag(u128::from_be_bytes(binary))),
            (None, _) => self.tags[place] = Some(Tag::parse(field)?),
            (Some(place), _) => match std::str::from_utf8(field) {
                Ok(text) => push_key_part(&mut self.key, place, text),
                Err(_) => push_key_part(&mut self.key, place, &field.escape_ascii().to_string()),
            },
        }
        Some(())
    }
}

/// Reads the capture columns of one result row, in order.
pub struct Records<'a> {
    /// The key that the statement named, if the proxy could spell it.
    named: Option<&'a CompactString>,
    row: Row,
    damaged: bool,
}

impl<'a> Records<'a> {
    pub fn new(named: Option<&'a CompactString>) -> Self {
        Records { named, row: Row::default(), damaged: false }
    }

    /// Returns whether the column held all that it should.
    pub fn read(
        &mut self,
        capture: &Capture,
        number: u32,
        value: Option<&[u8]>,
        found: &mut impl FnMut(Row),
    ) -> bool {
        let (place, tags) = (number - capture.number, capture.role.tags());
        if capture.columns == 1 && !capture.keyless {
            return value.is_none_or(|value| read_records(value, tags, found));
        }
        self.damaged |= value.is_some_and(|field| self.row.push(place as usize, tags, field).is_none());
        if place + 1 < capture.columns {
            return true;
        }
        let row = std::mem::take(&mut self.row);
        match (capture.keyless, self.named) {
            _ if std::mem::take(&mut self.damaged) => return false,
            (true, Some(key)) => found(Row { key: key.clone(), ..row }),
            (true, None) => return false,
            // A key is never null, so this is the missing side of an outer join.
            _ if value.is_none() => {}
            _ => found(row),
        }
        true
    }
}

/// Reads a capture column: records as PostgreSQL prints them, each perhaps in hexadecimal between
/// angle brackets, and perhaps a count at the end. Returns whether it held all that it should.
fn read_records(mut value: &[u8], tags: usize, found: &mut impl FnMut(Row)) -> bool {
    let mut count = 0u64;
    loop {
        match value.first() {
            None => return true,
            Some(b'(') if read_record(&mut value, tags, found).is_some() => {}
            Some(b'<') => {
                let Some(end) = memchr::memchr(b'>', value) else { return false };
                if hex::decode(&value[1..end])
                    .ok()
                    .and_then(|record| read_record(&mut &record[..], tags, found))
                    .is_none()
                {
                    return false;
                }
                value = &value[end + 1..];
            }
            Some(_) => {
                return std::str::from_utf8(value).ok().and_then(|digits| digits.parse().ok()) == Some(count);
            }
        }
        count += 1;
    }
}

fn read_record(value: &mut &[u8], tags: usize, found: &mut impl FnMut(Row)) -> Option<()> {
    let (mut row, mut unquoted, mut matched) = (Row::default(), Vec::new(), false);
    for place in 0.. {
        *value = value.get(1..)?;
        let quoted = value.first() == Some(&b'"');
        let field = if quoted {
            unquoted.clear();
            *value = &value[1..];
            loop {
                match *value {
                    [b'"', b'"', ..] | [b'\\', _, ..] => unquoted.push(value.split_off(..2)?[1]),
                    [b'"', ..] => break *value = &value[1..],
                    _ => unquoted.push(value.split_off(..1)?[0]),
                }
            }
            &unquoted[..]
        } else {
            value.split_off(..memchr::memchr2(b',', b')', value)?)?
        };
        if quoted || !field.is_empty() {
            matched |= place >= tags;
            row.push(place, tags, field)?;
        }
        if value.first() != Some(&b',') {
            break;
        }
    }
    *value = value.strip_prefix(b")")?;
    // A key is never null, so this is the missing side of an outer join.
    if matched {
        found(row);
    }
    Some(())
}
