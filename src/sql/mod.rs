//! SQL text to syntax tree, by the grammar of PostgreSQL 15.
//!
//! ```text
//! text      SELECT Price * 2 FROM items
//! tokens    Word select, Word price, Symbol *, Number 2, Word from, Word items, End
//! tree      Select { items: [Operator("*", Column(price), Literal(2))], from: [Table(items)] }
//! ```
//!
//! Nothing here reads the catalog or the settings, so the same text always gives the same tree.
//! Whether `items` exists, and what `*` means, is for the binder to say.
//!
//! A text with a syntax error runs none of its statements. A valid statement that Hyrax lacks is
//! parsed as [`ast::Statement::Unsupported`], and fails only when its turn comes.
//!
//! | File | Holds |
//! |---|---|
//! | `lexer` | Text to tokens |
//! | `keywords` | Which words can be names, and the quoting of names and strings |
//! | `parser/` | Tokens to tree, for SQL and for PL/pgSQL |
//! | `ast/` | The tree |
//! | `literal_matcher` | Finding the queries that differ only in their literals, without parsing |
//! | `script` | Cutting a text into statements, and hiding its strings from a log |

pub mod ast;
mod keywords;
mod lexer;
mod literal_matcher;
mod parser;
mod script;

use crate::error::{Result, bail};
pub use keywords::{
    Reservation, needs_as, quote_identifier, quote_literal, reservation, split_identifiers,
};
pub use lexer::{Kind as TokenKind, tokens, without_bom};
pub use literal_matcher::{LiteralMatcher, Template, has_string};
pub use parser::{
    parse, parse_expr, parse_procedural, parse_routine_name, parse_spanned, parse_sql_body,
    parse_type_name,
};
pub use script::{Redacted, statement_ends};

/// The OID and the name of each collation. All sort by code point, so naming one changes nothing.
pub const COLLATIONS: [(u32, &str); 6] = [
    (100, "default"),
    (950, "C"),
    (951, "POSIX"),
    (12_340, "ucs_basic"),
    (12_341, "C.utf8"),
    (12_342, "C.UTF-8"),
];

pub fn check_collation_name(collation: &ast::QualifiedName) -> Result<()> {
    if COLLATIONS.iter().all(|(_, name)| *name != collation.name) {
        bail!(UNDEFINED_OBJECT, "collation \"{collation}\" for encoding \"UTF8\" does not exist");
    }
    Ok(())
}
