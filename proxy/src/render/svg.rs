//! A violation's transactions on a ring, with an arrow for each step of the cycle.

use std::f64::consts::{PI, TAU};
use std::fmt::Write;

use cobra_shared::report::Violation;

use super::escape;
use super::text::describe;

const NODE_WIDTH: f64 = 250.0;
const NODE_HEIGHT: f64 = 84.0;
const LINE_CHARACTERS: usize = 33;
/// A longer cycle cannot be read as a picture.
const MAX_DRAWN: usize = 24;
const STYLE: &str = ".cycle{--ink:#1b2230;--soft:#5d6779;--card:#fff;--fill:#f3f5f9;--line:#c9d0dc;--hot:#c62f3e;font:13px system-ui,sans-serif}\
    @media(prefers-color-scheme:dark){.cycle{--ink:#e6eaf2;--soft:#98a3b8;--card:#171c26;--fill:#202735;--line:#3a4458;--hot:#ff7b86}}\
    .cycle text{fill:var(--ink);text-anchor:middle}.cycle .op{fill:var(--soft);font:12px ui-monospace,monospace}\
    .cycle .node{fill:var(--fill);stroke:var(--line)}.cycle .edge{fill:none;stroke:var(--hot);stroke-width:2}\
    .cycle .head{fill:var(--hot)}.cycle .back{fill:var(--card)}.cycle .name{font-weight:600}\
    .cycle .label{paint-order:stroke;stroke:var(--card);stroke-width:7;stroke-linejoin:round}";

type Point = (f64, f64);

fn clip(text: &str) -> String {
    let text = super::printable(text);
    let kept: String = text.chars().take(LINE_CHARACTERS - 1).collect();
    escape(&if text.chars().count() > LINE_CHARACTERS { kept + "…" } else { text })
}

/// Where the line from a node's centre towards a point leaves the node.
fn border((x, y): Point, towards: Point) -> Point {
    let (dx, dy) = (towards.0 - x, towards.1 - y);
    let share = ((NODE_WIDTH / 2.0 + 6.0) / dx.abs()).min((NODE_HEIGHT / 2.0 + 6.0) / dy.abs()).min(1.0);
    (x + dx * share, y + dy * share)
}

pub fn svg(violation: &Violation) -> String {
    let mut ids: Vec<&str> = Vec::new();
    // Transactions off the cycle only explain it, so they are drawn where there is no cycle.
    let all = violation.transactions.iter().filter(|_| violation.edges.is_empty()).map(|txn| &txn.id);
    for id in violation.edges.iter().flat_map(|edge| [&edge.from, &edge.to]).chain(all) {
        if ids.len() < MAX_DRAWN && !ids.contains(&id.as_str()) {
            ids.push(id);
        }
    }
    let count = ids.len().max(1) as f64;
    let across = (count * 72.0).max(250.0);
    let down = if ids.len() <= 2 { 70.0 } else { across * 0.62 };
    let centre = |index: usize| -> Point {
        let angle = PI + TAU * index as f64 / count;
        if ids.len() == 1 { (0.0, 0.0) } else { (across * angle.cos(), down * angle.sin()) }
    };
    let (width, height) = (2.0 * across + NODE_WIDTH + 32.0, 2.0 * down + NODE_HEIGHT + 32.0);
    let frame =
        format!(r#"x="{}" y="{:.0}" width="{width}" height="{height:.0}""#, -width / 2.0, -height / 2.0);
    let mut out = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" class="cycle" role="img" width="{width}" viewBox="{} {:.0} {width} {height:.0}"><title>{}</title><style>{STYLE}</style><rect class="back" {frame}/><marker id="head" viewBox="0 0 10 10" refX="8" refY="5" markerWidth="6" markerHeight="6" orient="auto"><path class="head" d="M0 0L10 5L0 10z"/></marker>"#,
        -width / 2.0,
        -height / 2.0,
        escape(&violation.anomaly),
    );
    let mut labels = String::new();
    for (step, edge) in violation.edges.iter().enumerate() {
        let place = |id: &str| ids.iter().position(|known| *known == id).map(centre);
        let Some((from, to)) = place(&edge.from).zip(place(&edge.to)) else { continue };
        // Bent to its left, so that arrows both ways stay apart.
        let bend =
            ((from.0 + to.0) / 2.0 + (to.1 - from.1) * 0.24, (from.1 + to.1) / 2.0 - (to.0 - from.0) * 0.24);
        let ((x1, y1), (x2, y2)) = (border(from, bend), border(to, bend));
        _ = write!(
            out,
            r#"<path class="edge" marker-end="url(#head)" d="M{x1:.0} {y1:.0}Q{:.0} {:.0} {x2:.0} {y2:.0}"><title>{}</title></path>"#,
            bend.0,
            bend.1,
            escape(&edge.explanation)
        );
        let (x, y) = (
            (x1 + x2) / 4.0 + bend.0 / 2.0,
            (y1 + y2) / 4.0 + bend.1 / 2.0 + if to.0 > from.0 { -9.0 } else { 19.0 },
        );
        _ = write!(
            labels,
            r#"<text class="label" x="{x:.0}" y="{y:.0}"><tspan class="name">{}. {}</tspan> {}</text>"#,
            step + 1,
            edge.kind,
            clip(edge.key.as_deref().unwrap_or_default())
        );
    }
    for (index, id) in ids.iter().enumerate() {
        let ((x, y), txn) = (centre(index), violation.transactions.iter().find(|txn| txn.id == *id));
        _ = write!(
            out,
            r#"<rect class="node" x="{:.0}" y="{:.0}" width="{NODE_WIDTH}" height="{NODE_HEIGHT}" rx="10"/>"#,
            x - NODE_WIDTH / 2.0,
            y - NODE_HEIGHT / 2.0
        );
        _ = write!(out, r#"<text class="name" x="{x:.0}" y="{:.0}">{}</text>"#, y - 22.0, clip(id));
        let operations = txn.map_or(&[][..], |txn| &txn.operations);
        for (row, operation) in operations.iter().take(3).enumerate() {
            let line = if row == 2 && operations.len() > 3 {
                format!("and {} more", operations.len() - 2)
            } else {
                describe(operation)
            };
            let line = line
                .rsplit_once(" [")
                .filter(|_| operation.version.is_some())
                .map_or(&line[..], |parts| parts.0);
            _ = write!(
                out,
                r#"<text class="op" x="{x:.0}" y="{:.0}">{}</text>"#,
                y - 3.0 + 16.0 * row as f64,
                clip(line)
            );
        }
    }
    out + &labels + "</svg>\n"
}
