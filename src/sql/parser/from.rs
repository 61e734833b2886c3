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
    pub(super) fn source(&mut self) -> Result<FromItem> {
        self.nested(|parser| {
            let mut left = parser.single_source()?;
            loop {
                let (kind, right, condition) = if parser.eat_phrase("cross join") {
                    (JoinKind::Inner, parser.single_source()?, JoinCondition::Cross)
                } else if parser.eat("natural") {
                    (parser.one_of(&JOIN_KINDS)?, parser.single_source()?, JoinCondition::Natural)
                } else if let Some(kind) = parser.eat_one_of(&JOIN_KINDS) {
                    (kind, parser.source()?, parser.join_condition()?)
                } else {
                    return Ok(left);
                };
                left = FromItem::Join(Box::new(Join { kind, left, right, condition, alias: None }));
                parser.grow()?;
            }
        })
    }

    fn join_condition(&mut self) -> Result<JoinCondition> {
        if self.eat("using") {
            return Ok(JoinCondition::Using {
                columns: self.tuple(Self::name)?,
                alias: self.after("as", Self::name)?,
            });
        }
        self.expect("on")?;
        self.expr().map(JoinCondition::On)
    }

    fn single_source(&mut self) -> Result<FromItem> {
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
            let FromItem::Join(mut join) = self.source()? else { return Err(self.unexpected()) };
            self.expect(")")?;
            join.alias = self.alias()?.or(join.alias);
            return Ok(FromItem::Join(join));
        }
        if lateral || self.at_table_function() {
            return self.table_functions();
        }
        let table = FromItem::Table { name: self.relation()?, alias: self.alias()? };
        self.refuse("tablesample", "TABLESAMPLE").map(|()| table)
    }

    fn at_table_function(&self) -> bool {
        let name_length = (1..).step_by(2).find(|&count| self.word_at(count) != ".").unwrap_or(1);
        let word = self.word();
        word != "only" && self.word_at(name_length) == "("
            || word == "rows" && self.word_at(1) == "from"
            || reservation(word) != Reservation::Free
                && (word.starts_with("current_")
                    || word.starts_with("local")
                    || word.ends_with("user"))
    }

    fn table_functions(&mut self) -> Result<FromItem> {
        let mut functions = if self.eat_phrase("rows from") {
            self.tuple(|parser| {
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
        self.tuple(|parser| Ok((parser.located_name()?, parser.type_name()?)))
    }

    fn alias(&mut self) -> Result<Option<Alias>> {
        if !self.eat("as") && !self.at_name() {
            return Ok(None);
        }
        Ok(Some(Alias { name: self.name()?, columns: self.optional_tuple(Self::name)? }))
    }
}
