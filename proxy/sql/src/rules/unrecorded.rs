//! Says why a relation's rows go unrecorded, and what such writes may disturb.

use cobra_shared::event::Damage;
use pg_query::protobuf as pg;

use crate::catalog::{Audited, Body, Fallout, Kind, Reach, Relation};
use crate::context::Context;
use crate::coverage::Reason;
use crate::plan::SchemaChange;

/// Why a relation is not audited; `None` if its rows do not matter.
pub fn why_unaudited(cx: &Context<'_>, relation: Option<&Relation>) -> Option<Reason> {
    if !is_users(relation) {
        return None;
    }
    if !cx.view.catalog.loaded {
        return Some(Reason::Blind);
    }
    let Some(relation) = relation else { return Some(Reason::UnknownTable) };
    Some(match relation.kind {
        Kind::View => Reason::View,
        Kind::Materialized | Kind::Foreign => Reason::MaterializedOrForeign,
        _ if relation.obstacle.is_some() => Reason::LeftOut,
        _ if relation.native_obstacle.is_some() => Reason::NoXmin,
        _ if cx.view.catalog.relation(relation.oid).is_none_or(|known| known.audited.is_some()) => {
            Reason::JustChanged
        }
        _ => Reason::NotSetUp,
    })
}

/// Whether a relation holds the application's data, or for all that is known may.
pub fn is_users(relation: Option<&Relation>) -> bool {
    relation.is_none_or(Relation::holds_users_data)
}

/// Says that rows of a write's target may change without being recorded.
pub fn disturb(cx: &mut Context<'_>, target: Option<&Relation>, damage: Damage) {
    let Some(relation) = target else { return cx.disturb(None, Damage::Existence) };
    // Its key or triggers may have changed in this transaction, leaving it audited for others.
    let may_be_audited = relation.is_tagged() && relation.obstacle.is_none() && !relation.temporary;
    let for_others = cx.view.catalog.relation(relation.oid).filter(|known| known.is_native());
    if let Some(id) = relation.table_id().or(for_others.and_then(|known| known.table_id())) {
        cx.disturb(Some(id), damage);
    } else if relation.kind == Kind::View || may_be_audited {
        cx.disturb(None, damage);
    }
}

/// The same for an update, which leaves each row its version.
pub fn alter(cx: &mut Context<'_>, target: Option<&Relation>) {
    match target.and_then(Relation::table_id) {
        Some(table) if !cx.purpose.is_stored() => cx.plan.consequences.alter(table),
        // A view's aftermath has the tables behind it.
        _ if target.is_some_and(|target| target.kind == Kind::View && target.oid != 0) => {}
        _ => disturb(cx, target, Damage::Existence),
    }
}

/// For an update that returns only where its rows are now, of a table whose rows go by that.
pub fn note_new_addresses(cx: &mut Context<'_>, table: &Audited) {
    if table.identity.changes_on_update() {
        cx.disturb(Some(table.table.id), Damage::Existence);
        cx.tally.miss(Reason::UpdateWithNoKey);
    }
}

/// Notes what an insert sets off.
pub fn note_insert(cx: &mut Context<'_>, table: &Relation) {
    cx.tally.miss(table.audited.as_ref().and_then(|table| table.side_effects.on_insert));
    cx.set_off(&table.aftermath.on_insert);
}

/// Notes what a delete sets off.
pub fn note_delete(cx: &mut Context<'_>, table: &Relation) {
    cx.tally.miss(table.audited.as_ref().and_then(|table| table.side_effects.on_delete));
    cx.set_off(&table.aftermath.on_delete);
}

/// Notes what an update of these columns sets off. Returns whether it may change a primary key.
pub fn note_assignments(
    cx: &mut Context<'_>,
    table: Option<&Relation>,
    assignments: &[&pg::ResTarget],
) -> bool {
    if let Some(audited) = table.and_then(|table| table.audited.as_ref()) {
        cx.tally.miss(audited.side_effects.on_update);
        for assignment in assignments {
            cx.tally.miss(audited.side_effects.on_assigning.get(&assignment.name).copied());
        }
    }
    let Some(table) = table else { return false };
    cx.set_off(&table.aftermath.on_update);
    for fallout in
        assignments.iter().filter_map(|assignment| table.aftermath.on_assigning.get(&assignment.name))
    {
        cx.set_off(fallout);
    }
    let catalog = &cx.view.catalog;
    let is_assigned = |name: &str| assignments.iter().any(|assignment| assignment.name == name);
    if table.cascading_columns.iter().any(|column| is_assigned(column)) {
        for &target in &catalog.cascade_targets {
            cx.disturb(Some(target), Damage::Identity);
        }
    }
    let mut behind_view = table.uses.iter().filter_map(|&oid| catalog.relation(oid));
    table.key_names().any(is_assigned) || behind_view.any(|used| used.key_names().any(is_assigned))
}

/// Notes what a `DO` block with this source may do.
pub fn note_block(cx: &mut Context<'_>, source: &str) {
    let view = cx.view;
    let body = Body::new(source);
    let mut called = Reach::default();
    for (name, function) in body.words.iter().filter_map(|word| Some((word, view.function(word)?))) {
        called.include(function.reach);
        cx.set_off(&view.fallout_of_call(name).unwrap_or_default());
    }
    let writes_anywhere = body.writes_anywhere() || called.writes_anywhere;
    let consequences = &mut cx.plan.consequences;
    consequences.changes_settings = writes_anywhere || body.changes_session() || called.changes_session;
    if consequences.changes_settings || body.changes_schema() || called.changes_schema {
        consequences.change_schema(SchemaChange::Shared);
    }
    if writes_anywhere || called.touches_tables || !view.catalog.loaded {
        cx.tally.miss(Reason::DoBlock);
    }
    if !view.catalog.loaded {
        cx.disturb(None, Damage::Identity);
    }
    for relation in view.catalog.relations() {
        if !relation.is_system() && relation.kind != Kind::Sequence && body.mentions(&relation.name) {
            cx.tally.miss(Reason::DoBlock);
            note_mention(cx, &body, relation);
        }
    }
    if writes_anywhere {
        cx.set_off(&Fallout::anywhere());
    }
}

fn note_mention(cx: &mut Context<'_>, body: &Body, relation: &Relation) {
    let mut keys = relation.key_names().chain(relation.cascading_columns.iter().map(String::as_str));
    let table = relation.table_id();
    cx.tally.meet(&relation.label);
    if body.inserts_or_deletes() || body.words.contains("update") {
        relation.aftermath.all().for_each(|fallout| cx.set_off(fallout));
        if let Some(table) = table {
            cx.plan.consequences.alter(table);
        }
    }
    if body.changes_schema() || keys.any(|column| body.assigns(&relation.name, column)) {
        // A cascade reaches other tables.
        cx.disturb(if relation.cascading_columns.is_empty() { table } else { None }, Damage::Identity);
    } else if body.inserts_or_deletes() && (table.is_some() || relation.kind == Kind::View) {
        cx.disturb(table, Damage::Existence);
    }
}
