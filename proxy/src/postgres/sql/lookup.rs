//! What a statement shows about rows that it does not return: that a key it asked for is absent,
//! that it saw all of a range, or that a key it tried to insert is taken.

use std::sync::Arc;

use cobra_shared::Tag;
use cobra_shared::event::KeyRange;
use compact_str::{CompactString, ToCompactString};
use pg_query::NodeEnum as N;
use pg_query::protobuf::{self as pg, AExprKind};

use super::ast::{inner, items, kind, last_name};
use super::tokens::{Class, Tokens};
use crate::postgres::catalog::{Audited, KeyType};

const MAX_KEYS: usize = 1000;

/// A constant of the statement.
#[derive(Clone, Copy)]
pub enum Operand {
    Literal {
        token: usize,
        negative: bool,
    },
    /// `sole` if nothing else in the statement can have decided its type.
    Parameter {
        index: usize,
        token: usize,
        sole: bool,
    },
}

impl Operand {
    pub fn of(node: &N, wanted: KeyType, tokens: Tokens<'_>) -> Option<Operand> {
        match node {
            N::AConst(constant) => {
                let at = tokens.at(constant.location)?;
                let (token, negative) = if tokens.is(at, "-") { (at + 1, true) } else { (at, false) };
                let number = matches!(tokens.class(token), Class::Integer | Class::Decimal);
                (if number { wanted == KeyType::Integer } else { tokens.class(token) == Class::Text })
                    .then_some(Operand::Literal { token, negative })
            }
            N::ParamRef(parameter) => {
                let token = tokens.at(parameter.location)?;
                // Counting is quadratic, so long statements go without.
                let sole = tokens.len() < 2000
                    && (0..tokens.len()).filter(|&at| tokens.text(at) == tokens.text(token)).count() == 1;
                Some(Operand::Parameter {
                    index: usize::try_from(parameter.number).ok()?.checked_sub(1)?,
                    token,
                    sole,
                })
            }
            N::TypeCast(cast) => {
                let name = cast
                    .type_name
                    .as_ref()
                    .filter(|name| name.typmods.is_empty() && name.array_bounds.is_empty())?;
                let same = match wanted {
                    KeyType::Integer => ["int2", "int4", "int8"].contains(&last_name(&name.names)),
                    KeyType::Text => ["text", "varchar"].contains(&last_name(&name.names)),
                    KeyType::Uuid => last_name(&name.names) == "uuid",
                };
                Operand::of(inner(&cast.arg).filter(|_| same)?, wanted, tokens)
            }
            _ => None,
        }
    }

    /// Its first and last token.
    pub fn tokens(self) -> (usize, usize) {
        match self {
            Operand::Literal { token, negative } => (token - usize::from(negative), token),
            Operand::Parameter { token, .. } => (token, token),
        }
    }
}

/// What the conditions of a statement say of one key column.
#[derive(Clone, Default)]
pub struct Bounds {
    pub equal: Option<Vec<Operand>>,
    /// With whether the bound itself is left out.
    pub low: Option<(Operand, bool)>,
    pub high: Option<(Operand, bool)>,
}

impl Bounds {
    pub fn is_one_value(&self) -> bool {
        self.equal.as_ref().is_some_and(|values| values.len() == 1)
    }

    fn is_free(&self) -> bool {
        self.equal.is_none() && self.low.is_none() && self.high.is_none()
    }
}

/// The bounds of each key column, and whether they are all that the terms say. `key_column` gives
/// the place in the key of a column that belongs to this table.
pub fn bounds(
    terms: &[&N],
    table: &Audited,
    tokens: Tokens<'_>,
    key_column: impl Fn(&pg::ColumnRef) -> Option<usize>,
) -> (Vec<Bounds>, bool) {
    let mut all = vec![Bounds::default(); table.key.len()];
    let mut apply = |term: &N| -> Option<()> {
        let N::AExpr(term) = term else { return None };
        let place =
            |side: Option<&N>| if let N::ColumnRef(column) = side? { key_column(column) } else { None };
        let (place, other, flipped) = match place(inner(&term.lexpr)) {
            Some(place) => (place, term.rexpr.as_deref()?, false),
            None => (
                place(inner(&term.rexpr)).filter(|_| term.kind() == AExprKind::AexprOp)?,
                term.lexpr.as_deref()?,
                true,
            ),
        };
        let (key_type, bounds) = (table.key[place].key_type()?, &mut all[place]);
        let operand = |node: &pg::Node| Operand::of(kind(node)?, key_type, tokens);
        let set = |slot: &mut Option<(Operand, bool)>, node: &pg::Node, strict: bool| {
            let bound = operand(node).filter(|_| key_type == KeyType::Integer && slot.is_none())?;
            *slot = Some((bound, strict));
            Some(())
        };
        match (term.kind(), last_name(&term.name), items(other)) {
            _ if term.name.len() != 1 || bounds.equal.is_some() => None,
            (AExprKind::AexprOp, "=", _) if bounds.is_free() => {
                operand(other).map(|value| bounds.equal = Some(vec![value]))
            }
            (AExprKind::AexprIn, "=", list) if bounds.is_free() && list.len() <= MAX_KEYS => {
                list.iter().map(operand).collect::<Option<_>>().map(|values| bounds.equal = Some(values))
            }
            (AExprKind::AexprBetween, _, [low, high]) => {
                set(&mut bounds.low, low, false).and(set(&mut bounds.high, high, false))
            }
            (AExprKind::AexprOp, operator @ ("<" | "<=" | ">" | ">="), _) => set(
                if operator.starts_with('<') != flipped { &mut bounds.high } else { &mut bounds.low },
                other,
                operator.len() == 1,
            ),
            _ => None,
        }
    };
    let exact = terms.iter().filter_map(|term| apply(term)).count() == terms.len();
    (all, exact)
}

#[derive(Clone)]
enum Asks {
    Keys(Vec<Vec<Operand>>),
    /// The leading key columns, and the bounds of the next.
    Range(Vec<Operand>, Bounds),
}

#[derive(Clone)]
pub struct Lookup {
    table: Arc<Audited>,
    asks: Asks,
    pub limit: Option<Operand>,
    taken: bool,
}

/// A lookup, for one execution.
pub struct Question {
    pub table: Arc<Audited>,
    pub keys: Vec<CompactString>,
    pub range: Option<KeyRange>,
    /// The answer holds only if the statement handles fewer rows than this.
    pub limit: u64,
    /// Whether a key that it does not return exists, or is absent.
    pub taken: bool,
}

/// A parameter as it was bound.
pub struct Argument<'a> {
    pub bytes: &'a [u8],
    pub binary: bool,
    /// Zero if it was left to the server.
    pub type_oid: u32,
}

impl Lookup {
    pub fn of_bounds(table: &Arc<Audited>, bounds: &[Bounds]) -> Option<Lookup> {
        let fixed = bounds.iter().take_while(|column| column.equal.is_some()).count();
        let values = bounds[..fixed].iter().filter_map(|column| column.equal.as_ref());
        let asks = match &bounds[fixed..] {
            [] if values.clone().map(Vec::len).try_fold(1usize, usize::checked_mul)? <= MAX_KEYS => {
                Asks::Keys(values.fold(vec![Vec::new()], |keys, values| {
                    keys.iter()
                        .flat_map(|key| values.iter().map(move |value| [key.as_slice(), &[*value]].concat()))
                        .collect()
                }))
            }
            [next, rest @ ..]
                if rest.iter().all(Bounds::is_free) && bounds[..fixed].iter().all(Bounds::is_one_value) =>
            {
                Asks::Range(values.map(|values| values[0]).collect(), next.clone())
            }
            _ => return None,
        };
        // Equal keys of other types can be spelled differently, as 1.0 and 1.00 are.
        table.key.iter().all(|column| column.key_type().is_some()).then(|| Lookup {
            table: table.clone(),
            asks,
            limit: None,
            taken: false,
        })
    }

    /// The keys of an insert that does nothing where they are taken.
    pub fn of_conflicts(table: &Arc<Audited>, keys: Vec<Vec<Operand>>) -> Option<Lookup> {
        (keys.len() <= MAX_KEYS).then(|| Lookup {
            table: table.clone(),
            asks: Asks::Keys(keys),
            limit: None,
            taken: true,
        })
    }

    /// Whether any row that the statement handles has the one key that it asks for.
    pub fn names_one_row(&self) -> bool {
        !self.taken && matches!(&self.asks, Asks::Keys(keys) if keys.len() == 1)
    }

    /// Whether [`Lookup::ask`] will answer for parameters of these types, whatever their usual values.
    pub fn can_ask<'a>(&self, literal: impl Fn(usize) -> &'a str, type_of: impl Fn(usize) -> u32) -> bool {
        let zero = |index: usize| Some(Argument { bytes: b"0", binary: false, type_oid: type_of(index) });
        self.table.key.iter().all(|column| column.key_type() == Some(KeyType::Integer))
            && self.ask(literal, zero).is_some()
    }

    /// `None` if any value is not plainly of its column's type.
    pub fn ask<'a>(
        &self,
        literal: impl Fn(usize) -> &'a str,
        argument: impl Fn(usize) -> Option<Argument<'a>>,
    ) -> Option<Question> {
        let value = |operand: Operand, wanted: KeyType| match operand {
            Operand::Literal { token, negative } => literal_value(literal(token), negative, wanted),
            Operand::Parameter { index, sole, .. } => argument_value(&argument(index)?, sole, wanted),
        };
        let spell = |operands: &[Operand]| -> Option<CompactString> {
            let mut key = CompactString::default();
            for (place, (operand, column)) in operands.iter().zip(&self.table.key).enumerate() {
                push_key_part(&mut key, place, &value(*operand, column.key_type()?)?);
            }
            Some(key)
        };
        let number = |operand: Operand| value(operand, KeyType::Integer)?.parse::<i64>().ok();
        let limit = self.limit.map_or(Some(u64::MAX), |limit| u64::try_from(number(limit)?).ok())?;
        let mut question =
            Question { table: self.table.clone(), keys: Vec::new(), range: None, limit, taken: self.taken };
        match &self.asks {
            Asks::Keys(keys) => {
                question.keys =
                    keys.iter().map(|key| spell(key).map(crate::collector::shorten)).collect::<Option<_>>()?
            }
            Asks::Range(fixed, next) => {
                let prefix = spell(fixed)? + if fixed.is_empty() { "" } else { "," };
                let bound = |bound: Option<(Operand, bool)>, step: i64, none: i64| {
                    bound.map_or(Some(none), |(operand, strict)| {
                        number(operand)?.checked_add(if strict { step } else { 0 })
                    })
                };
                question.range = Some(match (next.is_free(), fixed.is_empty()) {
                    (true, true) => KeyRange::All,
                    (true, false) => KeyRange::Prefix(prefix),
                    _ => KeyRange::Integers {
                        prefix,
                        low: bound(next.low, 1, i64::MIN)?,
                        high: bound(next.high, -1, i64::MAX)?,
                    },
                });
            }
        }
        Some(question)
    }
}

/// The one spelling of a key: its parts with commas between, quoted only where they must be.
pub fn push_key_part(key: &mut CompactString, place: usize, part: &str) {
    if place > 0 {
        key.push(',');
    }
    if part.is_empty() || part.contains([',', '"']) {
        key.extend(["\"", &part.replace('"', "\"\""), "\""]);
    } else {
        key.push_str(part);
    }
}

fn text_value(text: &str, wanted: KeyType) -> Option<CompactString> {
    match wanted {
        KeyType::Integer => Some(text.parse::<i64>().ok()?.to_compact_string()),
        KeyType::Uuid => Some(Tag::parse(text.as_bytes())?.to_compact_string()),
        // Storing a varchar can trim spaces; beyond ASCII, the bytes depend on the encoding.
        KeyType::Text => (!text.ends_with(' ') && text.is_ascii()).then(|| text.into()),
    }
}

fn literal_value(token: &str, negative: bool, wanted: KeyType) -> Option<CompactString> {
    match token.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')) {
        Some(text) if !negative && !text.contains(['\'', '\\']) => text_value(text, wanted),
        None if wanted == KeyType::Integer => {
            Some((token.parse::<i64>().ok()? * if negative { -1 } else { 1 }).to_compact_string())
        }
        _ => None,
    }
}

fn argument_value(argument: &Argument<'_>, sole: bool, wanted: KeyType) -> Option<CompactString> {
    if !(KeyType::of(argument.type_oid) == Some(wanted) || (argument.type_oid == 0 && sole)) {
        return None;
    }
    match (argument.binary, wanted, argument.bytes) {
        (true, KeyType::Integer, bytes @ [first, ..]) if [2, 4, 8].contains(&bytes.len()) => Some(
            bytes
                .iter()
                .fold(i64::from(*first as i8) >> 8, |number, &byte| number << 8 | i64::from(byte))
                .to_compact_string(),
        ),
        (true, KeyType::Uuid, bytes) => {
            Some(Tag(u128::from_be_bytes(bytes.try_into().ok()?)).to_compact_string())
        }
        (true, KeyType::Integer, _) => None,
        (_, _, bytes) => text_value(std::str::from_utf8(bytes).ok()?, wanted),
    }
}
