//! Writes to the terminal. Every text passes through `harmless`, since callers wrote some of it.

use std::io::{self, Write};

use comfy_table::{ContentArrangement, Table, presets};
use crtbench_client::v1;
use serde_json::Value;

use crate::{json, words};

/// Standard output, for people or for programs.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// A command that ran to its end with a bad result. Its JSON has `value`'s keys beside `error`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Shortfall {
    pub message: String,
    pub value: Value,
}

/// A command that has shown its own bad result, and has only its exit code left to give.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub struct Exit(pub u8);

impl Output {
    /// Prints the value as one line of JSON, or else the lines.
    pub fn show(self, value: Value, lines: impl IntoIterator<Item = String>) -> anyhow::Result<()> {
        let mut out = io::stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{}", json_line(&value))?);
        }
        Ok(lines.into_iter().try_for_each(|line| writeln!(out, "{}", harmless(&line)))?)
    }

    pub fn receipt(self, receipt: &v1::Receipt) -> anyhow::Result<()> {
        self.show(json::receipt(receipt), words::receipt(receipt))
    }

    pub fn error(self, error: &anyhow::Error) {
        if self.json {
            let mut value =
                error.downcast_ref().map_or(Value::Null, |own: &Shortfall| own.value.clone());
            value["error"] = json::error(error);
            let _ = self.show(value, []);
        }
        progress(&format!("error: {error:#}"));
    }
}

/// Prints a line on standard error. The work carries on if nobody reads it, as after `2>&1 | head`.
pub fn progress(line: &str) {
    let _ = io::stderr().write_all(format!("{}\n", harmless(line)).as_bytes());
}

/// The lines of a table, without its empty columns, and wrapped if the terminal is narrow.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic);
    // A serial console does not know its size.
    if table.width() == Some(0) {
        table.set_content_arrangement(ContentArrangement::Disabled);
    }
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| harmless(&cell))).collect();
    let is_used =
        |column: &usize| rows.is_empty() || rows.iter().any(|row| !row[*column].is_empty());
    let columns = || (0..N).filter(is_used);
    table.set_header(columns().map(|column| harmless(header[column])));
    table.add_rows(rows.iter().map(|row| columns().map(|column| &row[column])));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.lines().map(|line| line.trim_end().to_owned()).collect()
}

/// Control characters, and those that reorder or break a line.
fn is_harmful(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(
    text: &str,
    is_escaped: impl Fn(char) -> bool,
    escaped: impl Fn(char) -> String,
) -> String {
    let mut safe = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_escaped(letter) { safe += &escaped(letter) } else { safe.push(letter) }
    }
    safe
}

pub fn harmless(text: &str) -> String {
    escape(text, is_harmful, |letter| letter.escape_default().to_string())
}

/// The same JSON, with the escapes that JSON allows but does not demand.
pub fn json_line(value: &Value) -> String {
    // PowerShell and Python read a pipe in the system's code page, which garbles all but ASCII.
    escape_json(value, cfg!(windows))
}

fn escape_json(value: &Value, only_ascii: bool) -> String {
    let is_escaped = |letter: char| is_harmful(letter) || (only_ascii && !letter.is_ascii());
    escape(&value.to_string(), is_escaped, |letter| {
        letter.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\x1b[2J\n\u{9b}\u{202e}";

    #[test]
    fn text_cannot_drive_the_terminal() {
        assert_eq!(harmless(HOSTILE), r"é\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(table(["A"], [[HOSTILE.into()]]), ["A", r"é\u{1b}[2J\n\u{9b}\u{202e}"]);
    }

    #[test]
    fn json_is_escaped_without_changing_its_meaning() {
        let line = escape_json(&HOSTILE.into(), false);
        assert_eq!(line, r#""é\u001b[2J\n\u009b\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), HOSTILE);
    }

    #[test]
    fn json_for_windows_is_ascii() {
        assert_eq!(escape_json(&"5 µs 📺".into(), true), r#""5 \u00b5s \ud83d\udcfa""#);
    }
}
