//! Constant folding. Branches that cannot be reached are dropped unevaluated, so `CASE WHEN false
//! THEN 1/0 END` is fine.

use super::Optimizer;
use crate::catalog::{Callee, Expr, Op, Volatility};
use crate::error::Result;
use crate::functions;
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

/// A date that is compared with a midnight needs no cast, and can then use an index.
fn compare_as_dates(expr: &mut Expr) {
    let Some((_, cast, limit)) = expr
        .as_comparison()
        .filter(|(_, cast, limit)| cast.ty == Type::TIMESTAMP && limit.ty == Type::TIMESTAMP)
    else {
        return;
    };
    let from_date =
        functions::cast(Type::DATE, Type::TIMESTAMP).map(|(function, _)| Callee::Builtin(function));
    let is_cast = cast.callee() == from_date.as_ref();
    let (true, Some(&Value::Int(micros)), Some(operator)) =
        (is_cast, limit.as_constant(), expr.callee())
    else {
        return;
    };
    if let Some(function) = functions::named(&operator.name)
        .iter()
        .find(|own| own.parameters == [Type::DATE; 2] && micros % DAY == 0)
    {
        *expr = Expr::boolean(
            Op::Call(Callee::Builtin(function)),
            vec![cast.args[0].clone(), Expr::constant(micros / DAY, Type::DATE)],
        );
    }
}

impl Optimizer<'_> {
    pub(super) fn fold(&mut self, expr: &mut Expr) -> Result<()> {
        check_stack_depth()?;
        match &mut expr.op {
            Op::Constant(_)
            | Op::Parameter(_)
            | Op::Column(_)
            | Op::TableRow { .. }
            | Op::Operand => return Ok(()),
            Op::And | Op::Or => return self.fold_junction(expr),
            Op::With => {
                self.fold(&mut expr.args[0])?;
                if let [operand, case] = &mut expr.args[..]
                    && operand.as_constant().is_some()
                {
                    let tests = case.args.chunks_exact_mut(2).map(|branch| &mut branch[0].args[0]);
                    tests.for_each(|side| {
                        side.rewrite(&mut |part| {
                            if part.op == Op::Operand && part.ty == operand.ty {
                                *part = operand.clone()
                            }
                        })
                    });
                    *expr = case.take();
                    return self.fold(expr);
                }
                return self.fold(&mut expr.args[1]);
            }
            // A stored call may be older than the routine's last replacement.
            Op::Call(callee @ Callee::Defined(_)) => {
                *callee = Callee::of(
                    self.session
                        .search_path()
                        .catalog
                        .routine(callee.object.unwrap_or_default())?,
                )
            }
            Op::Case => return self.fold_case(expr),
            Op::Coalesce => return self.fold_coalesce(expr),
            Op::Subquery(subplan) => self.prepare(&mut subplan.subquery_mut().plan)?,
            _ => {}
        }
        expr.args.iter_mut().try_for_each(|arg| self.fold(arg))?;
        let is_foldable = match &expr.op {
            Op::Subquery(_) => false,
            Op::Call(callee) if callee.returns_set() => false,
            Op::Call(callee)
                if callee.is_strict
                    && expr
                        .args
                        .iter()
                        .any(|arg| arg.as_constant().is_some_and(Value::is_null)) =>
            {
                *expr = Expr::null(expr.ty);
                return Ok(());
            }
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
        };
        if !is_foldable {
            compare_as_dates(expr);
        }
        if is_foldable {
            *expr = Expr {
                typmod: expr.typmod,
                ..Expr::constant(self.session.evaluate(expr)?, expr.ty)
            };
        }
        Ok(())
    }

    fn fold_junction(&mut self, expr: &mut Expr) -> Result<()> {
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
            expr.args.extend((is_null != Some(true)).then_some(operand));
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
