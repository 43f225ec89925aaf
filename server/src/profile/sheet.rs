//! A file as rows of cells, whichever format it came in.

use std::fmt;

use crate::text;

/// A text file, or one sheet of a workbook.
#[derive(Default)]
pub(super) struct Sheet {
    /// Empty for a text file.
    pub name: String,
    pub rows: Vec<Row>,
    pub comments: Vec<Remark>,
    /// Whether it is `name = value` lines, which have no header.
    pub is_assignments: bool,
}

/// Where something is in a file. It counts from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Line {
    Text(usize),
    Row(usize),
}

impl Line {
    pub fn number(self) -> usize {
        let (Self::Text(number) | Self::Row(number)) = self;
        number
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(number) => write!(f, "line {number}"),
            Self::Row(number) => write!(f, "row {number}"),
        }
    }
}

/// The words of a refusal.
pub(super) fn at(line: Line, cause: impl fmt::Display) -> String {
    format!("{line}: {cause}")
}

/// A piece of the file, as a message shows it.
pub(super) fn quote(text: &str) -> String {
    format!("`{}`", text::clip(text, 64))
}

/// A text that is not a value, but may say how the values are written.
#[derive(Clone)]
pub(super) struct Remark {
    /// Absent if it is not in the table's own sheet.
    pub line: Option<Line>,
    pub text: String,
    pub kind: RemarkKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RemarkKind {
    /// A title or a comment with a line to itself, which may speak for the whole table.
    Title,
    /// Words about one row or one column.
    Note,
    /// An item number or a register's address.
    Address,
    /// A number of the same sort as the values, such as a limit or a default.
    Figure,
}

impl Remark {
    pub fn new(line: Line, text: impl Into<String>, kind: RemarkKind) -> Self {
        Self { line: Some(line), text: text.into(), kind }
    }
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Cell {
    pub text: String,
    pub origin: Origin,
}

/// How a cell came by its text.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Origin {
    #[default]
    Typed,
    /// The result that was saved with a formula, which is empty if it was never worked out.
    Formula,
    /// A spreadsheet took the entry for a date or a time.
    Date,
}

impl Cell {
    /// Without its padding, its quotes, or the marks that keep it as text in a spreadsheet.
    pub fn typed(text: &str) -> Self {
        let text =
            text.trim_matches(|letter: char| letter.is_whitespace() || text::is_invisible(letter));
        let marks = [("=\"", "\""), ("\"", "\""), ("'", "'"), ("“", "”"), ("'", "")];
        let inside =
            marks.iter().find_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close));
        Self { text: inside.unwrap_or(text).trim().to_owned(), origin: Origin::Typed }
    }
}

/// A row that is neither empty nor a comment.
pub(super) struct Row {
    pub line: Line,
    cells: Vec<Cell>,
}

impl Row {
    pub fn new(line: Line, mut cells: Vec<Cell>) -> Option<Self> {
        cells.truncate(cells.iter().rposition(|cell| *cell != Cell::default())? + 1);
        let row = Self { line, cells };
        (!row.is_rule()).then_some(row)
    }

    pub fn typed<'a>(line: usize, cells: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        Self::new(Line::Text(line), cells.into_iter().map(Cell::typed).collect())
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn cell(&self, column: usize) -> &Cell {
        static EMPTY: Cell = Cell { text: String::new(), origin: Origin::Typed };
        self.cells.get(column).unwrap_or(&EMPTY)
    }

    pub fn text(&self, column: usize) -> &str {
        &self.cell(column).text
    }

    /// The texts that are not empty, each with its column.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        let texts = self.cells.iter().map(|cell| cell.text.as_str());
        texts.enumerate().filter(|(_, text)| !text.is_empty())
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.filled().map(|(_, text)| text)
    }

    /// Its text and its column, if it has only one.
    pub fn lone(&self) -> Option<(usize, &str)> {
        self.filled().next().filter(|&(column, _)| column + 1 == self.width())
    }

    pub fn as_title(&self) -> Remark {
        Remark::new(self.line, self.texts().collect::<Vec<_>>().join(" "), RemarkKind::Title)
    }

    /// Whether it is only a line drawn across the table.
    fn is_rule(&self) -> bool {
        let is_drawn = |text: &str| text.chars().all(|letter| "-=_+:| ".contains(letter));
        self.texts().all(is_drawn) && self.texts().any(|text| text.len() >= 3)
    }
}
