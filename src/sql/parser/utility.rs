//! Cursors, prepared statements, COPY, EXPLAIN, LOCK, notifications and maintenance.

use super::Parser;
use crate::error::{Result, bail};
use crate::sql::ast::*;
use crate::sql::lexer::Kind;

const LOCK_MODES: [(&str, TableLockMode); 8] = [
    ("access share", TableLockMode::AccessShare),
    ("access exclusive", TableLockMode::AccessExclusive),
    ("row share", TableLockMode::RowShare),
    ("row exclusive", TableLockMode::RowExclusive),
    ("share update exclusive", TableLockMode::ShareUpdateExclusive),
    ("share row exclusive", TableLockMode::ShareRowExclusive),
    ("share", TableLockMode::Share),
    ("exclusive", TableLockMode::Exclusive),
];

impl Parser<'_> {
    /// The statement that begins with `keyword`, which has been taken.
    pub(super) fn utility(&mut self, keyword: &str) -> Result<Statement> {
        Ok(match keyword {
            "discard" => Statement::Discard(self.one_of(&[
                ("all", Discard::All),
                ("plans", Discard::Plans),
                ("sequences", Discard::Sequences),
                ("temp", Discard::Temp),
                ("temporary", Discard::Temp),
            ])?),
            "listen" => Statement::Listen(self.name()?),
            "unlisten" => Statement::Unlisten(self.name_unless("*")?),
            "notify" => Statement::Notify {
                channel: self.name()?,
                payload: self.after(",", Self::string)?.unwrap_or_default(),
            },
            "lock" => Statement::Lock(self.lock()?),
            "prepare" => {
                let name = self.name()?;
                let parameter_types = self.optional_paren_list(Self::type_name)?;
                self.expect("as")?;
                Statement::Prepare { name, parameter_types, statement: self.dml()? }
            }
            "execute" => Statement::Execute(self.execute()?),
            "deallocate" => {
                self.eat("prepare");
                Statement::Deallocate(self.name_unless("all")?)
            }
            "declare" => Statement::Declare(self.declare()?),
            "fetch" | "move" => Statement::Fetch(self.fetch(keyword == "move")?),
            "close" => Statement::Close(self.name_unless("all")?),
            "explain" => self.explain()?,
            "copy" => Statement::Copy(Box::new(self.copy()?)),
            "checkpoint" => Statement::Maintenance(Maintenance::Checkpoint),
            "vacuum" => Statement::Maintenance(self.vacuum()?),
            "analyze" | "analyse" => Statement::Maintenance(Maintenance::Analyze {
                options: self.options_or_flags(&["verbose"])?,
                tables: self.maintained_tables()?,
            }),
            "reindex" => Statement::Maintenance(self.reindex()?),
            _ => {
                self.at -= 1;
                return Err(self.unexpected());
            }
        })
    }

    fn lock(&mut self) -> Result<Lock> {
        self.eat("table");
        let tables = self.list(Self::relation)?;
        let mut mode = TableLockMode::AccessExclusive;
        if self.eat("in") {
            mode = self.one_of(&LOCK_MODES)?;
            self.expect("mode")?;
        }
        Ok(Lock { tables, mode, nowait: self.eat("nowait") })
    }

    fn explain(&mut self) -> Result<Statement> {
        let options = self.options_or_flags(&["analyze", "analyse", "verbose"])?;
        let explainable = [
            "select", "insert", "update", "delete", "merge", "with", "values", "table", "(",
            "execute", "declare", "create",
        ];
        if !explainable.contains(&self.word()) {
            return Err(self.unexpected());
        }
        Ok(Statement::Explain { options, statement: Box::new(self.statement()?) })
    }

    fn vacuum(&mut self) -> Result<Maintenance> {
        let options =
            self.options_or_flags(&["full", "freeze", "verbose", "analyze", "analyse"])?;
        Ok(Maintenance::Vacuum { options, tables: self.maintained_tables()? })
    }

    /// A name, or `None` for the word that stands for all of them.
    fn name_unless(&mut self, wildcard: &str) -> Result<Option<Ident>> {
        if self.eat(wildcard) { Ok(None) } else { self.name().map(Some) }
    }

    pub(super) fn execute(&mut self) -> Result<Execute> {
        Ok(Execute { name: self.name()?, arguments: self.optional_paren_list(Self::expr)? })
    }

    /// Options in parentheses, or in the old spelling any of `flags` as bare words.
    fn options_or_flags(&mut self, flags: &[&str]) -> Result<Vec<NamedOption>> {
        if self.is("(") && !self.at_parenthesized_query() {
            return self.paren_list(Self::named_option);
        }
        let mut options = Vec::new();
        while flags.contains(&self.word()) {
            let offset = self.offset();
            options.push(NamedOption {
                name: self.advance().replace("analyse", "analyze").into(),
                value: OptionValue::Absent,
                offset,
            });
        }
        Ok(options)
    }

    fn maintained_tables(&mut self) -> Result<Vec<(QualifiedName, Vec<Ident>)>> {
        if self.at_statement_end() {
            return Ok(Vec::new());
        }
        self.list(|parser| Ok((parser.qualified_name()?, parser.optional_paren_list(Self::name)?)))
    }

    fn reindex(&mut self) -> Result<Maintenance> {
        self.refuse("(", "REINDEX with options")?;
        for kind in ["schema", "database", "system"] {
            self.refuse(kind, "REINDEX of a schema or a database")?;
        }
        let is_index = self.one_of(&[("index", true), ("table", false)])?;
        let concurrently = self.eat("concurrently");
        let name = self.qualified_name()?;
        let target = if is_index { ReindexTarget::Index(name) } else { ReindexTarget::Table(name) };
        Ok(Maintenance::Reindex { target, concurrently })
    }

    fn declare(&mut self) -> Result<DeclareCursor> {
        let name = self.name()?;
        let mut binary = false;
        let mut scroll = None;
        while !self.eat("cursor") {
            if let Some(wanted) = self.eat_one_of(&[("scroll", true), ("no scroll", false)]) {
                if scroll.replace(wanted) == Some(!wanted) {
                    bail!(INVALID_CURSOR_DEFINITION, "cannot specify both SCROLL and NO SCROLL");
                }
            } else {
                binary |= self.expect_any(&["binary", "insensitive", "asensitive"])? == "binary";
            }
        }
        let hold =
            self.eat_one_of(&[("with hold", true), ("without hold", false)]).unwrap_or(false);
        self.expect("for")?;
        Ok(DeclareCursor { name, binary, scroll, hold, query: Dml::Query(Box::new(self.query()?)) })
    }

    fn fetch(&mut self, is_move: bool) -> Result<Fetch> {
        let direction = self.fetch_direction()?;
        self.eat_any(&["from", "in"]);
        Ok(Fetch { cursor: self.name()?, direction, is_move })
    }

    fn fetch_direction(&mut self) -> Result<FetchDirection> {
        use FetchDirection::*;
        // A last word is the cursor, even if that is named `next`.
        if self.ahead(1).kind == Kind::End || self.word_at(1) == ";" {
            return Ok(Forward(1));
        }
        if let Some(direction) = self.eat_one_of(&[
            ("next", Forward(1)),
            ("prior", Backward(1)),
            ("first", Absolute(1)),
            ("last", Absolute(-1)),
        ]) {
            return Ok(direction);
        }
        let kinds = [
            ("absolute", Absolute as fn(i64) -> FetchDirection),
            ("relative", Relative),
            ("backward", Backward),
            ("forward", Forward),
        ];
        let direction = self.eat_one_of(&kinds).unwrap_or(Forward);
        let count = if self.eat("all") {
            i64::MAX
        } else if self.at_number() {
            self.integer::<i32>()?.into()
        } else {
            1
        };
        Ok(direction(count))
    }

    fn copy(&mut self) -> Result<Copy> {
        let mut options = Vec::new();
        if self.is("binary") {
            options.push(self.old_copy_option()?);
        }
        let subject = if self.is("(") {
            CopySubject::Query(self.parenthesized(Self::dml)?)
        } else {
            CopySubject::Table {
                name: self.qualified_name()?,
                columns: self.optional_paren_list(Self::name)?,
            }
        };
        let is_from = matches!(subject, CopySubject::Table { .. }) && self.eat("from");
        if !is_from {
            self.expect("to")?;
        }
        let endpoint = match self.eat_any(&["stdin", "stdout", "program"]) {
            Some("program") => CopyEndpoint::Program(self.string()?),
            Some(_) => CopyEndpoint::Client,
            None => CopyEndpoint::File(self.string()?),
        };
        self.eat_any(&["with", "using"]);
        options.extend(self.optional_paren_list(Self::named_option)?);
        while !self.at_statement_end() && !self.is("where") {
            options.push(self.old_copy_option()?);
            self.eat("with");
        }
        let filter = if is_from { self.after("where", Self::expr)? } else { None };
        Ok(Copy { subject, is_from, endpoint, options, filter })
    }

    /// An option in the spelling without parentheses, as the option that it stands for.
    fn old_copy_option(&mut self) -> Result<NamedOption> {
        let offset = self.offset();
        let column_options = [
            ("force quote", "force_quote"),
            ("force not null", "force_not_null"),
            ("force null", "force_null"),
        ];
        if let Some(name) = self.eat_one_of(&column_options) {
            let value = if self.eat("*") {
                OptionValue::Star
            } else {
                OptionValue::List(self.list(Self::name)?)
            };
            return Ok(NamedOption { name: name.into(), value, offset });
        }
        let (name, value) = match self.word() {
            "binary" | "csv" => ("format".into(), OptionValue::Text(self.advance().into())),
            "header" | "freeze" => (self.advance(), OptionValue::Absent),
            "delimiter" | "delimiters" | "null" | "quote" | "escape" | "encoding" => {
                let name = self.advance().trim_end_matches('s').into();
                self.eat("as");
                (name, OptionValue::Text(self.string()?))
            }
            _ => return Err(self.unexpected()),
        };
        Ok(NamedOption { name, value, offset })
    }
}
