//! Gathers a workbook's cells into sheets, within the limits.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use calamine::{Data, SheetVisible};

use super::{Workbook, over_limit, over_unpacked_size};
use crate::limits;
use crate::profile::sheet::{Cell, Line, Origin, Row, Sheet};
use crate::profile::{number, table};

/// A row and a column, from 0.
pub(super) type Place = (usize, usize);

/// What the sheets so far have taken of the limits.
#[derive(Default)]
pub(super) struct Budget {
    sheets: usize,
    text: usize,
    /// In the sheets before this one.
    cells: usize,
    /// The rows and columns of this one.
    size: (usize, usize),
}

impl Budget {
    pub fn begin_sheet(&mut self) -> Result<(), String> {
        let (rows, columns) = std::mem::take(&mut self.size);
        self.cells += rows * columns;
        self.sheets += 1;
        if self.sheets > limits::SHEETS {
            return Err(over_limit(format!("{} sheets", limits::SHEETS)));
        }
        Ok(())
    }

    /// Makes room for the sheet to reach a place, and for some bytes of text.
    pub fn spend(&mut self, (row, column): Place, text: usize) -> Result<(), String> {
        let (rows, columns) = self.size;
        self.size = (rows.max(row.saturating_add(1)), columns.max(column.saturating_add(1)));
        if self.size.0.saturating_mul(self.size.1) > limits::TABLE_CELLS - self.cells {
            return Err(over_limit(format!("{} cells", limits::TABLE_CELLS)));
        }
        self.text = self.text.saturating_add(text);
        if self.text > limits::UNPACKED_SIZE {
            return Err(over_unpacked_size());
        }
        Ok(())
    }
}

/// Cells that are merged into one.
pub(super) struct Merge {
    pub rows: RangeInclusive<usize>,
    pub columns: RangeInclusive<usize>,
}

/// One sheet's cells that are not empty.
#[derive(Default)]
pub(super) struct Grid(BTreeMap<Place, Cell>);

impl Grid {
    pub fn put(&mut self, place: Place, cell: Cell, budget: &mut Budget) -> Result<(), String> {
        if cell != Cell::default() {
            budget.spend(place, cell.text.len())?;
            self.0.insert(place, cell);
        }
        Ok(())
    }

    pub fn mark_formula(&mut self, place: Place, budget: &mut Budget) -> Result<&mut Cell, String> {
        budget.spend(place, 0)?;
        let cell = self.0.entry(place).or_default();
        if cell.origin == Origin::Typed {
            cell.origin = Origin::Formula;
        }
        Ok(cell)
    }

    /// A merged cell belongs to each of its rows. Only a value belongs to each of its columns,
    /// since a title or a header that spans several is not theirs.
    pub fn spread(&mut self, merge: &Merge, budget: &mut Budget) -> Result<(), String> {
        let (top, left) = (*merge.rows.start(), *merge.columns.start());
        let Some(cell) = self.0.get(&(top, left)).cloned() else { return Ok(()) };
        let right = if number::is_value(&cell.text) { *merge.columns.end() } else { left };
        for row in merge.rows.clone() {
            for column in left..=right {
                // An empty text costs a byte here, so that overlapping merges cannot go on for ever.
                budget.spend((row, column), cell.text.len() + 1)?;
                self.0.insert((row, column), cell.clone());
            }
        }
        Ok(())
    }

    pub fn add_to(self, book: &mut Workbook, about: &calamine::Sheet) {
        let mut rows = BTreeMap::<usize, Vec<Cell>>::new();
        for ((row, column), cell) in self.0 {
            let cells = rows.entry(row).or_default();
            cells.resize(column, Cell::default());
            cells.push(cell);
        }
        let rows = rows.into_iter().filter_map(|(row, cells)| Row::new(Line::Row(row + 1), cells));
        let (comments, rows): (Vec<_>, _) = rows.partition(table::is_comment);
        let comments = comments.iter().map(Row::as_title).collect();
        let sheet = Sheet { name: about.name.clone(), rows, comments, is_assignments: false };
        match about.visible {
            SheetVisible::Visible => book.shown.push(sheet),
            SheetVisible::Hidden | SheetVisible::VeryHidden => book.hidden.push(sheet),
        }
    }
}

/// A cell as it would be typed. `shown` is how a number is displayed, or the format that does so.
pub(super) fn cell(data: &Data, shown: &str) -> Cell {
    match data {
        Data::Float(value) => Cell::typed(&as_typed(*value, shown)),
        Data::DateTime(_) | Data::DateTimeIso(_) | Data::DurationIso(_) => {
            Cell { text: "(a date)".into(), origin: Origin::Date }
        }
        other => Cell::typed(&other.to_string()),
    }
}

/// A format can change what a number means to its reader: it may show 1 as 100%, or 46 as 46H.
fn as_typed(value: f64, shown: &str) -> String {
    // A spreadsheet shows 15 figures, so a sum that it shows as 70 may be 69.99999999999999.
    let round = |value: f64| format!("{value:.14e}").parse().unwrap_or(value);
    let shown = shown.to_lowercase().replace(['"', '\\', ' '], "");
    if shown.contains('%') {
        format!("{}%", round(value * 100.0))
    } else if shown.ends_with('h') || shown.starts_with("0x") {
        format!("{}H", round(value))
    } else {
        round(value).to_string()
    }
}
