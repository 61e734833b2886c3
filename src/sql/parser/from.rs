//! The FROM clause.

use super::Parser;
use crate::error::{Result, error};
use crate::sql::ast::*;
use crate::sql::keywords::{Reservation, reservation};

const JOIN_KINDS: [(&str, JoinKind); 8] = [
    ("join", JoinKind::Inner),
    ("inner join", JoinKind::Inner),
    ("left join", JoinKind::Left),
    ("left outer join", JoinKind::Left),
    ("right join", JoinKind::Right),
    ("right outer join", JoinKind::Right),
    ("full join", JoinKind::Full),
    ("full outer join", JoinKind::Full),
];

impl Parser<'_> {
    /// One item of a FROM clause, with its joins.
    pub(super) fn table_reference(&mut self) -> Result<FromItem> {
        self.nested(|parser| {
            let mut left = parser.table_primary()?;
            loop {
                let (kind, right, condition) = if parser.eat_phrase("cross join") {
                    (JoinKind::Inner, parser.table_primary()?, JoinCondition::Cross)
                } else if parser.eat("natural") {
                    (parser.one_of(&JOIN_KINDS)?, parser.table_primary()?, JoinCondition::Natural)
                } else if let Some(kind) = parser.eat_one_of(&JOIN_KINDS) {
                    (kind, parser.table_reference()?, parser.join_condition()?)
                } else {
                    return Ok(left);
                };
                left = FromItem::Join(Box::new(Join { kind, left, right, condition, alias: None }));
                parser.count_level()?;
            }
        })
    }

    fn join_condition(&mut self) -> Result<JoinCondition> {
        if self.eat("using") {
            return Ok(JoinCondition::Using {
                columns: self.paren_list(Self::name)?,
                alias: self.after("as", Self::name)?,
            });
        }
        self.expect("on")?;
        self.expr().map(JoinCondition::On)
    }

    /// An item with no join outside parentheses.
    fn table_primary(&mut self) -> Result<FromItem> {
        let lateral = self.eat("lateral");
        let offset = self.offset();
        if self.at_parenthesized_query() {
            let query = Box::new(self.parenthesized(Self::query)?);
            let what =
                if matches!(query.body, QueryBody::Values(_)) { "VALUES" } else { "subquery" };
            let alias = self.alias()?.ok_or_else(|| {
                error!(SYNTAX_ERROR, "{what} in FROM must have an alias").at(offset)
            })?;
            return Ok(FromItem::Subquery { lateral, query, alias });
        }
        if !lateral && self.eat("(") {
            let FromItem::Join(mut join) = self.table_reference()? else {
                return Err(self.unexpected());
            };
            self.expect(")")?;
            join.alias = self.alias()?.or(join.alias);
            return Ok(FromItem::Join(join));
        }
        if lateral || self.at_table_function() {
            return self.table_functions();
        }
        let table = FromItem::Table { name: self.relation()?, alias: self.alias()? };
        self.refuse("tablesample", "TABLESAMPLE")?;
        Ok(table)
    }

    /// Whether a call comes next, or a keyword such as CURRENT_DATE that is one without
    /// parentheses.
    fn at_table_function(&self) -> bool {
        let word = self.word();
        let name_length = (1..).step_by(2).find(|&count| self.word_at(count) != ".").unwrap_or(1);
        let is_call = word != "only" && self.word_at(name_length) == "(";
        let is_rows_from = word == "rows" && self.word_at(1) == "from";
        let is_value_function =
            (word.starts_with("current_") || word.starts_with("local") || word.ends_with("user"))
                && reservation(word) != Reservation::Free;
        is_call || is_rows_from || is_value_function
    }

    fn table_functions(&mut self) -> Result<FromItem> {
        let mut functions = if self.eat_phrase("rows from") {
            self.paren_list(|parser| {
                let call = parser.primary()?;
                Ok(TableFunction {
                    call,
                    column_definitions: parser.after("as", Self::column_types)?.unwrap_or_default(),
                })
            })?
        } else {
            vec![TableFunction { call: self.primary()?, column_definitions: Vec::new() }]
        };
        let with_ordinality = self.eat_phrase("with ordinality");

        // `AS t (a, b)` is an alias, but `AS t (a int)` and `AS (a int)` define the columns.
        let start = self.at;
        let name = if self.eat("as") && self.is("(") || !self.at_name() {
            None
        } else {
            Some(self.advance())
        };
        if self.at == start || !self.is("(") || matches!(self.word_at(2), "," | ")") {
            self.at = start;
            return Ok(FromItem::Functions { functions, with_ordinality, alias: self.alias()? });
        }
        match &mut functions[..] {
            [only] if only.column_definitions.is_empty() && !with_ordinality => {
                only.column_definitions = self.column_types()?
            }
            _ => {
                return Err(error!(
                    SYNTAX_ERROR,
                    "put the column definition list inside ROWS FROM()"
                )
                .at(self.offset()));
            }
        }
        Ok(FromItem::Functions {
            functions,
            with_ordinality,
            alias: name.map(|name| Alias { name, columns: Vec::new() }),
        })
    }

    fn column_types(&mut self) -> Result<Vec<(Located, TypeName)>> {
        self.paren_list(|parser| Ok((parser.located_name()?, parser.type_name()?)))
    }

    fn alias(&mut self) -> Result<Option<Alias>> {
        if !self.eat("as") && !self.at_name() {
            return Ok(None);
        }
        Ok(Some(Alias { name: self.name()?, columns: self.optional_paren_list(Self::name)? }))
    }
}
