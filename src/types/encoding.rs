//! Client encodings. Inside the server all text is UTF-8.

use std::borrow::Cow;

use crate::error::{Result, checked_text, error};

/// A character set that a client or a file may use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Encoding {
    pub name: &'static str,
    scheme: Scheme,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Scheme {
    Utf8,
    /// It has no table, since the Encoding Standard takes its name to mean Windows-1252.
    Latin1,
    Table(&'static encoding_rs::Encoding),
}

/// PostgreSQL's name of each encoding, and its label in the Encoding Standard.
#[rustfmt::skip]
const LABELS: &[(&str, &str)] = &[
    ("LATIN2", "iso-8859-2"), ("LATIN3", "iso-8859-3"), ("LATIN4", "iso-8859-4"),
    ("LATIN6", "iso-8859-10"), ("LATIN7", "iso-8859-13"), ("LATIN8", "iso-8859-14"),
    ("LATIN9", "iso-8859-15"), ("LATIN10", "iso-8859-16"), ("ISO_8859_5", "iso-8859-5"),
    ("ISO_8859_6", "iso-8859-6"), ("ISO_8859_7", "iso-8859-7"), ("ISO_8859_8", "iso-8859-8"),
    ("WIN866", "ibm866"), ("WIN874", "windows-874"), ("WIN1250", "windows-1250"),
    ("WIN1251", "windows-1251"), ("WIN1252", "windows-1252"), ("WIN1253", "windows-1253"),
    ("WIN1254", "windows-1254"), ("WIN1255", "windows-1255"), ("WIN1256", "windows-1256"),
    ("WIN1257", "windows-1257"), ("WIN1258", "windows-1258"), ("KOI8R", "koi8-r"),
    ("KOI8U", "koi8-u"), ("SJIS", "shift_jis"), ("EUC_JP", "euc-jp"), ("EUC_KR", "euc-kr"),
    ("UHC", "euc-kr"), ("BIG5", "big5"), ("GBK", "gbk"), ("GB18030", "gb18030"),
];

/// All of PostgreSQL's encodings, in the order of its numbers for them.
#[rustfmt::skip]
pub const NUMBERED: [&str; 42] = [
    "SQL_ASCII", "EUC_JP", "EUC_CN", "EUC_KR", "EUC_TW", "EUC_JIS_2004", "UTF8", "MULE_INTERNAL",
    "LATIN1", "LATIN2", "LATIN3", "LATIN4", "LATIN5", "LATIN6", "LATIN7", "LATIN8", "LATIN9",
    "LATIN10", "WIN1256", "WIN1258", "WIN866", "WIN874", "KOI8R", "WIN1251", "WIN1252",
    "ISO_8859_5", "ISO_8859_6", "ISO_8859_7", "ISO_8859_8", "WIN1250", "WIN1253", "WIN1254",
    "WIN1255", "WIN1257", "KOI8U", "SJIS", "BIG5", "GBK", "UHC", "GB18030", "JOHAB",
    "SHIFT_JIS_2004",
];

impl Encoding {
    pub const UTF8: Self = Self { name: "UTF8", scheme: Scheme::Utf8 };

    /// Finds an encoding by either of its names, whatever the case and the punctuation.
    pub fn named(name: &str) -> Option<Self> {
        let plain = |name: &str| {
            name.replace(|c: char| !c.is_ascii_alphanumeric(), "").to_ascii_uppercase()
        };
        match plain(name).as_str() {
            "UTF8" | "UNICODE" => Some(Self::UTF8),
            "SQLASCII" => Some(Self { name: "SQL_ASCII", scheme: Scheme::Utf8 }),
            "LATIN1" | "ISO88591" => Some(Self { name: "LATIN1", scheme: Scheme::Latin1 }),
            wanted => {
                let &(name, label) = LABELS
                    .iter()
                    .find(|(name, label)| plain(name) == wanted || plain(label) == wanted)?;
                Some(Self {
                    name,
                    scheme: Scheme::Table(encoding_rs::Encoding::for_label(label.as_bytes())?),
                })
            }
        }
    }

    /// Turns a client's bytes into text. It fails for a zero byte too.
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        let text = match self.scheme {
            Scheme::Utf8 => return checked_text(bytes).map(Cow::Borrowed),
            Scheme::Latin1 => Some(encoding_rs::mem::decode_latin1(bytes)),
            Scheme::Table(table) => {
                table.decode_without_bom_handling_and_without_replacement(bytes)
            }
        };
        let text = text.filter(|text| !text.contains('\0'));
        text.ok_or_else(|| {
            error!(
                CHARACTER_NOT_IN_REPERTOIRE,
                "invalid byte sequence for encoding \"{}\"", self.name
            )
        })
    }

    /// Turns text into a client's bytes. It fails for a character that the encoding lacks.
    #[inline]
    pub fn encode(self, text: &str) -> Result<Cow<'_, [u8]>> {
        let bytes = match self.scheme {
            Scheme::Utf8 => return Ok(Cow::Borrowed(text.as_bytes())),
            Scheme::Latin1 => encoding_rs::mem::is_str_latin1(text)
                .then(|| encoding_rs::mem::encode_latin1_lossy(text)),
            Scheme::Table(table) => {
                let (bytes, _, is_lossy) = table.encode(text);
                if is_lossy { None } else { Some(bytes) }
            }
        };
        bytes.ok_or_else(|| {
            error!(
                UNTRANSLATABLE_CHARACTER,
                "a character in encoding \"UTF8\" has no equivalent in encoding \"{}\"", self.name
            )
        })
    }
}

/// Fails if a file that begins so is UTF-16, whose errors would otherwise name no cause.
pub fn refuse_utf16(start: &[u8]) -> Result<()> {
    match start {
        [0xFF, 0xFE, ..]
        | [0xFE, 0xFF, ..]
        | [1..=255, 0, 1..=255, 0, ..]
        | [0, 1..=255, 0, 1..=255, ..] => Err(error!(
            CHARACTER_NOT_IN_REPERTOIRE,
            "the data is encoded as UTF-16, which cannot be read"
        )
        .hint("Save it as UTF-8.")),
        _ => Ok(()),
    }
}
