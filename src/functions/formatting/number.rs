//! `to_char` of numbers, and `to_number`.

use super::{Piece, in_case_of, ordinal_suffix, pieces, roman};
use crate::error::{Error, Result, bail};
use crate::functions::Table;
use crate::types::numeric::{Rounding, power_of_ten};
use crate::types::scalar::float_text;
use crate::types::{Numeric, Value};

const KEYWORDS: &[&str] = &[
    "9", "0", ".", ",", "D", "G", "FM", "L", "MI", "PL", "PR", "RN", "SG", "S", "TH", "V", "EEEE",
    "B", "C",
];

/// A template of a number, such as `FM999G990D00`.
struct Template<'a> {
    pieces: Vec<Piece<'a>>,
    /// The `9` and `0` before the point, and those after it.
    whole: Vec<&'static str>,
    fraction: Vec<&'static str>,
    /// How many digits follow a `V`.
    shift: i64,
}

impl<'a> Template<'a> {
    fn new(text: &'a str) -> Result<Self> {
        let mut template = Self {
            pieces: pieces(text, KEYWORDS),
            whole: Vec::new(),
            fraction: Vec::new(),
            shift: 0,
        };
        let (mut is_past_point, mut is_shifting) = (false, false);
        for piece in &template.pieces {
            match *piece {
                Piece::Keyword(digit @ ("9" | "0"), _) if is_past_point => {
                    template.fraction.push(digit)
                }
                Piece::Keyword(digit @ ("9" | "0"), _) => {
                    template.whole.push(digit);
                    template.shift += i64::from(is_shifting);
                }
                Piece::Keyword("." | "D" | "V", _) if is_past_point || is_shifting => {
                    bail!(SYNTAX_ERROR, "a template can have only one decimal point or \"V\"")
                }
                Piece::Keyword("." | "D", _) => is_past_point = true,
                Piece::Keyword("V", _) => is_shifting = true,
                _ => {}
            }
        }
        if template.has("S") && ["MI", "PL", "SG", "PR"].iter().any(|other| template.has(other)) {
            bail!(SYNTAX_ERROR, "cannot use \"S\" and \"PL\"/\"MI\"/\"SG\"/\"PR\" together");
        }
        Ok(template)
    }

    /// Where the first of these keywords stands.
    fn position(&self, wanted: &[&str]) -> Option<usize> {
        self.pieces.iter().position(
            |piece| matches!(piece, Piece::Keyword(keyword, _) if wanted.contains(keyword)),
        )
    }

    fn has(&self, keyword: &str) -> bool {
        self.position(&[keyword]).is_some()
    }

    fn scientific(&self, number: &Numeric) -> Result<String> {
        let places = self.fraction.len();
        if !number.is_finite() {
            return Ok(format!(" {}.{}", "#".repeat(self.whole.len()), "#".repeat(places + 4)));
        }
        let exponent = if number.sign() == 0 { 0 } else { number.decimal().1 - 1 };
        let mantissa = Numeric::new(number.digits().into_owned(), number.scale() + exponent)?
            .rounded(places as i64, Rounding::Nearest)?;
        Ok(format!("{}{mantissa}e{exponent:+03}", if number.sign() < 0 { "" } else { " " }))
    }

    /// One for each digit of the template. `None` where there is a blank before the number, or with
    /// FM nothing after it.
    fn digits(&self, rounded: &Numeric) -> Vec<Option<char>> {
        let text = rounded.abs().to_string();
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let (width, places) = (self.whole.len(), self.fraction.len());
        let forced_places =
            self.fraction.iter().rposition(|digit| *digit == "0").map_or(0, |last| last + 1);
        let shown_places = if self.has("FM") {
            fraction.trim_end_matches('0').len().max(forced_places)
        } else {
            places
        };
        let whole = if whole == "0" && (shown_places > 0 || width == 0) { "" } else { whole };
        if whole.len() > width {
            return vec![Some('#'); width + places];
        }
        let first_zero = self.whole.iter().position(|digit| *digit == "0").unwrap_or(width);
        let padding = (0..width - whole.len()).map(|index| (index >= first_zero).then_some('0'));
        padding
            .chain(whole.chars().chain(fraction.chars().take(shown_places)).map(Some))
            .chain(std::iter::repeat(None))
            .take(width + places)
            .collect()
    }

    /// The signs that stand right against the digits: the one before them and the one after.
    fn signs(&self, is_negative: bool, blank: &'static str) -> (&'static str, &'static str) {
        let by_sign = |negative, positive| if is_negative { negative } else { positive };
        if let Some(place) = self.position(&["S"]) {
            let is_digit = |piece: &Piece<'_>| matches!(piece, Piece::Keyword("9" | "0", _));
            let is_last = Some(place) > self.position(&["9", "0", ".", "D"])
                && !self.pieces[place..].iter().any(is_digit);
            if is_last { ("", by_sign("-", "+")) } else { (by_sign("-", "+"), "") }
        } else if self.has("PR") {
            (by_sign("<", blank), by_sign(">", blank))
        } else if self.has("MI") || self.has("SG") {
            ("", "")
        } else {
            (by_sign("-", blank), "")
        }
    }

    fn write(&self, number: &Numeric) -> Result<String> {
        if self.has("EEEE") {
            return self.scientific(number);
        }
        let rounded = number
            .times(&Numeric::new(power_of_ten(self.shift), 0)?)?
            .rounded(self.fraction.len() as i64, Rounding::Nearest)?;
        let is_negative = rounded.sign() < 0;
        let blank = if self.has("FM") { "" } else { " " };
        let by_sign = |negative, positive| if is_negative { negative } else { positive };
        let (before, after) = self.signs(is_negative, blank);
        // Taken when the first digit is written.
        let mut before = Some(before);
        let mut digits = self.digits(&rounded).into_iter();
        let mut out = String::new();

        let is_numeral =
            |piece: &Piece<'_>| matches!(piece, Piece::Keyword("9" | "0" | "." | "D", _));
        let last_numeral = self.pieces.iter().rposition(is_numeral);
        for (index, &piece) in self.pieces.iter().enumerate() {
            match piece {
                Piece::Literal(character) => out.push(character),
                Piece::Keyword(keyword @ ("9" | "0" | "." | "D"), _) => {
                    let is_digit = matches!(keyword, "9" | "0");
                    let shown = if is_digit { digits.next().flatten() } else { Some('.') };
                    match shown {
                        Some('.') if rounded.is_nan() => {}
                        Some(shown) => {
                            out.extend(before.take().unwrap_or("").chars().chain([shown]))
                        }
                        None => out += if before.is_some() { blank } else { "" },
                    }
                }
                Piece::Keyword("," | "G", _) => out += if before.is_some() { blank } else { "," },
                Piece::Keyword("L", _) => out += " ",
                Piece::Keyword("MI", _) => out += by_sign("-", blank),
                Piece::Keyword("PL", _) => out += by_sign(blank, "+"),
                Piece::Keyword("SG", _) => out += by_sign("-", "+"),
                Piece::Keyword("TH", written)
                    if !is_negative
                        && self.position(&[".", "D"]).is_none()
                        && !out.contains('#') =>
                {
                    out += &in_case_of(written, ordinal_suffix(&rounded.to_string()))
                }
                Piece::Keyword("RN", written) => {
                    let numeral = match rounded.to_integer("integer") {
                        Ok(Some(number @ 1..4000)) => roman(number),
                        _ => "#".repeat(15),
                    };
                    out += &format!("{:>1$}", in_case_of(written, &numeral), 15 * blank.len());
                }
                Piece::Keyword(..) => {}
            }
            if Some(index) == last_numeral {
                out += after;
            }
        }
        Ok(out)
    }

    fn read(&self, text: &str) -> Result<Numeric> {
        if self.has("RN") || self.has("EEEE") {
            return Err(Error::unsupported("reading \"RN\" or \"EEEE\""));
        }
        let mut input = text.chars().peekable();
        let mut digits = String::new();
        let is_data = |character: &char| character.is_ascii_digit() || ".,+-".contains(*character);
        for piece in &self.pieces {
            match *piece {
                Piece::Keyword("9" | "0" | "." | "D", _) => {
                    input.next_if_eq(&' ');
                    input.next_if(|sign| digits.is_empty() && "+-<".contains(*sign));
                    let has_room = digits
                        .split_once('.')
                        .is_none_or(|(_, places)| places.len() < self.fraction.len());
                    let takes_point = self.position(&[".", "D"]).is_some() && !digits.contains('.');
                    digits.extend(input.next().filter(|next| {
                        next.is_ascii_digit() && has_room || *next == '.' && takes_point
                    }));
                }
                Piece::Keyword("," | "G", _) => _ = input.next_if_eq(&','),
                Piece::Keyword("MI" | "PL" | "SG", _) => {
                    _ = input.next_if(|next| "+-".contains(*next) || !is_data(next))
                }
                Piece::Keyword("L", _) => _ = input.next_if(|next| !is_data(next)),
                Piece::Keyword("TH", _) => {
                    for _ in 0..2 {
                        input.next_if(|next| !is_data(next));
                    }
                }
                Piece::Literal(_) => _ = input.next(),
                Piece::Keyword(..) => {}
            }
        }
        let is_negative = text.trim_start().starts_with(['-', '<'])
            && (self.has("PR") || !text.contains('<'))
            || text.contains('-') && self.position(&["S", "MI", "SG"]).is_some()
            || text.trim_end().ends_with('-');
        let number: Numeric = format!("{}{digits}", if is_negative { "-" } else { " " }).parse()?;
        if self.shift > 0 {
            number.times(&Numeric::new(1.into(), self.shift)?)?.rounded(16, Rounding::Nearest)
        } else {
            Ok(number)
        }
    }
}

pub fn register(table: &mut Table) {
    for ty in ["int4", "int8", "float4", "float8", "numeric"] {
        table.stable(format!("to_char({ty}, text) text"), |call, args| {
            let number = match &args[0] {
                Value::Int(number) => (*number).into(),
                Value::Float(number) => float_text(*number, call.type_of(0), 0).parse()?,
                number => number.numeric().clone(),
            };
            Template::new(args[1].text())?.write(&number).map(Value::from)
        });
    }
    table.function("to_number(text, text) numeric", |args| {
        if args[1].text().is_empty() {
            Ok(Value::Null)
        } else {
            Template::new(args[1].text())?.read(args[0].text()).map(Value::from)
        }
    });
}
