//! SQL text to syntax tree: [`lexer`] makes tokens, and [`parser`] is a recursive descent over PostgreSQL's grammar.

pub mod ast;
mod keywords;
mod lexer;
mod parser;

pub use keywords::{quote_identifier, quote_literal, split_identifiers, truncate_name};
pub use parser::{parse, parse_type_name};
