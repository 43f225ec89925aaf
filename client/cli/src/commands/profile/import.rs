//! `crtbench profile import`.

use std::path::PathBuf;

use anyhow::Context;
use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use super::{title, to_json};
use crate::commands::{WriteOptions, upload};
use crate::json::text_or_null;
use crate::output::{Output, table};
use crate::words;

#[derive(clap::Args)]
pub struct Command {
    /// The profile; a file of several video modes gives NAME-MODE for each
    name: String,
    /// A CSV, TOML, text, .xlsx or .ods file, or - for standard input
    file: PathBuf,
    /// The chip that it is for, unless the file says
    #[arg(long)]
    chip: Option<String>,
    /// The video mode that it is for, or the one to take from a file of several
    #[arg(long)]
    mode: Option<String>,
    /// The column of values, by its header, its number or its letter
    #[arg(long)]
    column: Option<String>,
    /// How to read a number that has no 0x or H
    #[arg(long, value_enum, ignore_case = true)]
    radix: Option<Radix>,
    /// The sheet of a workbook
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// Show what would be stored, and store nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    options: WriteOptions,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Radix {
    #[value(aliases = ["dec", "10"])]
    Decimal,
    #[value(aliases = ["hexadecimal", "16"])]
    Hex,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let Self { name, file, chip, mode, column, radix, sheet, dry_run, options } = self;
        let [chip, mode, column, sheet] =
            [chip, mode, column, sheet].map(Option::unwrap_or_default);
        let radix = match radix {
            None => v1::Radix::Unspecified,
            Some(Radix::Decimal) => v1::Radix::Decimal,
            Some(Radix::Hex) => v1::Radix::Hex,
        };
        let (content, options, radix) = (upload(&file)?, Some(options.message()), radix.into());
        let request = v1::ImportProfilesRequest {
            name,
            chip,
            mode,
            content,
            options,
            column,
            radix,
            sheet,
            dry_run,
        };
        let reply = bench.import_profiles(request).await;
        let profiles = reply.with_context(|| file.display().to_string())?.profiles;

        // Scripts that import one profile find its keys at the top.
        let mut value = match &profiles[..] {
            [only] => imported_json(only),
            _ => json!({}),
        };
        value["profiles"] = profiles.iter().map(imported_json).collect();
        value["dry_run"] = dry_run.into();
        let mut blocks: Vec<_> = profiles.iter().map(|each| describe(each, dry_run)).collect();
        blocks.extend(dry_run.then(|| vec!["This was a dry run, so nothing was stored.".into()]));
        out.show(value, blocks.join(&String::new()))
    }
}

fn radix_name(imported: &v1::ImportedProfile) -> &'static str {
    match imported.radix() {
        v1::Radix::Unspecified => "",
        v1::Radix::Decimal => "decimal",
        v1::Radix::Hex => "hex",
    }
}

fn describe(imported: &v1::ImportedProfile, is_dry_run: bool) -> Vec<String> {
    let v1::ImportedProfile { sheet, column, radix_reason, values, notes, is_new, .. } = imported;
    let profile = imported.profile.clone().unwrap_or_default();
    let verb = if is_dry_run { "Would store" } else { "Stored" };
    let mut lines = vec![format!("{verb} {}", title(&profile))];
    if !is_new {
        lines.push(format!("  note: version {} already has these values", profile.version));
    }
    let of_sheet = if sheet.is_empty() { String::new() } else { format!("sheet `{sheet}`") };
    let how = [
        ("from", words::join([&of_sheet, column], ", ")),
        ("read as", words::join([radix_name(imported), radix_reason], ", since ")),
    ];
    let how = how.into_iter().filter(|(_, text)| !text.is_empty());
    lines.extend(how.map(|(what, text)| format!("  {what} {text}")));
    lines.extend(notes.iter().map(|note| format!("  note: {note}")));

    let row = |value: &v1::ImportedValue| {
        let v1::ImportedValue { line, name, cell, field, code, by_alias } = value.clone();
        let how = if by_alias { "by alias" } else { "" };
        [line.to_string(), name, cell, field, code.to_string(), how.into()]
    };
    let place = if sheet.is_empty() { "LINE" } else { "ROW" };
    lines.push(String::new());
    lines.extend(table(
        [place, "NAME", "WRITTEN", "FIELD", "CODE", "MATCHED"],
        values.iter().map(row),
    ));
    lines
}

fn imported_json(imported: &v1::ImportedProfile) -> Value {
    let read =
        |v1::ImportedValue { line, name, cell, field, code, by_alias }: &v1::ImportedValue| json!({ "line": line, "name": name, "cell": cell, "field": field, "code": code, "by_alias": by_alias });
    let mut value = to_json(&imported.profile.clone().unwrap_or_default());
    value["new"] = imported.is_new.into();
    value["reading"] = json!({
        "sheet": text_or_null(&imported.sheet),
        "column": text_or_null(&imported.column),
        "radix": text_or_null(radix_name(imported)),
        "radix_reason": text_or_null(&imported.radix_reason),
        "values": Value::from_iter(imported.values.iter().map(read)),
        "notes": imported.notes,
    });
    value
}
