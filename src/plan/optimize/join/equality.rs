//! Equivalence classes: columns that conditions make equal. From `a = b` and `b = c` a join can
//! start with `a = c`, and then needs only one more.

use crate::catalog::{Comparison, Expr};

#[derive(Default)]
pub struct Equalities<'a> {
    classes: Vec<Class<'a>>,
}

struct Class<'a> {
    columns: Vec<&'a Expr>,
    /// One of the conditions that made it. New ones get its operator.
    model: &'a Expr,
}

impl Class<'_> {
    fn contains(&self, side: &Expr) -> bool {
        let is_same = |known: &&Expr| known.as_column() == side.as_column() && known.ty == side.ty;
        self.columns.iter().any(is_same)
    }
}

/// The sides of a condition that equates two different columns of one type.
fn equated_columns(condition: &Expr) -> Option<[&Expr; 2]> {
    let (Comparison::Equal, ..) = condition.as_comparison()? else { return None };
    let [a, b] = &condition.args[..] else { return None };
    (a.ty == b.ty && a.as_column()? != b.as_column()?).then_some([a, b])
}

impl<'a> Equalities<'a> {
    /// Learns from a condition. Returns false if it follows from those before.
    pub fn add(&mut self, condition: &'a Expr) -> bool {
        let Some([a, b]) = equated_columns(condition) else { return true };
        if self.classes.iter().any(|class| class.contains(a) && class.contains(b)) {
            return false;
        }

        let touched = self.classes.extract_if(.., |class| class.contains(a) || class.contains(b));
        let columns = touched.flat_map(|class| class.columns).collect();
        let mut united = Class { columns, model: condition };
        for side in [a, b] {
            if !united.contains(side) {
                united.columns.push(side);
            }
        }
        self.classes.push(united);
        true
    }

    /// An equality for each pair of columns in a class of more than two.
    pub fn implied(&self) -> Vec<Expr> {
        let mut all = Vec::new();
        for Class { columns, model } in self.classes.iter().filter(|class| class.columns.len() > 2)
        {
            for (place, &a) in columns.iter().enumerate() {
                for &b in &columns[..place] {
                    all.push(Expr { args: vec![a.clone(), b.clone()], ..Expr::clone(model) });
                }
            }
        }
        all
    }
}
