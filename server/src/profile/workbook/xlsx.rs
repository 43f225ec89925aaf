//! Reads an .xlsx file one cell at a time, so that no sheet is ever held whole.

use std::io::Cursor;

use calamine::{Dimensions, Reader, SheetType, Xlsx};
use quick_xml::events::Event;

use super::grid::{self, Budget, Grid, Merge, Place};
use super::{Part, Workbook, damaged, walk};

type File<'a> = Xlsx<Cursor<&'a [u8]>>;

pub(super) fn read(bytes: &[u8], parts: &[Part]) -> Result<Workbook, String> {
    let mut file = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let (mut book, mut budget) = (Workbook::default(), Budget::default());
    let has_results = !parts.iter().any(asks_for_calculation);
    let sheets = file.sheets_metadata().to_vec();
    for about in sheets.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
        budget.begin_sheet()?;
        read_sheet(&mut file, &about.name, has_results, &mut budget)?.add_to(&mut book, about);
    }
    for part in parts.iter().filter(|part| has_comments(part)) {
        walk(&part.bytes, |event| {
            if let Event::Text(text) = event {
                book.comments.push(text.xml10_content().into_owned());
            }
            Ok(())
        })?;
    }
    Ok(book)
}

/// A library that writes formulas saves 0 for each, and asks whatever opens the file to work them out.
fn asks_for_calculation(part: &Part) -> bool {
    part.name == b"xl/workbook.xml"
        && String::from_utf8_lossy(&part.bytes).contains(r#"fullCalcOnLoad="1""#)
}

fn has_comments(part: &Part) -> bool {
    let folders: [&[u8]; 3] = [b"xl/comments", b"xl/threadedComments/", b"xl/drawings/drawing"];
    folders.iter().any(|folder| part.name.starts_with(folder)) && part.name.ends_with(b".xml")
}

fn read_sheet(
    file: &mut File,
    name: &str,
    has_results: bool,
    budget: &mut Budget,
) -> Result<Grid, String> {
    let mut grid = Grid::default();
    let mut cells = file.worksheet_cells_reader(name).map_err(damaged)?;
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(damaged)? {
        let format = cells.styles().get(style).and_then(|style| style.number_format.as_ref());
        let format = format.map_or("", |format| &format.format_code);
        // Excel allows no longer one, and each cell would pay for it.
        let format = if format.len() > 255 { "" } else { format };
        let read = grid::cell(&cell.get_value().clone().into(), format);
        grid.put(place(cell.get_position()), read, budget)?;
    }
    drop(cells);

    // calamine gives a cell's format or its formula, but not both in one pass.
    let mut cells = file.worksheet_cells_reader(name).map_err(damaged)?;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        if cell.formula.is_some() {
            let marked = grid.mark_formula(place(cell.pos), budget)?;
            if !has_results {
                marked.text.clear();
            }
        }
    }
    drop(cells);

    for Dimensions { start, end } in file.merge_cells_by_sheet_name(name).map_err(damaged)? {
        let ((top, left), (bottom, right)) = (place(start), place(end));
        grid.spread(&Merge { rows: top..=bottom, columns: left..=right }, budget)?;
    }
    Ok(grid)
}

fn place((row, column): (u32, u32)) -> Place {
    (row as usize, column as usize)
}
