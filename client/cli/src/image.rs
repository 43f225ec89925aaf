//! The files of images and maps, as a command line names them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use crtbench_client::v1::image::Source;
use crtbench_client::{map_file, stored_map, v1};

use crate::commands::{folder_of, upload_up_to};
use crate::parse;

/// Enough for the server to see that a file is over its limit, and to say what that is.
const MOST: u64 = 1024 * 1024 + 1;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// The bytes themselves
    Bin,
    /// Intel HEX
    Hex,
    /// Motorola S-records
    Srec,
}

impl From<Format> for v1::ImageFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Bin => Self::Binary,
            Format::Hex => Self::IntelHex,
            Format::Srec => Self::SRecords,
        }
    }
}

pub fn upload(path: &Path) -> anyhow::Result<Vec<u8>> {
    upload_up_to(path, MOST)
}

pub fn file(path: &Path, format: Option<Format>) -> anyhow::Result<v1::ImageFile> {
    let format = format.map(v1::ImageFormat::from).unwrap_or_default().into();
    Ok(v1::ImageFile { content: upload(path)?, format })
}

/// A file, `before:SEQ` or `after:SEQ`.
pub fn source(given: &Path) -> anyhow::Result<v1::Image> {
    let seq = |prefix| given.to_str()?.strip_prefix(prefix)?.parse().ok();
    let source = match (seq("before:"), seq("after:")) {
        (Some(seq), _) => Source::BeforeSeq(seq),
        (_, Some(seq)) => Source::AfterSeq(seq),
        (None, None) => Source::File(file(given, None)?),
    };
    Ok(v1::Image { source: Some(source) })
}

/// A file if there is one of that name, or if it ends in `.toml`. Otherwise `NAME[@VERSION]`.
pub fn map(given: &Path) -> anyhow::Result<v1::MapChoice> {
    let is_file = given == Path::new("-") || (given.exists() && !given.is_dir());
    match given.to_str().filter(|name| !is_file && !name.to_lowercase().ends_with(".toml")) {
        Some(name) => {
            let v1::MapRef { name, version } = parse::map(name).map_err(anyhow::Error::msg)?;
            Ok(stored_map(name, version))
        }
        None => Ok(map_file(upload(given)?)),
    }
}

/// Where an image is to be saved.
#[derive(clap::Args)]
pub struct Destination {
    /// A new file, or - for standard output
    pub file: PathBuf,
    /// The file's format; by default its ending decides
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Replace the file if it exists
    #[arg(long)]
    overwrite: bool,
}

impl Destination {
    pub fn new(file: PathBuf) -> Self {
        Self { file, format: None, overwrite: false }
    }

    pub fn is_stdout(&self) -> bool {
        self.file == Path::new("-")
    }

    pub fn format(&self) -> v1::ImageFormat {
        let ending = self.file.extension().unwrap_or_default().to_ascii_lowercase();
        let by_ending = match ending.to_str().unwrap_or_default() {
            "hex" | "ihex" | "ihx" => Format::Hex,
            "srec" | "s19" | "s28" | "s37" | "mot" => Format::Srec,
            _ => Format::Bin,
        };
        self.format.unwrap_or(by_ending).into()
    }

    /// `read` typed for `write` would otherwise destroy the only good image.
    pub fn check_free(&self) -> anyhow::Result<()> {
        let is_taken = self.file.metadata().is_ok_and(|file| file.len() > 0) && !self.is_stdout();
        let name = self.file.display();
        ensure!(
            self.overwrite || !is_taken,
            "{name} exists already; name a new file, or give --overwrite"
        );
        Ok(())
    }

    /// The file appears only once it is whole and on the disk.
    pub fn save(&self, content: &[u8]) -> anyhow::Result<()> {
        let cannot = || format!("cannot write {}", self.file.display());
        if self.is_stdout() {
            return Ok(io::stdout().write_all(content)?);
        }
        // A rename would replace a link or a device, not write to it.
        if self.file.symlink_metadata().is_ok_and(|file| !file.is_file()) {
            return fs::write(&self.file, content).with_context(cannot);
        }
        // Made as any other file is, and not for its owner alone.
        let made =
            tempfile::Builder::new().make_in(folder_of(&self.file), |path| File::create_new(path));
        let mut file = made.with_context(cannot)?;
        file.write_all(content).and_then(|()| file.as_file().sync_all()).with_context(cannot)?;
        file.persist(&self.file).map(drop).with_context(cannot)
    }
}
