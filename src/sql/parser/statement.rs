//! Tells statements apart, and parses those about transactions and settings.

use super::Parser;
use crate::error::{Error, Result, SqlState, bail};
use crate::sql::ast::*;
use crate::sql::lexer::Kind;

/// The settings that the standard names with keywords.
const SETTING_ALIASES: [(&str, &str); 3] = [
    ("time zone", "timezone"),
    ("transaction isolation level", "transaction_isolation"),
    ("session authorization", "session_authorization"),
];

impl Parser<'_> {
    /// A statement up to its semicolon. One that uses what Hyrax lacks fails when it is run, not
    /// here, so that the statements before it in the text take effect as they would in PostgreSQL.
    pub(super) fn top_statement(&mut self) -> Result<Statement> {
        match self.statement() {
            Ok(_) if self.select_into.is_some() => {
                bail!(SYNTAX_ERROR, "SELECT ... INTO is not allowed here")
            }
            Ok(statement) if self.at_statement_end() => Ok(statement),
            Ok(_) => Err(self.unexpected()),
            Err(error) if error.code == SqlState::FEATURE_NOT_SUPPORTED => {
                self.skip_statement();
                self.select_into = None;
                Ok(Statement::Unsupported(
                    error.message.trim_end_matches(" is not supported").to_owned(),
                ))
            }
            Err(error) => Err(error),
        }
    }

    /// Moves to the end of a statement that could not be parsed whole.
    fn skip_statement(&mut self) {
        // The body of a function or a rule has semicolons of its own.
        let mut depth = 0;
        while self.peek().kind != Kind::End && !(self.is(";") && depth <= 0) {
            match self.word() {
                "(" | "case" => depth += 1,
                "begin" if self.word_at(1) == "atomic" => depth += 1,
                ")" | "end" => depth -= 1,
                _ => {}
            }
            self.advance();
        }
    }

    pub(super) fn statement(&mut self) -> Result<Statement> {
        match self.word() {
            "select" | "insert" | "update" | "delete" | "merge" | "with" | "values" | "table"
            | "(" => {
                return self.dml_statement();
            }
            "alter" if self.word_at(1) == "system" => return self.alter_system(),
            "create" | "alter" | "drop" | "truncate" | "comment" | "refresh" | "grant"
            | "revoke" | "reassign" => {
                return Ok(Statement::Ddl(Box::new(self.ddl()?)));
            }
            _ => {}
        }
        if self.peek().kind != Kind::Word {
            return Err(self.unexpected());
        }
        let keyword = self.advance();
        if let Some(statement) = self.transaction_statement(&keyword)? {
            return Ok(Statement::Transaction(statement));
        }
        match keyword.as_str() {
            "set" => self.set(),
            "reset" => self.setting_or_all().map(Statement::Reset),
            "show" => self.setting_or_all().map(Statement::Show),
            "do" => self.anonymous_block(),
            "call" => {
                let name = self.routine_name()?;
                match self.call(name)?.kind {
                    ExprKind::Function(call) => Ok(Statement::Dml(Dml::Call(call))),
                    _ => Err(self.unexpected()),
                }
            }
            "cluster" | "security" | "import" | "load" => {
                Err(Error::unsupported(keyword.to_uppercase()))
            }
            _ => self.utility(&keyword),
        }
    }

    /// A query or a write. SELECT INTO becomes the CREATE TABLE AS that it means.
    fn dml_statement(&mut self) -> Result<Statement> {
        let dml = self.dml()?;
        let Some(table) = self.select_into.take() else { return Ok(Statement::Dml(dml)) };
        if !matches!(dml, Dml::Query(_)) {
            bail!(SYNTAX_ERROR, "SELECT ... INTO is not allowed here");
        }
        let create = CreateTableAs {
            table,
            if_not_exists: false,
            columns: Vec::new(),
            storage_options: Vec::new(),
            on_commit: None,
            query: Box::new(Statement::Dml(dml)),
            with_data: true,
        };
        Ok(Statement::Ddl(Box::new(Ddl::CreateTableAs(create))))
    }

    /// `None` if `keyword`, which has been taken, begins a statement of another kind.
    fn transaction_statement(&mut self, keyword: &str) -> Result<Option<TransactionStatement>> {
        use TransactionStatement::*;
        if matches!(keyword, "begin" | "commit" | "end" | "rollback" | "abort") {
            self.eat_any(&["work", "transaction"]);
        }
        let chain = |parser: &mut Self| {
            parser.eat_one_of(&[("and chain", true), ("and no chain", false)]).unwrap_or(false)
        };
        Ok(Some(match keyword {
            "begin" => Begin { modes: self.transaction_modes()?, is_start: false },
            "start" => Begin {
                modes: self.required("transaction", Self::transaction_modes)?,
                is_start: true,
            },
            "commit" if self.eat("prepared") => CommitPrepared(self.string()?),
            "rollback" if self.eat("prepared") => RollbackPrepared(self.string()?),
            "rollback" if self.eat("to") => RollbackTo(self.savepoint_name()?),
            "commit" | "end" => Commit { chain: chain(self) },
            "rollback" | "abort" => Rollback { chain: chain(self) },
            "savepoint" => Savepoint(self.name()?),
            "release" => Release(self.savepoint_name()?),
            "prepare" if self.ahead(1).kind == Kind::String && self.eat("transaction") => {
                Prepare(self.string()?)
            }
            _ => return Ok(None),
        }))
    }

    fn savepoint_name(&mut self) -> Result<Ident> {
        if matches!(self.ahead(1).kind, Kind::Word | Kind::QuotedName) {
            self.eat("savepoint");
        }
        self.name()
    }

    fn transaction_modes(&mut self) -> Result<TransactionModes> {
        let mut modes = TransactionModes::default();
        while !self.at_statement_end() {
            if modes != TransactionModes::default() {
                self.eat(",");
            }
            if self.eat_phrase("isolation level") {
                let levels =
                    ["serializable", "repeatable read", "read committed", "read uncommitted"];
                modes.isolation = Some(self.expect_any(&levels)?);
            } else if self.eat("read") {
                modes.read_only = Some(self.one_of(&[("only", true), ("write", false)])?);
            } else {
                modes.deferrable =
                    Some(self.one_of(&[("deferrable", true), ("not deferrable", false)])?);
            }
        }
        Ok(modes)
    }

    fn setting_name(&mut self) -> Result<String> {
        let first = self.name()?;
        Ok(self.dotted(first)?.join("."))
    }

    /// The name of a setting, or `None` for ALL.
    pub(super) fn setting_or_all(&mut self) -> Result<Option<String>> {
        if let Some(name) = self.eat_one_of(&SETTING_ALIASES) {
            return Ok(Some(name.to_owned()));
        }
        if self.eat("all") { Ok(None) } else { self.setting_name().map(Some) }
    }

    fn setting_value(&mut self) -> Result<SetValue> {
        if self.eat("default") {
            Ok(SetValue::Default)
        } else {
            self.list(Self::option_text).map(SetValue::List)
        }
    }

    fn set(&mut self) -> Result<Statement> {
        if self.eat_phrase("session characteristics as transaction") {
            return Ok(Statement::Set(Set::SessionCharacteristics(self.transaction_modes()?)));
        }
        if self.eat("constraints") {
            let names = if self.eat("all") { Vec::new() } else { self.list(Self::qualified_name)? };
            return Ok(Statement::SetConstraints {
                names,
                deferred: self.one_of(&[("deferred", true), ("immediate", false)])?,
            });
        }
        // LOCAL and SESSION may also begin the name of a setting.
        let is_scope = !matches!(self.word_at(1), "authorization" | "to" | "=" | ".");
        let local =
            is_scope && self.eat_one_of(&[("local", true), ("session", false)]) == Some(true);
        if self.eat_phrase("transaction snapshot") {
            return Ok(Statement::Set(Set::TransactionSnapshot(self.string()?)));
        }
        if self.eat("transaction") {
            if self.at_statement_end() {
                return Err(self.unexpected());
            }
            return Ok(Statement::Set(Set::Transaction(self.transaction_modes()?)));
        }
        let (name, value) = self.setting_change()?;
        Ok(Statement::Set(Set::Variable { name, value, local }))
    }

    /// What follows SET.
    pub(super) fn setting_change(&mut self) -> Result<(String, SetValue)> {
        let special = match self.word_at(1) {
            "to" | "=" | "." => None,
            _ => self.eat_one_of(&[
                ("names", "client_encoding"),
                ("schema", "search_path"),
                ("role", "role"),
            ]),
        };
        Ok(match special.or_else(|| self.eat_one_of(&SETTING_ALIASES)) {
            Some("timezone") if self.eat("local") => ("timezone".to_owned(), SetValue::Default),
            Some("timezone") if self.eat("interval") => {
                let value = format!("INTERVAL '{}'", self.string()?);
                self.eat_any(&["hour to minute", "hour"]);
                ("timezone".to_owned(), SetValue::List(vec![value]))
            }
            Some(name) => (name.to_owned(), self.setting_value()?),
            None => self.assignment_of_setting()?,
        })
    }

    pub(super) fn assignment_of_setting(&mut self) -> Result<(String, SetValue)> {
        let name = self.setting_name()?;
        let has_value = self.one_of(&[("to", true), ("=", true), ("from current", false)])?;
        Ok((name, if has_value { self.setting_value()? } else { SetValue::Current }))
    }

    fn alter_system(&mut self) -> Result<Statement> {
        self.expect("alter system")?;
        if self.eat("reset") {
            self.setting_or_all()?;
        } else {
            self.required("set", Self::assignment_of_setting)?;
        }
        Ok(Statement::AlterSystem)
    }
}
