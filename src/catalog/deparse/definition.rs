//! The definitions of indexes, constraints, triggers and partitions.

use super::Deparser;
use crate::catalog::{
    Bound, ColumnId, ConstraintKind, ConstraintTiming, Edge, Expr, Index, KeyAction, Name,
    NameResolver, Object, Op, Relation, Trigger, TriggerEvent, operator_class,
};
use crate::sql::{quote_identifier, quote_literal};
use crate::types::{Oid, Value, put};

fn column_list(table: &Relation, positions: impl IntoIterator<Item = usize>) -> String {
    positions
        .into_iter()
        .map(|position| quote_identifier(&table.columns[position].field.name))
        .collect::<Vec<_>>()
        .join(", ")
}

fn optional(is_present: bool, text: impl Into<String>) -> String {
    if is_present { text.into() } else { String::new() }
}

fn options(relation: &Relation) -> String {
    let value = |text: &str| {
        if quote_identifier(text) == text { text.to_owned() } else { quote_literal(text) }
    };
    let all: Vec<String> = relation
        .options
        .iter()
        .map(|(name, text)| format!("{}={}", quote_identifier(name), value(text)))
        .collect();
    optional(!all.is_empty(), format!(" WITH ({})", all.join(", ")))
}

impl Deparser<'_> {
    /// A key of an index or of a partitioned table.
    pub fn key_text(&mut self, key: &Expr) -> String {
        let text = self.text(key);
        if matches!(key.op, Op::Column(_)) || key.as_written().looks_like_call() {
            text
        } else {
            format!("({text})")
        }
    }

    fn table_name(&self, table: &Relation) -> String {
        let path = self.session.search_path();
        if self.is_pretty {
            self.object_name(table.oid)
        } else {
            path.catalog.object(table.oid).map(|own| path.qualified(own)).unwrap_or_default()
        }
    }

    /// All that follows the name of its method.
    fn index_body(
        &mut self,
        table: &Relation,
        relation: &Relation,
        index: &Index,
        is_constraint: bool,
    ) -> String {
        let mut keys = Vec::new();
        for (place, (key, order)) in index.keys.iter().enumerate() {
            let text = self.key_text(key);
            let is_default = |class: &&Name| {
                operator_class::default_class(&index.method, key.ty)
                    .is_some_and(|default| default.name == class.as_str())
            };
            let class = index.classes[place]
                .as_ref()
                .filter(|class| !is_default(class))
                .map(|class| format!(" {}", quote_identifier(class)))
                .unwrap_or_default();
            let operator = index
                .exclusions
                .get(place)
                .and_then(Expr::callee)
                .filter(|_| is_constraint)
                .map(|callee| format!(" WITH {}", callee.name))
                .unwrap_or_default();
            self.direction(*order);
            keys.push(format!("{text}{class}{}{operator}", self.take()));
        }
        let predicate =
            index.predicate.as_ref().map(|predicate| self.text(predicate)).map(|text| {
                if is_constraint { format!(" WHERE ({text})") } else { format!(" WHERE {text}") }
            });
        let (included, nulls) = (
            optional(
                !index.included.is_empty(),
                format!(" INCLUDE ({})", column_list(table, index.included.clone())),
            ),
            optional(index.nulls_not_distinct, " NULLS NOT DISTINCT"),
        );
        format!(
            "({}){included}{nulls}{}{}",
            keys.join(", "),
            options(relation),
            predicate.unwrap_or_default()
        )
    }
}

/// With a `column`, counted from 1, just that.
pub fn index_definition(
    session: &dyn NameResolver,
    is_pretty: bool,
    relation: &Relation,
    column: i64,
) -> Option<String> {
    let index = relation.index()?;
    let table = session.search_path().catalog.find_relation(index.table)?;
    let mut own = Deparser::for_table(session, is_pretty, table);
    if column != 0 {
        let mut columns = index
            .keys
            .iter()
            .map(|(key, _)| key.clone())
            .chain(index.included.iter().map(|&position| table.column_expr(position)));
        return Some(
            columns.nth((column - 1) as usize).map(|key| own.key_text(&key)).unwrap_or_default(),
        );
    }
    let (unique, only, body) = (
        optional(index.is_unique, "UNIQUE "),
        optional(table.is_partitioned(), "ONLY "),
        own.index_body(table, relation, index, false),
    );
    Some(format!(
        "CREATE {unique}INDEX {} ON {only}{} USING {} {body}",
        quote_identifier(&relation.name),
        own.table_name(table),
        index.method
    ))
}

pub fn constraint_definition(
    session: &dyn NameResolver,
    is_pretty: bool,
    oid: Oid,
) -> Option<String> {
    let catalog = session.search_path().catalog;
    // A constraint trigger's constraint has the next OID.
    if let Some(table) = catalog.owner_of(Oid(oid.0.wrapping_sub(1))).and_then(Object::relation) {
        return Some(format!(
            "TRIGGER{}",
            timing(table.triggers.iter().find(|own| own.oid.0 + 1 == oid.0)?.constraint?)
        ));
    }
    let owner = catalog.owner_of(oid)?;
    let constraint = owner.constraints().iter().find(|own| own.oid == oid)?;
    let mut own = owner.relation().map_or_else(
        || Deparser::new(session, is_pretty, [(ColumnId(0), "VALUE".to_owned())]),
        |table| Deparser::for_table(session, is_pretty, table),
    );
    let text = match &constraint.kind {
        ConstraintKind::Check(condition) => {
            format!(
                "CHECK ({}){}",
                own.text(condition),
                optional(!constraint.is_inheritable, " NO INHERIT")
            )
        }
        ConstraintKind::Key { index, is_primary } => {
            let (table, relation) = (owner.relation()?, catalog.find_relation(*index)?);
            match relation.index()? {
                index if !index.is_unique => {
                    format!(
                        "EXCLUDE USING {} {}",
                        index.method,
                        own.index_body(table, relation, index, true)
                    )
                }
                index => {
                    let kind = if *is_primary {
                        "PRIMARY KEY"
                    } else if index.nulls_not_distinct {
                        "UNIQUE NULLS NOT DISTINCT"
                    } else {
                        "UNIQUE"
                    };
                    format!(
                        "{kind} ({}){}",
                        column_list(table, index.plain_columns()?),
                        optional(
                            !index.included.is_empty(),
                            format!(" INCLUDE ({})", column_list(table, index.included.clone()))
                        )
                    )
                }
            }
        }
        ConstraintKind::ForeignKey(key) => {
            let (table, parent) = (owner.relation()?, catalog.find_relation(key.table)?);
            let action = |event, action: KeyAction| {
                optional(action != KeyAction::NoAction, format!(" ON {event} {}", action.words()))
            };
            let (columns, referenced) = (
                column_list(table, key.pairs.iter().map(|pair| pair.column)),
                column_list(parent, key.pairs.iter().map(|pair| pair.referenced)),
            );
            let set = optional(
                !key.on_delete_columns.is_empty(),
                format!(" ({})", column_list(table, key.on_delete_columns.clone())),
            );
            format!(
                "FOREIGN KEY ({columns}) REFERENCES {}({referenced}){}{}{}{set}",
                own.object_name(parent.oid),
                optional(key.match_full, " MATCH FULL"),
                action("UPDATE", key.on_update),
                action("DELETE", key.on_delete)
            )
        }
    };
    Some(text + &timing(constraint.timing) + &optional(!constraint.is_validated, " NOT VALID"))
}

fn timing(timing: ConstraintTiming) -> String {
    optional(timing.deferrable, " DEFERRABLE")
        + &optional(timing.initially_deferred, " INITIALLY DEFERRED")
}

pub fn trigger_condition(
    session: &dyn NameResolver,
    is_pretty: bool,
    table: &Relation,
    trigger: &Trigger,
) -> Option<String> {
    let names = table.live_columns().flat_map(|(position, column)| {
        [(0, "old"), (1, "new")].map(|(turn, row)| {
            (
                ColumnId(2 * position as u32 + turn),
                format!("{row}.{}", quote_identifier(&column.field.name)),
            )
        })
    });
    Some(Deparser::new(session, is_pretty, names).text(trigger.condition.as_ref()?))
}

/// `EXECUTE FUNCTION ...`.
pub fn trigger_action(session: &dyn NameResolver, trigger: &Trigger) -> String {
    let arguments: Vec<String> =
        trigger.arguments.iter().map(|text| format!("'{}'", text.replace('\'', "''"))).collect();
    format!(
        "EXECUTE FUNCTION {}({})",
        session.search_path().display(trigger.routine).unwrap_or_default(),
        arguments.join(", ")
    )
}

pub fn trigger_definition(session: &dyn NameResolver, is_pretty: bool, oid: Oid) -> Option<String> {
    let table = session.search_path().catalog.owner_of(oid)?.relation()?;
    let trigger = table.triggers.iter().find(|own| own.oid == oid)?;
    let event = |event: &TriggerEvent| {
        event.word().to_owned()
            + &optional(
                *event == TriggerEvent::Update && !trigger.columns.is_empty(),
                format!(" OF {}", column_list(table, trigger.columns.clone())),
            )
    };
    let (events, name) = (
        trigger.events.iter().map(event).collect::<Vec<_>>().join(" OR "),
        quote_identifier(&trigger.name),
    );
    let mut text = format!(
        "CREATE {}TRIGGER {name} {} {events} ON {} ",
        optional(trigger.constraint.is_some(), "CONSTRAINT "),
        trigger.timing.words(),
        Deparser::new(session, is_pretty, []).table_name(table)
    );
    if let Some(timing) = trigger.constraint {
        put!(
            &mut text,
            "{}DEFERRABLE INITIALLY {} ",
            optional(!timing.deferrable, "NOT "),
            if timing.initially_deferred { "DEFERRED" } else { "IMMEDIATE" }
        );
    }
    let tables: String = [("OLD", &trigger.old_table), ("NEW", &trigger.new_table)]
        .into_iter()
        .filter_map(|(age, name)| {
            Some(format!("{age} TABLE AS {} ", quote_identifier(name.as_ref()?)))
        })
        .collect();
    let condition = trigger_condition(session, is_pretty, table, trigger)
        .map(|condition| format!("WHEN ({condition}) "))
        .unwrap_or_default();
    Some(format!(
        "{text}{}{tables}FOR EACH {} {condition}{}",
        optional(!tables.is_empty(), "REFERENCING "),
        if trigger.is_for_row { "ROW" } else { "STATEMENT" },
        trigger_action(session, trigger)
    ))
}

pub fn partition_key_definition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let (partitioning, mut own) =
        (table.partitioning.as_ref()?, Deparser::for_table(session, false, table));
    let keys: Vec<String> = partitioning.keys.iter().map(|key| own.key_text(key)).collect();
    Some(format!("{} ({})", format!("{:?}", partitioning.strategy).to_uppercase(), keys.join(", ")))
}

pub fn bound_definition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let (keys, own) = (
        &session.search_path().catalog.ancestors(table).next()?.partitioning.as_ref()?.keys,
        Deparser::new(session, false, []),
    );
    let edge = |(edge, key): (&Edge, &Expr)| match edge {
        Edge::Least => "MINVALUE".to_owned(),
        Edge::At(value) => own.literal(value, key.ty),
        Edge::Most => "MAXVALUE".to_owned(),
    };
    let edges = |edges: &[Edge]| edges.iter().zip(keys).map(edge).collect::<Vec<_>>().join(", ");
    Some(match table.bound.as_ref()? {
        Bound::Default => "DEFAULT".to_owned(),
        Bound::List(values) => format!(
            "FOR VALUES IN ({})",
            values
                .iter()
                .map(|value| own.literal(value, keys[0].ty))
                .collect::<Vec<_>>()
                .join(", ")
        ),
        Bound::Range(lower, upper) => {
            format!("FOR VALUES FROM ({}) TO ({})", edges(lower), edges(upper))
        }
        Bound::Hash { modulus, remainder } => {
            format!("FOR VALUES WITH (modulus {modulus}, remainder {remainder})")
        }
    })
}

fn joined(parts: Vec<String>, word: &str) -> String {
    if let [only] = &parts[..] { only.clone() } else { format!("({})", parts.join(word)) }
}

/// The condition that a partition's rows meet.
pub fn partition_condition(session: &dyn NameResolver, table: &Relation) -> Option<String> {
    let catalog = session.search_path().catalog;
    let (mut child, mut parts) = (table, Vec::new());
    for parent in catalog.ancestors(table) {
        let mut own = Deparser::for_table(session, false, parent);
        let keys = &parent.partitioning.as_ref()?.keys;
        let mut siblings: Vec<&Bound> = catalog
            .children(parent.oid)
            .filter_map(|sibling| sibling.bound.as_ref())
            .filter(|bound| !matches!(bound, Bound::Default))
            .collect();
        let own_parts = match child.bound.as_ref()? {
            Bound::Default if siblings.is_empty() => Vec::new(),
            Bound::Default if matches!(siblings[0], Bound::List(_)) => {
                let mut values: Vec<Value> = siblings
                    .iter()
                    .flat_map(
                        |bound| if let Bound::List(values) = bound { &values[..] } else { &[] },
                    )
                    .cloned()
                    .collect();
                values.sort();
                vec![format!(
                    "(NOT {})",
                    joined(own.bound_tests(parent, &Bound::List(values)), " AND ")
                )]
            }
            Bound::Default => {
                siblings.sort_by_key(|bound| {
                    if let Bound::Range(lower, _) = bound { &lower[..] } else { &[] }
                });
                let mut tests: Vec<Vec<String>> =
                    siblings.iter().map(|bound| own.bound_tests(parent, bound)).collect();
                let present = tests[0][..keys.len()].to_vec();
                let ranges = tests
                    .iter_mut()
                    .map(|tests| {
                        Some(tests.split_off(keys.len()))
                            .filter(|own| !own.is_empty())
                            .map_or("true".to_owned(), |own| joined(own, " AND "))
                    })
                    .collect();
                vec![format!(
                    "(NOT {})",
                    joined([present, vec![joined(ranges, " OR ")]].concat(), " AND ")
                )]
            }
            bound => own.bound_tests(parent, bound),
        };
        parts.splice(..0, own_parts);
        child = parent;
    }
    (!parts.is_empty()).then(|| joined(parts, " AND "))
}

impl Deparser<'_> {
    fn bound_tests(&mut self, parent: &Relation, bound: &Bound) -> Vec<String> {
        let keys: Vec<&Expr> = parent.partitioning.iter().flat_map(|own| &own.keys).collect();
        let names: Vec<String> = keys.iter().map(|key| self.text(key)).collect();
        let mut constant =
            |place: usize, value: &Value| self.text(&Expr::constant(value.clone(), keys[place].ty));
        match bound {
            Bound::Default => Vec::new(),
            Bound::Hash { modulus, remainder } => vec![format!(
                "satisfies_hash_partition('{}'::oid, {modulus}, {remainder}, {})",
                parent.oid,
                names.join(", ")
            )],
            Bound::List(values) => {
                let (name, present) = (
                    &names[0],
                    values
                        .iter()
                        .filter_map(Value::non_null)
                        .map(|value| constant(0, value))
                        .collect::<Vec<_>>(),
                );
                let test = present.first().map(|only| {
                    if present.len() == 1 {
                        format!("({name} = {only})")
                    } else {
                        format!("({name} = ANY (ARRAY[{}]))", present.join(", "))
                    }
                });
                if present.len() < values.len() {
                    vec![joined(
                        [format!("({name} IS NULL)")].into_iter().chain(test).collect(),
                        " OR ",
                    )]
                } else {
                    [format!("({name} IS NOT NULL)")].into_iter().chain(test).collect()
                }
            }
            Bound::Range(lower, upper) => {
                let mut test = |place: usize, operator: &str, edge: &Edge| {
                    if let Edge::At(value) = edge {
                        Some(format!("({} {operator} {})", names[place], constant(place, value)))
                    } else {
                        None
                    }
                };
                let shared = lower.iter().zip(upper).take_while(|(a, b)| a == b).count();
                let mut tests: Vec<String> = names
                    .iter()
                    .map(|name| format!("({name} IS NOT NULL)"))
                    .chain((0..shared).filter_map(|place| test(place, "=", &lower[place])))
                    .collect();
                for (edges, strict, outward) in
                    [(lower, ">", Edge::Least), (upper, "<", Edge::Most)]
                {
                    let mut arms = Vec::new();
                    for last in
                        (shared..edges.len()).filter(|&last| matches!(edges[last], Edge::At(_)))
                    {
                        let is_included =
                            edges.get(last + 1).map_or(strict == ">", |next| *next == outward);
                        let mut arm: Vec<String> = (shared..last)
                            .filter_map(|place| test(place, "=", &edges[place]))
                            .collect();
                        arm.extend(test(
                            last,
                            &format!("{strict}{}", optional(is_included, "=")),
                            &edges[last],
                        ));
                        arms.push(joined(arm, " AND "));
                    }
                    tests.extend((!arms.is_empty()).then(|| joined(arms, " OR ")));
                }
                tests
            }
        }
    }
}
