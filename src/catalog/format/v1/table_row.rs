//! Release 1 stored a whole row in a table's own definition as a list of the columns that the table
//! had then. For a column that was added later, the list got a null. Such a list is called stale
//! here.

use std::sync::Arc;

use crate::catalog::{Catalog, ConstraintKind, Expr, Object, Op, Relation, RelationKind, RowImage};

/// Makes a whole row of each list of columns that is one. True if a stale one was among them.
fn follow(
    expr: &mut Expr,
    table: &Relation,
    catalog: &Catalog,
    images: &[RowImage],
    takes_stale: bool,
) -> bool {
    let mut was_stale = false;
    expr.rewrite(&mut |part| {
        let Op::Row(fields) = &part.op else { return };
        if !catalog
            .relation_of_type(part.ty)
            .is_some_and(|relation| catalog.family(relation.oid).contains(&table.oid))
        {
            return;
        }
        let added_count =
            part.args.iter().rev().take_while(|arg| **arg == Expr::null(arg.ty)).count();
        let listed = &part.args[..part.args.len() - added_count];
        let is_listed = |image: &&RowImage| {
            listed.iter().zip(fields.iter()).all(|(arg, field)| {
                table
                    .find_column(&field.name)
                    .is_some_and(|position| arg.op == Op::Column(image.id_of(position)))
            })
        };
        if let Some(&image) = images.iter().find(is_listed)
            && !listed.is_empty()
            && (takes_stale || added_count == 0)
        {
            was_stale |= added_count > 0;
            *part = table.whole_row_as(image, part.ty);
        }
    });
    was_stale
}

fn follow_index(index: &mut Relation, catalog: &Catalog, takes_stale: bool) -> bool {
    let RelationKind::Index(index) = &mut index.kind else { return false };
    let Some(table) = catalog.find_relation(index.table) else { return false };
    let mut was_stale = false;
    for expr in index.keys.iter_mut().map(|(key, _)| key).chain(&mut index.predicate) {
        was_stale |= follow(expr, table, catalog, &[RowImage::Only], takes_stale);
    }
    was_stale
}

/// A stale list stays where rows have been placed by it: in an index, and in a partition key.
pub fn follow_rows(relation: &mut Relation, catalog: &Catalog) {
    follow_index(relation, catalog, false);
    let Some(table) = catalog.find_relation(relation.oid) else { return };
    for constraint in &mut relation.constraints {
        if let ConstraintKind::Check(condition) = &mut constraint.kind
            && follow(condition, table, catalog, &[RowImage::Only], true)
        {
            // It has let rows in without seeing all their columns.
            constraint.is_validated = false;
        }
    }
    for condition in relation.triggers.iter_mut().flat_map(|trigger| &mut trigger.condition) {
        follow(condition, table, catalog, &[RowImage::Old, RowImage::New], true);
    }
    for key in relation.partitioning.iter_mut().flat_map(|partitioning| &mut partitioning.keys) {
        follow(key, table, catalog, &[RowImage::Only], false);
    }
}

/// If this is an index with a stale list, what it should be. That has to be built anew.
pub fn follow_stale_rows(object: &Object, catalog: &Catalog) -> Option<Arc<Relation>> {
    let mut index =
        Relation::clone(object.relation().filter(|relation| relation.index().is_some())?);
    follow_index(&mut index, catalog, true).then(|| Arc::new(index))
}
