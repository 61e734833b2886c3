//! The pass that computes constant expressions. Branches that cannot be reached are dropped
//! unevaluated, so `CASE WHEN false THEN 1/0 END` is fine.

use super::Optimizer;
use crate::catalog::{Callee, Expr, Op, Volatility};
use crate::error::Result;
use crate::functions;
use crate::plan::{Node, Plan};
use crate::runtime::check_stack_depth;
use crate::types::datetime::DAY;
use crate::types::{Type, Value};

/// Opens up ANDs, and leaves out what is plainly true.
pub fn split_conjuncts(conditions: Vec<Expr>) -> Vec<Expr> {
    let open = |condition: Expr| {
        if condition.op == Op::And { split_conjuncts(condition.args) } else { vec![condition] }
    };
    conditions
        .into_iter()
        .flat_map(open)
        .filter(|condition| !condition.as_constant().is_some_and(Value::is_true))
        .collect()
}

/// Replaces `expr` with one of its parts, under its own type.
fn reduce_to(expr: &mut Expr, part: Expr) {
    *expr = if part.ty == expr.ty { part } else { Expr::new(Op::Relabel, vec![part], expr.ty) };
}

/// A date that is compared with a midnight needs no cast to a timestamp, and can then use an index.
fn as_date_comparison(expr: &Expr) -> Option<Expr> {
    let (_, cast, limit) = expr.as_comparison()?;
    if cast.ty != Type::TIMESTAMP || limit.ty != Type::TIMESTAMP {
        return None;
    }
    let &Value::Int(micros) = limit.as_constant()? else { return None };
    let (from_date, _) = functions::cast(Type::DATE, Type::TIMESTAMP)?;
    if *cast.callee()? != Callee::Builtin(from_date) || micros % DAY != 0 {
        return None;
    }

    let overloads = functions::named(&expr.callee()?.name);
    let operator = overloads.iter().find(|overload| overload.parameters == [Type::DATE; 2])?;
    let args = vec![cast.args[0].clone(), Expr::constant(micros / DAY, Type::DATE)];
    Some(Expr::boolean(Op::Call(Callee::Builtin(operator)), args))
}

/// Whether it is a call that gives null because an argument is.
fn is_strict_call_on_null(expr: &Expr) -> bool {
    matches!(&expr.op, Op::Call(callee) if callee.is_strict && !callee.returns_set())
        && expr.args.iter().any(|arg| arg.as_constant().is_some_and(Value::is_null))
}

/// Whether an expression whose arguments have been folded can be computed now.
fn is_foldable(expr: &Expr) -> bool {
    match &expr.op {
        Op::Subquery(_) => false,
        Op::Call(callee) if callee.returns_set() => false,
        // A record carries the fields that its type has when it is made.
        Op::Row(_) | Op::ConvertRow | Op::ParentRow => false,
        // The second part works on the operand, not on constants.
        Op::EachItem => {
            expr.args[0].as_constant().is_some() && expr.volatility() == Volatility::Immutable
        }
        _ => {
            expr.args.iter().all(|arg| arg.as_constant().is_some())
                && expr.own_volatility() == Volatility::Immutable
        }
    }
}

impl Optimizer<'_> {
    /// Folds each expression of a plan and of its subqueries. This walk meets every scan before
    /// anything is estimated, so it also notes where their columns come from.
    pub(super) fn fold_constants(&mut self, plan: &mut Plan) -> Result<()> {
        if let Node::Scan(scan) = &plan.node {
            let table = self.session.search_path().catalog.relation(scan.relation)?.clone();
            self.note_origins(&table, &scan.columns);
        }
        for input in &mut plan.inputs {
            self.fold_constants(input)?;
        }
        for expr in plan.node.exprs_mut() {
            self.fold(expr)?;
        }
        Ok(())
    }

    pub(super) fn fold(&mut self, expr: &mut Expr) -> Result<()> {
        check_stack_depth()?;
        match &mut expr.op {
            Op::Constant(_)
            | Op::Parameter(_)
            | Op::Column(_)
            | Op::TableRow { .. }
            | Op::Operand => return Ok(()),
            Op::And | Op::Or => return self.fold_junction(expr),
            Op::With => return self.fold_with(expr),
            Op::Case => return self.fold_case(expr),
            Op::Coalesce => return self.fold_coalesce(expr),
            // A stored call may be older than the routine's last replacement.
            Op::Call(callee @ Callee::Defined(_)) => {
                let catalog = self.session.search_path().catalog;
                *callee = Callee::of(catalog.routine(callee.object.unwrap_or_default())?);
            }
            Op::Subquery(subplan) => self.fold_constants(&mut subplan.subquery_mut().plan)?,
            _ => {}
        }

        for arg in &mut expr.args {
            self.fold(arg)?;
        }
        if is_strict_call_on_null(expr) {
            *expr = Expr::null(expr.ty);
        } else if is_foldable(expr) {
            *expr = Expr::constant(self.session.evaluate(expr)?, expr.ty).with_typmod(expr.typmod);
        } else if let Some(comparison) = as_date_comparison(expr) {
            *expr = comparison;
        }
        Ok(())
    }

    /// `CASE operand WHEN ...`. A constant operand is copied into the tests, so that they fold too.
    fn fold_with(&mut self, expr: &mut Expr) -> Result<()> {
        self.fold(&mut expr.args[0])?;
        if let [operand, case] = &mut expr.args[..]
            && operand.as_constant().is_some()
        {
            for branch in case.args.chunks_exact_mut(2) {
                branch[0].args[0].rewrite(&mut |part| {
                    if part.op == Op::Operand && part.ty == operand.ty {
                        *part = operand.clone();
                    }
                });
            }
            *expr = case.take();
            return self.fold(expr);
        }
        self.fold(&mut expr.args[1])
    }

    fn fold_junction(&mut self, expr: &mut Expr) -> Result<()> {
        // One true settles an OR, and one false an AND.
        let deciding = expr.op == Op::Or;
        let mut operands = Vec::new();
        for mut operand in std::mem::take(&mut expr.args) {
            self.fold(&mut operand)?;
            match operand.as_constant() {
                Some(&Value::Bool(value)) if value == deciding => {
                    *expr = operand;
                    return Ok(());
                }
                Some(Value::Bool(_)) => {}
                _ if operand.op == expr.op => operands.append(&mut operand.args),
                _ => operands.push(operand),
            }
        }
        *expr = if operands.is_empty() {
            Expr::constant(!deciding, Type::BOOL)
        } else {
            Expr::junction(expr.op.clone(), operands)
        };
        Ok(())
    }

    fn fold_case(&mut self, expr: &mut Expr) -> Result<()> {
        let mut parts = std::mem::take(&mut expr.args).into_iter();
        while let Some(mut first) = parts.next() {
            self.fold(&mut first)?;
            let Some(mut result) = parts.next() else {
                expr.args.push(first);
                break;
            };
            match first.as_constant().map(Value::is_true) {
                Some(false) => {}
                // Its result becomes the ELSE.
                Some(true) => parts = vec![result].into_iter(),
                None => {
                    self.fold(&mut result)?;
                    expr.args.extend([first, result]);
                }
            }
        }
        if let [only] = &mut expr.args[..] {
            let only = only.take();
            reduce_to(expr, only);
        }
        Ok(())
    }

    fn fold_coalesce(&mut self, expr: &mut Expr) -> Result<()> {
        for mut operand in std::mem::take(&mut expr.args) {
            self.fold(&mut operand)?;
            let is_null = operand.as_constant().map(Value::is_null);
            if is_null != Some(true) {
                expr.args.push(operand);
            }
            if is_null == Some(false) {
                break;
            }
        }
        if expr.args.len() <= 1 {
            let only = expr.args.pop().unwrap_or(Expr::null(expr.ty));
            reduce_to(expr, only);
        }
        Ok(())
    }
}
