//! Makes errors and notices read as they would without the proxy.

use std::borrow::Cow;

use regex::bytes::{Captures, Regex};

use super::{Machine, Request};
use crate::postgres::wire::{self, Fields, Malformed};

/// An ErrorResponse or a NoticeResponse.
pub(super) struct Report<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Report<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Report<'a>, Malformed> {
        let (mut fields, mut all) = (Fields(body), Vec::new());
        loop {
            match fields.byte()? {
                0 => return Ok(Report(all)),
                kind => all.push((kind, fields.string()?)),
            }
        }
    }

    fn field(&self, kind: u8) -> &'a [u8] {
        self.0.iter().find(|field| field.0 == kind).map_or(&[], |field| field.1)
    }

    pub fn code(&self) -> &'a [u8] {
        self.field(b'C')
    }

    /// Whether the server closes the connection after it.
    pub fn is_fatal(&self) -> bool {
        [self.field(b'V'), self.field(b'S')].iter().any(|severity| matches!(*severity, b"FATAL" | b"PANIC"))
    }
}

fn pattern(cell: &'static std::sync::OnceLock<Option<Regex>>, text: &str) -> Option<&'static Regex> {
    cell.get_or_init(|| Regex::new(text).ok()).as_ref()
}

/// Takes the hidden columns out of "Failing row contains (...)".
fn without_tags(detail: &[u8], at_end: bool) -> Option<Cow<'_, [u8]>> {
    static LAST: std::sync::OnceLock<Option<Regex>> = std::sync::OnceLock::new();
    static WITHIN: std::sync::OnceLock<Option<Regex>> = std::sync::OnceLock::new();
    let (tag, minted) = (
        "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}",
        "[0-9a-f]{8}-[0-9a-f]{4}-81[0-9a-f]{2}-[0-9a-f]{4}-[0-9a-f]{12}",
    );
    Some(match at_end {
        true => {
            pattern(&LAST, &format!(r"(?-u)(?:, (?:{tag}|null)){{2}}(\)[^)]*)$"))?.replace(detail, &b"$1"[..])
        }
        false => {
            let ours = pattern(&WITHIN, &format!("(?-u), {minted}, (?:{tag}|null)"))?;
            let any = || {
                Regex::new(&format!("(?-u), {tag}, (?:{tag}|null)"))
                    .ok()
                    .map(|any| any.replace(detail, &b""[..]).into_owned().into())
            };
            if ours.is_match(detail) { ours.replace(detail, &b""[..]) } else { any()? }
        }
    })
}

/// The server counts the tag among a statement's parameters.
fn without_tag_parameter(message: &[u8]) -> Option<Cow<'_, [u8]>> {
    static COUNT: std::sync::OnceLock<Option<Regex>> = std::sync::OnceLock::new();
    let less_one = |found: &Captures<'_>| match std::str::from_utf8(&found[0])
        .ok()
        .and_then(|text| text.parse::<u32>().ok())
    {
        Some(count) => count.saturating_sub(1).to_string().into_bytes(),
        None => found[0].to_vec(),
    };
    Some(pattern(&COUNT, r#"(?-u)"[^"]*"|\d+"#)?.replace_all(message, less_one))
}

impl Machine {
    pub(super) fn forward_report(&mut self, kind: u8, report: &Report<'_>) {
        let head = self.pending.front().map(|pending| &pending.request);
        let statement = match head {
            Some(Request::Bind(statement) | Request::Describe(statement)) => statement.as_deref(),
            Some(Request::Execute(execution)) => execution.statement.as_deref(),
            _ => None,
        };
        let (shifts, plan) = match head {
            Some(Request::Parse(_, shifts)) => (Some(&**shifts), None),
            Some(Request::Query(steps, shifts)) => (Some(shifts), steps.front().map(|step| &step.plan)),
            _ => (statement.map(|statement| &*statement.shifts), statement.map(|statement| &statement.plan)),
        };
        // Drivers know this error, and prepare the statement again.
        if statement.is_some_and(|statement| statement.reshaped) && report.code() == b"42703" {
            let fields = b"SERROR\0VERROR\0C0A000\0Mcached plan must not change result type\0RRevalidateCachedQuery\0\0";
            return wire::put(&mut self.to_client, kind, &[fields]);
        }
        let name = |kind: u8| self.codec.decode(report.field(kind)).unwrap_or_default();
        // An error from a view's check names no table.
        let failing_row = || match report.code() {
            b"23502" | b"23514" => self
                .view
                .resolve(&name(b's'), &name(b't'))
                .filter(|table| table.has_hidden())
                .map(|table| table.hides_at_end()),
            b"44000" => self.view.catalog.hides_anything.then_some(false),
            _ => None,
        };
        let replaced = plan.is_some_and(|plan| plan.command_tag.is_some());
        let miscounted = matches!(head, Some(Request::Bind(_)))
            && report.code() == b"08P01"
            && plan.is_some_and(|plan| plan.sends_tag);
        let amend = |field: u8, text: &'_ [u8]| -> Option<Vec<u8>> {
            match field {
                b'P' => Some(
                    shifts?.original(std::str::from_utf8(text).ok()?.parse().ok()?).to_string().into_bytes(),
                ),
                b'D' => without_tags(text, failing_row()?).map(Cow::into_owned),
                b'M' if miscounted && report.field(b'R') == b"exec_bind_message" => {
                    without_tag_parameter(text).map(Cow::into_owned)
                }
                _ => None,
            }
        };
        wire::frame(&mut self.to_client, kind, |out| {
            // The context of a statement that was put inside a DO block would show the block.
            for &(field, text) in
                report.0.iter().filter(|field| !(replaced && matches!(field.0, b'W' | b'q' | b'p')))
            {
                out.push(field);
                out.extend_from_slice(amend(field, text).as_deref().unwrap_or(text));
                out.push(0);
            }
            out.push(0);
        });
    }
}
