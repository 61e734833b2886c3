//! SELECT, VALUES, set operations and WITH.

use super::Parser;
use super::expr::{Precedence, node};
use crate::error::{Result, bail, error};
use crate::sql::ast::*;
use crate::sql::keywords::{Reservation, needs_as, reservation};
use crate::sql::lexer::Kind;

/// Gives a query a clause, which it may already have from inside its parentheses.
fn set_once<T>(slot: &mut Option<T>, value: Option<T>, clause: &str) -> Result<()> {
    if value.is_some() {
        if slot.is_some() {
            bail!(SYNTAX_ERROR, "multiple {clause} clauses not allowed");
        }
        *slot = value;
    }
    Ok(())
}

/// Makes `SELECT * FROM name`.
pub(super) fn select_all_from(name: QualifiedName, offset: u32) -> Query {
    let items = vec![SelectItem { expr: node(ExprKind::Star(Vec::new()), offset), alias: None }];
    let from = vec![FromItem::Table { name, alias: None }];
    QueryBody::Select(Box::new(Select { items, from, ..Select::default() })).into()
}

impl Parser<'_> {
    /// Whether `(` opens a query, as in `((SELECT 1) UNION ...)`, and not as in `((SELECT 1) + 1)`.
    pub(super) fn at_parenthesized_query(&self) -> bool {
        // Deeper nesting is still parsed, as brackets around a subquery. The bound keeps parsing
        // linear.
        const MAX_BRACKETS: usize = 64;
        const CONTINUATIONS: [&str; 9] =
            [")", "union", "intersect", "except", "order", "limit", "offset", "fetch", "for"];
        let mut open = (0..MAX_BRACKETS).take_while(|&count| self.word_at(count) == "(").count();
        let starts_query = matches!(self.word_at(open), "select" | "with" | "table")
            || self.word_at(open) == "values" && self.word_at(open + 1) == "(";
        if open == 0 || !starts_query {
            return false;
        }

        // Where each inner one of the opening brackets closes, a query must go on.
        let mut depth = open;
        let mut count = open;
        while open > 1 && self.ahead(count).kind != Kind::End {
            match self.word_at(count) {
                "(" => depth += 1,
                ")" => depth -= 1,
                _ => {}
            }
            count += 1;
            if depth < open {
                open = depth;
                if !CONTINUATIONS.contains(&self.word_at(count)) {
                    return false;
                }
            }
        }
        true
    }

    pub(super) fn query(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let with = parser.with()?;
            parser.query_after(with)
        })
    }

    /// A query whose WITH clause, if it has one, has been taken.
    pub(super) fn query_after(&mut self, with: Option<With>) -> Result<Query> {
        let mut query = self.set_operations(false)?;
        set_once(&mut query.with, with, "WITH")?;
        let order_by = self.order_by()?;
        if !order_by.is_empty() {
            if !query.order_by.is_empty() {
                bail!(SYNTAX_ERROR, "multiple ORDER BY clauses not allowed");
            }
            query.order_by = order_by;
        }
        loop {
            match self.word() {
                "limit" => set_once(&mut query.limit, Some(self.limit()?), "LIMIT")?,
                "offset" => {
                    self.advance();
                    set_once(&mut query.offset, Some(Box::new(self.expr()?)), "OFFSET")?;
                    self.eat_any(&["row", "rows"]);
                }
                "fetch" => self.fetch_first(&mut query)?,
                "for" => query.locking.extend(self.locking()?),
                _ => break,
            }
        }
        if query.with_ties && query.locking.iter().any(|clause| clause.wait == LockWait::SkipLocked)
        {
            bail!(SYNTAX_ERROR, "SKIP LOCKED and WITH TIES options cannot be used together");
        }
        Ok(query)
    }

    fn limit(&mut self) -> Result<Box<Expr>> {
        let offset = self.offset();
        self.advance();
        Ok(Box::new(if self.eat("all") {
            node(ExprKind::Literal(Literal::Null), offset)
        } else {
            self.expr()?
        }))
    }

    fn fetch_first(&mut self, query: &mut Query) -> Result<()> {
        self.expect_any(&["fetch first", "fetch next"])?;
        let count = match self.word() {
            "row" | "rows" => node(ExprKind::Literal(Literal::Integer(1)), self.offset()),
            _ => self.expr_above(Precedence::Sign)?,
        };
        self.expect_any(&["row", "rows"])?;
        query.with_ties = self.one_of(&[("only", false), ("with ties", true)])?;
        if query.with_ties && query.order_by.is_empty() {
            bail!(SYNTAX_ERROR, "WITH TIES cannot be specified without ORDER BY clause");
        }
        set_once(&mut query.limit, Some(Box::new(count)), "LIMIT")
    }

    /// `None` for FOR READ ONLY, which locks nothing.
    fn locking(&mut self) -> Result<Option<LockingClause>> {
        self.advance();
        if self.eat_phrase("read only") {
            return Ok(None);
        }
        let strength = self.one_of(&[
            ("update", LockStrength::Update),
            ("no key update", LockStrength::NoKeyUpdate),
            ("share", LockStrength::Share),
            ("key share", LockStrength::KeyShare),
        ])?;
        let tables = self.list_after("of", Self::qualified_name)?;
        let wait =
            self.eat_one_of(&[("nowait", LockWait::NoWait), ("skip locked", LockWait::SkipLocked)]);
        Ok(Some(LockingClause { strength, tables, wait: wait.unwrap_or(LockWait::Block) }))
    }

    /// A chain of UNION and EXCEPT, or of INTERSECT, which binds tighter.
    fn set_operations(&mut self, tight: bool) -> Result<Query> {
        let operand = |parser: &mut Self| {
            if tight { parser.simple_query() } else { parser.set_operations(true) }
        };
        let operators: &[_] = if tight {
            &[("intersect", SetOperator::Intersect)]
        } else {
            &[("union", SetOperator::Union), ("except", SetOperator::Except)]
        };
        let mut left = operand(self)?;
        while let Some(operator) = self.eat_one_of(operators) {
            let all = self.eat_one_of(&[("all", true), ("distinct", false)]).unwrap_or(false);
            left = QueryBody::SetOperation {
                operator,
                all,
                left: Box::new(left),
                right: Box::new(operand(self)?),
            }
            .into();
            self.count_level()?;
        }
        Ok(left)
    }

    /// An operand of a set operation.
    fn simple_query(&mut self) -> Result<Query> {
        let offset = self.offset();
        if self.is("(") {
            return self.parenthesized(Self::query);
        }
        if self.eat("values") {
            return Ok(QueryBody::Values(self.list(|parser| parser.paren_list(Self::expr))?).into());
        }
        if self.eat("table") {
            return Ok(select_all_from(self.relation()?, offset));
        }
        Ok(QueryBody::Select(Box::new(self.select()?)).into())
    }

    fn select(&mut self) -> Result<Select> {
        let keyword_at = self.at;
        self.expect("select")?;
        let distinct = match self.eat_one_of(&[("distinct", true), ("all", false)]) {
            Some(true) if self.eat("on") => Distinct::On(self.paren_list(Self::expr)?),
            Some(true) => Distinct::All,
            _ => Distinct::No,
        };
        // The list of items may be empty, as in `SELECT FROM t`.
        let ends_list = needs_as(self.word())
            && self.word() != "array"
            && reservation(self.word()) == Reservation::Reserved;
        let is_empty = matches!(distinct, Distinct::No)
            && (ends_list || self.is(")") || self.at_statement_end());
        let items = if is_empty { Vec::new() } else { self.list(Self::select_item)? };
        if self.is("into") {
            self.select_into_clause(keyword_at)?;
        }
        let from = self.list_after("from", Self::table_reference)?;
        let filter = self.after("where", Self::expr)?;
        let mut group_by = Vec::new();
        let mut group_distinct = false;
        if self.eat_phrase("group by") {
            group_distinct =
                self.eat_one_of(&[("distinct", true), ("all", false)]).unwrap_or(false);
            group_by = self.list(Self::group_item)?;
        }
        let having = self.after("having", Self::expr)?;
        let windows = self.list_after("window", |parser| {
            let name = parser.name()?;
            parser.expect("as")?;
            Ok((name, parser.window()?))
        })?;
        Ok(Select { distinct, items, from, filter, group_by, group_distinct, having, windows })
    }

    /// INTO belongs only to the first SELECT outside all brackets of a query statement.
    fn select_into_clause(&mut self, select_at: usize) -> Result<()> {
        let is_symbol =
            |token: &super::Token, text| token.kind == Kind::Symbol && token.text == text;
        let mut depth = 0;
        let mut is_first = true;
        for token in
            self.tokens[..select_at].iter().rev().take_while(|token| !is_symbol(token, ";"))
        {
            depth += i32::from(is_symbol(token, "(")) - i32::from(is_symbol(token, ")"));
            is_first &=
                depth <= 0 && !(depth == 0 && token.kind == Kind::Word && token.text == "select");
        }
        if !is_first {
            return Err(
                error!(SYNTAX_ERROR, "SELECT ... INTO is not allowed here").at(self.offset())
            );
        }
        self.advance();
        let persistence = self.persistence();
        self.eat("table");
        self.select_into = Some(IntoTable { name: self.qualified_name()?, persistence });
        Ok(())
    }

    pub(super) fn select_item(&mut self) -> Result<SelectItem> {
        let offset = self.offset();
        if self.eat("*") {
            return Ok(SelectItem { expr: node(ExprKind::Star(Vec::new()), offset), alias: None });
        }
        let expr = self.expr()?;
        let has_alias = self.eat("as")
            || self.peek().kind == Kind::QuotedName
            || self.peek().kind == Kind::Word && !needs_as(self.word());
        Ok(SelectItem { expr, alias: if has_alias { Some(self.label()?) } else { None } })
    }

    fn group_item(&mut self) -> Result<GroupItem> {
        if self.eat_phrase("( )") {
            return Ok(GroupItem::Empty);
        }
        if self.eat_phrase("grouping sets") {
            return self.nested(|parser| parser.paren_list(Self::group_item)).map(GroupItem::Sets);
        }
        if self.word_at(1) != "(" || !matches!(self.word(), "rollup" | "cube") {
            return self.expr().map(GroupItem::Expr);
        }
        let item = if self.advance() == "rollup" { GroupItem::Rollup } else { GroupItem::Cube };
        self.paren_list(Self::expr).map(item)
    }

    pub(super) fn order_by(&mut self) -> Result<Vec<OrderItem>> {
        self.list_after("order by", |parser| {
            let expr = parser.expr()?;
            let direction = match parser.after("using", Self::operator)? {
                Some(operator) => Direction::Using(operator),
                None if parser.descending() == Some(true) => Direction::Descending,
                None => Direction::Ascending,
            };
            Ok(OrderItem { expr, direction, nulls_first: parser.nulls_first() })
        })
    }

    pub(super) fn descending(&mut self) -> Option<bool> {
        self.eat_one_of(&[("asc", false), ("desc", true)])
    }

    pub(super) fn nulls_first(&mut self) -> Option<bool> {
        self.eat_one_of(&[("nulls first", true), ("nulls last", false)])
    }

    pub(super) fn with(&mut self) -> Result<Option<With>> {
        self.after("with", |parser| {
            Ok(With { recursive: parser.eat("recursive"), ctes: parser.list(Self::cte)? })
        })
    }

    fn cte(&mut self) -> Result<Cte> {
        let Located { name, offset } = self.located_name()?;
        let columns = self.optional_paren_list(Self::name)?;
        self.expect("as")?;
        let materialized = self.eat_one_of(&[("materialized", true), ("not materialized", false)]);
        let body = self.parenthesized(Self::dml)?;
        let search = self.after("search", Self::search_clause)?;
        let cycle = self.after("cycle", |parser| parser.cycle_clause(offset))?;
        Ok(Cte { name, columns, materialized, body, search, cycle, offset })
    }

    fn search_clause(&mut self) -> Result<Search> {
        let orders = [("breadth first by", true), ("depth first by", false)];
        Ok(Search {
            is_breadth_first: self.one_of(&orders)?,
            columns: self.list(Self::name)?,
            sequence: self.required("set", Self::name)?,
        })
    }

    fn cycle_clause(&mut self, offset: u32) -> Result<Cycle> {
        let columns = self.list(Self::name)?;
        let mark = self.required("set", Self::name)?;
        let values = match self.after("to", Self::expr)? {
            Some(value) => [value, self.required("default", Self::expr)?],
            None => {
                [true, false].map(|value| node(ExprKind::Literal(Literal::Boolean(value)), offset))
            }
        };
        Ok(Cycle { columns, mark, values, path: self.required("using", Self::name)? })
    }
}
