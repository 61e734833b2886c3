//! SQL text to syntax tree: [`lexer`] makes tokens, and [`parser`] is a recursive descent over
//! PostgreSQL's grammar.

pub mod ast;
mod keywords;
mod lexer;
mod parser;

mod literal_matcher;
mod script;

pub use keywords::{needs_as, quote_identifier, quote_literal, reservation, split_identifiers};
pub use lexer::{Kind as TokenKind, tokens, without_bom};
pub use literal_matcher::{LiteralMatcher, Template, has_string};
pub use parser::{
    parse, parse_expr, parse_procedural, parse_routine_name, parse_spanned, parse_sql_body,
    parse_type_name,
};
pub use script::{Redacted, statement_ends};

/// Every collation that exists sorts by code point, so naming one changes nothing.
pub const COLLATIONS: [(u32, &str); 6] = [
    (100, "default"),
    (950, "C"),
    (951, "POSIX"),
    (12_340, "ucs_basic"),
    (12_341, "C.utf8"),
    (12_342, "C.UTF-8"),
];

pub fn check_collation_name(collation: &ast::QualifiedName) -> crate::error::Result<()> {
    if COLLATIONS.iter().all(|(_, name)| *name != collation.name) {
        crate::error::bail!(
            UNDEFINED_OBJECT,
            "collation \"{collation}\" for encoding \"UTF8\" does not exist"
        );
    }
    Ok(())
}
