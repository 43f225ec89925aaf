//! Reads an .ods file.
//!
//! calamine expands every repeated row and cell as it opens one, so the file is surveyed first.
//! The survey also finds what calamine leaves out: merges, comments and how numbers are shown.

use std::collections::HashMap;
use std::io::Cursor;

use calamine::{Ods, Reader};
use quick_xml::events::{BytesStart, Event};

use super::grid::{self, Budget, Grid, Merge, Place};
use super::{Workbook, damaged, walk};

/// What an empty cell is charged, in bytes of text. It lets calamine hold about a million of them.
const EMPTY_CELL_COST: usize = 4;

pub(super) fn read(bytes: &[u8], content: &[u8]) -> Result<Workbook, String> {
    let mut survey = Survey::default();
    walk(content, |event| survey.take(&event))?;
    let mut file = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let sheets = file.sheets_metadata().to_vec();
    if sheets.len() != survey.sheets.len() {
        return Err(damaged("a sheet has no name"));
    }
    let mut book = Workbook { comments: survey.comments, ..Workbook::default() };
    let mut budget = Budget::default();
    for (about, extras) in sheets.iter().zip(survey.sheets) {
        budget.begin_sheet()?;
        let mut grid = Grid::default();
        let values = file.worksheet_range(&about.name).map_err(damaged)?;
        for (place, data) in used_cells(&values) {
            let shown = extras.shown.get(&place).map_or("", String::as_str);
            grid.put(place, grid::cell(data, shown), &mut budget)?;
        }
        for (place, _) in used_cells(&file.worksheet_formula(&about.name).map_err(damaged)?) {
            grid.mark_formula(place, &mut budget)?;
        }
        extras.merges.iter().try_for_each(|merge| grid.spread(merge, &mut budget))?;
        grid.add_to(&mut book, about);
    }
    Ok(book)
}

fn used_cells<T: calamine::CellType>(
    range: &calamine::Range<T>,
) -> impl Iterator<Item = (Place, &T)> {
    let (top, left) = range.start().unwrap_or_default();
    let cells = range.used_cells();
    cells.map(move |(row, column, value)| ((top as usize + row, left as usize + column), value))
}

#[derive(Default)]
struct Extras {
    merges: Vec<Merge>,
    /// Each cell's text, which for a number is how it is displayed.
    shown: HashMap<Place, String>,
}

/// A cell whose end has not come yet.
struct OpenCell {
    repeats: usize,
    is_filled: bool,
    /// The bytes that one copy of it will take.
    size: usize,
    text: String,
}

#[derive(Default)]
struct Survey {
    sheets: Vec<Extras>,
    comments: Vec<String>,
    budget: Budget,
    /// How many of a table, a row and a cell are open.
    depth: usize,
    place: Place,
    row_repeats: usize,
    /// The empty cells that the row ends with so far.
    padding: usize,
    cell: Option<OpenCell>,
    is_in_comment: bool,
}

/// How deep in a table an element belongs.
fn depth_of(element: &str) -> Option<usize> {
    match element {
        "table:table" => Some(0),
        "table:table-row" => Some(1),
        "table:table-cell" | "table:covered-table-cell" => Some(2),
        _ => None,
    }
}

impl Survey {
    fn take(&mut self, event: &Event) -> Result<(), String> {
        match event {
            Event::Start(element) => self.begin(element)?,
            Event::End(element) => self.end(element.name().as_ref())?,
            Event::Text(text) if self.is_in_comment => {
                self.comments.push(text.xml10_content().into_owned())
            }
            Event::Text(text) => self.cell.iter_mut().for_each(|cell| cell.text += text),
            _ => {}
        }
        if let Some(cell) = &mut self.cell {
            cell.size = cell.size.saturating_add(event.len());
        }
        Ok(())
    }

    fn begin(&mut self, element: &BytesStart) -> Result<(), String> {
        let name = element.name();
        let depth = depth_of(name.as_ref());
        // calamine would count such a table's cells differently.
        if depth.is_some_and(|depth| depth != self.depth) {
            return Err(damaged("it has a table inside a table"));
        }
        self.depth += usize::from(depth.is_some());
        match (depth, name.as_ref(), &mut self.cell) {
            (Some(0), ..) => {
                self.budget.begin_sheet()?;
                self.sheets.push(Extras::default());
                self.place = (0, 0);
            }
            (Some(1), ..) => self.row_repeats = count(element, "table:number-rows-repeated")?,
            (Some(_), ..) => self.begin_cell(element)?,
            (None, "text:s", Some(cell)) => {
                cell.size = cell.size.saturating_add(count(element, "text:c")?)
            }
            (None, "office:annotation", _) => self.is_in_comment = true,
            (None, ..) => {}
        }
        Ok(())
    }

    fn begin_cell(&mut self, element: &BytesStart) -> Result<(), String> {
        let is_filled = ["value", "formula"].iter().any(|word| element.contains(word));
        let repeats = count(element, "table:number-columns-repeated")?;
        // Not every program saves the text that it displays.
        let text = if element.contains(r#"value-type="percentage""#) { "%" } else { "" }.into();
        self.cell = Some(OpenCell { repeats, is_filled, size: 0, text });
        let rows = count(element, "table:number-rows-spanned")?;
        let columns = count(element, "table:number-columns-spanned")?;
        if let Some(sheet) = self.sheets.last_mut().filter(|_| rows > 1 || columns > 1) {
            let span = |first: usize, count: usize| first..=first.saturating_add(count - 1);
            let (top, left) = self.place;
            sheet.merges.push(Merge { rows: span(top, rows), columns: span(left, columns) });
        }
        Ok(())
    }

    fn end(&mut self, element: &str) -> Result<(), String> {
        match depth_of(element) {
            Some(0) => {}
            Some(1) => {
                self.place = (self.place.0.saturating_add(self.row_repeats), 0);
                self.padding = 0;
            }
            Some(_) => self.end_cell()?,
            None => {
                self.is_in_comment &= element != "office:annotation";
                return Ok(());
            }
        }
        self.depth = self.depth.saturating_sub(1);
        Ok(())
    }

    fn end_cell(&mut self) -> Result<(), String> {
        let Some((cell, sheet)) = self.cell.take().zip(self.sheets.last_mut()) else {
            return Ok(());
        };
        let (top, left) = self.place;
        let (bottom, right) =
            (top.saturating_add(self.row_repeats), left.saturating_add(cell.repeats));
        self.place.1 = right;
        // A spreadsheet pads each sheet out to its edges with empty cells. calamine holds a run of
        // them only if another cell follows it in the row, and then only once for repeated rows.
        let padding = std::mem::take(&mut self.padding);
        self.budget.spend((0, 0), padding.saturating_mul(EMPTY_CELL_COST))?;
        if !cell.is_filled {
            self.padding = cell.repeats;
            return Ok(());
        }
        let copies = self.row_repeats.saturating_mul(cell.repeats);
        self.budget.spend((bottom - 1, right - 1), cell.size.saturating_mul(copies))?;
        for place in (top..bottom).flat_map(|row| (left..right).map(move |column| (row, column))) {
            sheet.shown.insert(place, cell.text.clone());
        }
        Ok(())
    }
}

/// An attribute that counts something, which is 1 if it is absent.
fn count(element: &BytesStart, name: &str) -> Result<usize, String> {
    let mut count = 1;
    // Going through them all is what finds an attribute that is given twice.
    for attribute in element.attributes() {
        let attribute = attribute.map_err(damaged)?;
        if attribute.key.as_ref() == name {
            let parsed = attribute.value.parse().ok().filter(|&count| count > 0);
            count = parsed.ok_or_else(|| damaged(format!("{name} is not a count")))?;
        }
    }
    Ok(count)
}
