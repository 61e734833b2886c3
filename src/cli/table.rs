//! A result as psql prints one.

use unicode_width::UnicodeWidthStr;

use crate::session::Column;
use crate::types::Type;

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

pub fn render(columns: &[Column], rows: &[Vec<Option<String>>]) -> String {
    let header: Vec<_> = columns.iter().map(|column| lines(&column.field.name)).collect();
    let body: Vec<Vec<_>> = rows
        .iter()
        .map(|row| row.iter().map(|text| lines(text.as_deref().unwrap_or_default())).collect())
        .collect();
    let width_of = |place: usize| {
        body.iter()
            .chain([&header])
            .flat_map(|row| &row[place])
            .map(|line| line.width())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..columns.len()).map(width_of).collect();
    let is_number = |place: usize| {
        matches!(
            columns[place].field.ty,
            Type::INT2
                | Type::INT4
                | Type::INT8
                | Type::FLOAT4
                | Type::FLOAT8
                | Type::NUMERIC
                | Type::OID
        )
    };
    let print = |row: &[Vec<String>], is_header: bool| {
        let mut out = String::new();
        for level in 0..row.iter().map(Vec::len).max().unwrap_or(0) {
            for (place, cell) in row.iter().enumerate() {
                let (text, goes_on, is_last) = (
                    cell.get(level).map_or("", String::as_str),
                    level + 1 < cell.len(),
                    place + 1 == row.len(),
                );
                let room = widths[place] - text.width();
                let before = if is_header {
                    room / 2
                } else if is_number(place) && (level < cell.len() || !is_last) {
                    room
                } else {
                    0
                };
                out += &format!(" {:before$}{text}", "");
                if is_header || goes_on || !is_last {
                    out += &format!("{:1$}{2}", "", room - before, if goes_on { '+' } else { ' ' });
                }
                out.push(if is_last { '\n' } else { '|' });
            }
        }
        out
    };
    let rule = if widths.is_empty() {
        "--".to_owned()
    } else {
        widths.iter().map(|width| "-".repeat(width + 2)).collect::<Vec<_>>().join("+")
    };
    let printed: String = body.iter().map(|row| print(row, false)).collect();
    format!(
        "{}{rule}\n{printed}({} row{})\n\n",
        print(&header, true),
        rows.len(),
        if rows.len() == 1 { "" } else { "s" }
    )
}
