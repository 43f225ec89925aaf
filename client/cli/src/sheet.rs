//! CSV on standard output that is safe to open in a spreadsheet.

use std::io::{self, IsTerminal, Stdout};

use crate::output::harmless;

/// A table of `N` columns.
pub struct Sheet<const N: usize> {
    writer: csv::Writer<Stdout>,
    on_terminal: bool,
}

impl<const N: usize> Sheet<N> {
    pub fn new(header: [&str; N]) -> io::Result<Self> {
        let mut sheet = Self {
            writer: csv::Writer::from_writer(io::stdout()),
            on_terminal: io::stdout().is_terminal(),
        };
        sheet.row(header.map(String::from))?;
        Ok(sheet)
    }

    pub fn row(&mut self, cells: [String; N]) -> io::Result<()> {
        let cells =
            cells.map(as_text).map(|cell| if self.on_terminal { harmless(&cell) } else { cell });
        self.writer.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// A leading apostrophe keeps a spreadsheet from running a cell as a formula.
fn as_text(cell: String) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']);
    let is_negative_number = cell.starts_with('-') && cell.parse().is_ok_and(f64::is_finite);
    if is_formula && !is_negative_number { format!("'{cell}") } else { cell }
}

#[test]
fn text_that_starts_like_a_formula_stays_text() {
    for cell in ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\tx", "-inf"] {
        assert_eq!(as_text(cell.into()), format!("'{cell}"));
    }
    for cell in ["", "SN-1", "-0.5", "a=b"] {
        assert_eq!(as_text(cell.into()), cell);
    }
}
