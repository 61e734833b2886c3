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

/// The options of one statement, checked and with their defaults filled in.
pub struct Options {
    pub format: Format,
    /// The names of the columns that are copied.
    pub names: Vec<Name>,
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    pub null: String,
    pub has_header: bool,
    pub must_match_header: bool,
    pub encoding: Encoding,
    /// This and the next two have a flag for each column.
    pub force_quote: Vec<bool>,
    pub force_not_null: Vec<bool>,
    pub force_null: Vec<bool>,
}

impl Options {
    pub fn new(
        cx: &Context,
        options: &[NamedOption],
        names: Vec<Name>,
        is_from: bool,
    ) -> Result<Self> {
        let given = Given(options);
        let format = given.format()?;
        given.check_names(format, is_from)?;

        let is_csv = format == Format::Csv;
        let delimiter = given.byte("delimiter", if is_csv { b',' } else { b'\t' })?;
        let quote = given.byte("quote", b'"')?;
        let null = given.text("null")?.unwrap_or(if is_csv { "" } else { "\\N" });
        check_distinct(is_csv, delimiter, quote, null)?;

        let encoding = given.encoding(cx, is_from)?;
        let escape = given.byte("escape", quote)?;
        let header = given.find("header");
        let must_match_header = is_from
            && header.is_some_and(|header| {
                header.text().is_ok_and(|text| text.eq_ignore_ascii_case("match"))
            });
        let has_header = match header {
            Some(header) => must_match_header || header.boolean()?,
            None => false,
        };

        Ok(Self {
            format,
            delimiter,
            quote,
            escape,
            null: null.to_owned(),
            encoding,
            has_header,
            must_match_header,
            force_quote: given.columns("force_quote", &names, is_from)?,
            force_not_null: given.columns("force_not_null", &names, is_from)?,
            force_null: given.columns("force_null", &names, is_from)?,
            names,
        })
    }
}

/// Refuses a delimiter or a text for null that would make the data ambiguous.
fn check_distinct(is_csv: bool, delimiter: u8, quote: u8, null: &str) -> Result<()> {
    // In the text format, these mean something else after a backslash.
    let is_reserved = if is_csv {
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
            "COPY delimiter and null representation must differ from each other, \
             from line breaks and from the quote or escapes"
        );
    }
    Ok(())
}

/// The options as the statement has them.
struct Given<'a>(&'a [NamedOption]);

impl Given<'_> {
    fn find(&self, name: &str) -> Option<&NamedOption> {
        self.0.iter().find(|option| option.name == name)
    }

    fn text(&self, name: &str) -> Result<Option<&str>> {
        self.find(name).map(NamedOption::text).transpose()
    }

    fn byte(&self, name: &str, default: u8) -> Result<u8> {
        match self.text(name)?.map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) => Ok(byte),
            Some(_) => {
                bail!(FEATURE_NOT_SUPPORTED, "COPY {name} must be a single one-byte character")
            }
        }
    }

    /// For each column, whether the option lists it.
    fn columns(&self, option: &str, names: &[Name], is_from: bool) -> Result<Vec<bool>> {
        match self.find(option).map(|option| &option.value) {
            None => Ok(vec![false; names.len()]),
            Some(OptionValue::Star) if !is_from => Ok(vec![true; names.len()]),
            Some(OptionValue::List(list)) if list.iter().all(|name| names.contains(name)) => {
                Ok(names.iter().map(|name| list.contains(name)).collect())
            }
            Some(_) => bail!(
                INVALID_COLUMN_REFERENCE,
                "{} must list columns that COPY refers to",
                option.to_uppercase()
            ),
        }
    }

    fn format(&self) -> Result<Format> {
        match self.text("format")? {
            None | Some("text") => Ok(Format::Text),
            Some("csv") => Ok(Format::Csv),
            Some("binary") => Ok(Format::Binary),
            Some(other) => bail!(INVALID_PARAMETER_VALUE, "COPY format \"{other}\" not recognized"),
        }
    }

    fn encoding(&self, cx: &Context, is_from: bool) -> Result<Encoding> {
        let encoding = match self.text("encoding")? {
            Some(name) => Encoding::named(name),
            None => Some(cx.settings.styles.encoding),
        };
        let Some(encoding) = encoding else {
            bail!(
                INVALID_PARAMETER_VALUE,
                "argument to option \"encoding\" must be a valid encoding name"
            )
        };
        // In these a character's second byte can look like a delimiter or a backslash.
        if is_from && matches!(encoding.name, "SJIS" | "BIG5" | "GBK" | "GB18030" | "UHC") {
            return Err(Error::unsupported(format!("COPY FROM in encoding {}", encoding.name)));
        }
        Ok(encoding)
    }

    /// Refuses an option that is repeated, unknown, or not for this format and direction.
    fn check_names(&self, format: Format, is_from: bool) -> Result<()> {
        for (index, NamedOption { name, offset, .. }) in self.0.iter().enumerate() {
            if self.0[..index].iter().any(|earlier| earlier.name == *name) {
                return Err(error!(SYNTAX_ERROR, "conflicting or redundant options").at(*offset));
            }
            let is_allowed = match name.as_str() {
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
                let feature = format!("COPY {name} in this format and direction");
                return Err(Error::unsupported(feature));
            }
        }
        Ok(())
    }
}
