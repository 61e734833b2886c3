//! A result as psql prints one.
//!
//! ```text
//!  id | note
//! ----+-------
//!   1 | two  +
//!     | lines
//! (1 row)
//! ```

use unicode_width::UnicodeWidthStr;

use crate::session::Column;
use crate::types::Type;

/// The lines of a value, with tabs expanded and other control characters escaped.
fn lines(text: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for line in text.split('\n') {
        let shown = lines.push_mut(String::new());
        for character in line.chars() {
            match character {
                '\t' => *shown += &" ".repeat(8 - shown.width() % 8),
                '\r' => *shown += "\\r",
                // A terminal would act on it.
                _ if character.is_control() => *shown += &format!("\\x{:02X}", character as u32),
                _ => shown.push(character),
            }
        }
    }
    lines
}

/// A value or a heading, as its lines.
type Cell = Vec<String>;

/// How a column is laid out.
struct Layout {
    width: usize,
    /// Numbers are aligned to the right.
    is_number: bool,
}

fn is_number(ty: Type) -> bool {
    matches!(
        ty,
        Type::INT2
            | Type::INT4
            | Type::INT8
            | Type::FLOAT4
            | Type::FLOAT8
            | Type::NUMERIC
            | Type::OID
    )
}

/// The whole table, with its count of rows and an empty line after it.
pub fn render(columns: &[Column], rows: &[Vec<Option<String>>]) -> String {
    let header: Vec<Cell> = columns.iter().map(|column| lines(&column.field.name)).collect();
    let body: Vec<Vec<Cell>> = rows
        .iter()
        .map(|row| row.iter().map(|text| lines(text.as_deref().unwrap_or_default())).collect())
        .collect();
    let mut layouts = Vec::new();
    for (place, column) in columns.iter().enumerate() {
        let all_lines = body.iter().chain([&header]).flat_map(|row| &row[place]);
        let width = all_lines.map(|line| line.width()).max().unwrap_or(0);
        layouts.push(Layout { width, is_number: is_number(column.field.ty) });
    }

    let mut out = String::new();
    render_row(&mut out, &header, &layouts, true);
    let rules: Vec<String> = layouts.iter().map(|layout| "-".repeat(layout.width + 2)).collect();
    out += &if rules.is_empty() { "--".to_owned() } else { rules.join("+") };
    out.push('\n');
    for row in &body {
        render_row(&mut out, row, &layouts, false);
    }
    let plural = if rows.len() == 1 { "" } else { "s" };
    out + &format!("({} row{plural})\n\n", rows.len())
}

/// Appends a row, in as many lines as its tallest cell has. A `+` marks a cell that goes on.
fn render_row(out: &mut String, row: &[Cell], layouts: &[Layout], is_header: bool) {
    let height = row.iter().map(Vec::len).max().unwrap_or(0);
    for line in 0..height {
        for (place, (cell, layout)) in row.iter().zip(layouts).enumerate() {
            let text = cell.get(line).map_or("", String::as_str);
            let goes_on = line + 1 < cell.len();
            let is_last = place + 1 == row.len();
            let room = layout.width - text.width();
            let before = if is_header {
                room / 2
            } else if layout.is_number && (line < cell.len() || !is_last) {
                room
            } else {
                0
            };

            *out += &format!(" {:before$}{text}", "");
            // psql does not pad the end of a line of values.
            if is_header || goes_on || !is_last {
                *out += &" ".repeat(room - before);
                out.push(if goes_on { '+' } else { ' ' });
            }
            out.push(if is_last { '\n' } else { '|' });
        }
    }
}
