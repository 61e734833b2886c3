//! The options of COPY.

use crate::catalog::Name;
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::sql::ast::{NamedOption, OptionValue};
use crate::types::encoding::Encoding;

pub const BINARY_SIGNATURE: &[u8; 11] = b"PGCOPY\n\xFF\r\n\0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Csv,
    Binary,
}

pub struct Options {
    pub format: Format,
    pub names: Vec<Name>,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
    pub has_header: bool,
    pub must_match_header: bool,
    pub encoding: Encoding,
    /// Each by column.
    pub force_quote: Vec<bool>,
    pub force_not_null: Vec<bool>,
    pub force_null: Vec<bool>,
}

impl Options {
    pub fn new(
        cx: &Context,
        given: &[NamedOption],
        names: Vec<Name>,
        is_from: bool,
    ) -> Result<Self> {
        let find = |name: &str| given.iter().find(|option| option.name == name);
        let text = |name: &str| find(name).map(NamedOption::text).transpose();
        let format = match text("format")? {
            None | Some("text") => Format::Text,
            Some("csv") => Format::Csv,
            Some("binary") => Format::Binary,
            Some(other) => bail!(INVALID_PARAMETER_VALUE, "COPY format \"{other}\" not recognized"),
        };
        for (index, NamedOption { name, offset, .. }) in given.iter().enumerate() {
            let is_allowed = match name.as_str() {
                _ if given[..index].iter().any(|earlier| earlier.name == *name) => {
                    return Err(
                        error!(SYNTAX_ERROR, "conflicting or redundant options").at(*offset)
                    );
                }
                "format" | "freeze" | "encoding" => true,
                "delimiter" | "null" if format == Format::Binary => {
                    bail!(SYNTAX_ERROR, "cannot specify {} in BINARY mode", name.to_uppercase())
                }
                "delimiter" | "null" | "header" => format != Format::Binary,
                "quote" | "escape" => format == Format::Csv,
                "force_quote" => format == Format::Csv && !is_from,
                "force_not_null" | "force_null" => format == Format::Csv && is_from,
                _ => {
                    return Err(
                        error!(SYNTAX_ERROR, "option \"{name}\" not recognized").at(*offset)
                    );
                }
            };
            if !is_allowed {
                return Err(Error::unsupported(format!(
                    "COPY {name} in this format and direction"
                )));
            }
        }
        let byte = |name: &str, default: u8| match text(name)?.map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) => Ok(byte),
            Some(_) => {
                bail!(FEATURE_NOT_SUPPORTED, "COPY {name} must be a single one-byte character")
            }
        };
        let chosen = |option: &str| match find(option).map(|option| &option.value) {
            None => Ok(vec![false; names.len()]),
            Some(OptionValue::Star) if !is_from => Ok(vec![true; names.len()]),
            Some(OptionValue::List(list)) if list.iter().all(|name| names.contains(name)) => {
                Ok(names.iter().map(|name| list.contains(name)).collect())
            }
            Some(_) => Err(error!(
                INVALID_COLUMN_REFERENCE,
                "{} must list columns that COPY refers to",
                option.to_uppercase()
            )),
        };
        let (delimiter, quote) = (
            byte("delimiter", if format == Format::Csv { b',' } else { b'\t' })?,
            byte("quote", b'"')?,
        );
        let null =
            text("null")?.unwrap_or(if format == Format::Csv { "" } else { "\\N" }).to_owned();
        let is_reserved = if format == Format::Csv {
            delimiter == quote
        } else {
            matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9')
        };
        if is_reserved
            || matches!(delimiter, b'\n' | b'\r')
            || null.contains(['\n', '\r', delimiter as char])
        {
            bail!(
                INVALID_PARAMETER_VALUE,
                "COPY delimiter and null representation must differ from each other, from line \
                 breaks and from the quote or escapes"
            );
        }
        let must_match_header = is_from
            && find("header").is_some_and(|header| {
                header.text().is_ok_and(|text| text.eq_ignore_ascii_case("match"))
            });
        let encoding = text("encoding")?
            .map_or(Some(cx.settings.styles.encoding), Encoding::named)
            .ok_or_else(|| {
                error!(
                    INVALID_PARAMETER_VALUE,
                    "argument to option \"encoding\" must be a valid encoding name"
                )
            })?;
        // In these a character's second byte can look like a delimiter or a backslash.
        if is_from && matches!(encoding.name, "SJIS" | "BIG5" | "GBK" | "GB18030" | "UHC") {
            return Err(Error::unsupported(format!("COPY FROM in encoding {}", encoding.name)));
        }
        Ok(Self {
            format,
            delimiter,
            quote,
            escape: byte("escape", quote)?,
            null,
            encoding,
            must_match_header,
            has_header: must_match_header
                || find("header").map(NamedOption::boolean).transpose()? == Some(true),
            force_quote: chosen("force_quote")?,
            force_not_null: chosen("force_not_null")?,
            force_null: chosen("force_null")?,
            names,
        })
    }
}
