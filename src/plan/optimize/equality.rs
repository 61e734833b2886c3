//! Columns that conditions make equal. From `a = b` and `b = c` a join can start with `a = c`, and
//! then needs only one more.

use crate::catalog::{ColumnId, Comparison, Expr};

/// Each class with one of the conditions that made it.
#[derive(Default)]
pub struct Equalities<'a>(Vec<(Vec<&'a Expr>, &'a Expr)>);

fn column(side: &Expr) -> Option<ColumnId> {
    side.unlabelled().as_column()
}

impl<'a> Equalities<'a> {
    /// False if the condition follows from those before.
    pub fn add(&mut self, condition: &'a Expr) -> bool {
        let (Some((Comparison::Equal, ..)), [a, b]) =
            (condition.as_comparison(), &condition.args[..])
        else {
            return true;
        };
        if a.ty != b.ty || column(a).is_none() || column(b).is_none() || column(a) == column(b) {
            return true;
        }
        let is_same = |own: &Expr, side: &Expr| column(own) == column(side) && own.ty == side.ty;
        let has = |members: &[&Expr], side| members.iter().any(|own| is_same(own, side));
        if self.0.iter().any(|(members, _)| has(members, a) && has(members, b)) {
            return false;
        }
        let mut united: Vec<&Expr> = self
            .0
            .extract_if(.., |(members, _)| has(members, a) || has(members, b))
            .flat_map(|(members, _)| members)
            .collect();
        let new = [a, b].map(|side| (!has(&united, side)).then_some(side));
        united.extend(new.into_iter().flatten());
        self.0.push((united, condition));
        true
    }

    /// One for each pair of columns in a class of more than two.
    pub fn implied(&self) -> Vec<Expr> {
        let mut all = Vec::new();
        for (members, model) in self.0.iter().filter(|(members, _)| members.len() > 2) {
            for (place, &a) in members.iter().enumerate() {
                all.extend(
                    members[..place]
                        .iter()
                        .map(|&b| Expr { args: vec![a.clone(), b.clone()], ..Expr::clone(model) }),
                );
            }
        }
        all
    }
}
