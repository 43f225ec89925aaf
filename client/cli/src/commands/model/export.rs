//! Writes a model and its files into a folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use crtbench_client::v1;
use serde_json::json;

use crate::commands::folder_of;
use crate::output::Output;

pub fn write(reply: v1::GetModelResponse, folder: &Path, out: Output) -> anyhow::Result<()> {
    let model = reply.model.unwrap_or_default();
    let (own, files) = lay_out(&model.name, reply.files)?;
    // An empty folder has nothing to overwrite, and no link that leads out of it.
    let is_used = fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!is_used, "{} is not empty; name a new folder", folder.display());

    let mut written = Vec::new();
    for (path, content) in [(own, model.text.clone().into_bytes())].into_iter().chain(files) {
        let path = folder.join(path);
        fs::create_dir_all(folder_of(&path))
            .and_then(|()| File::create_new(&path)?.write_all(&content))
            .with_context(|| format!("cannot write {}", path.display()))?;
        written.push(path.display().to_string());
    }
    let value = json!({ "name": model.name, "version": model.version, "files": written });
    let title = format!("Exported {}", super::title(&model));
    out.show(value, [title].into_iter().chain(written.iter().map(|path| format!("  {path}"))))
}

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Where the model's own file goes within the folder, and where the others do. A model that names
/// `../white.toml` goes one folder down, so that it still finds that file.
fn lay_out(name: &str, files: BTreeMap<String, Vec<u8>>) -> anyhow::Result<(PathBuf, Files)> {
    let is_plain = |letter: char| letter.is_alphanumeric() || "-_".contains(letter);
    let stem = name.trim_start_matches("line/").replace(|letter| !is_plain(letter), "-");
    let climbs = |name: &String| name.split(['/', '\\']).filter(|part| *part == "..").count();
    let depth = files.keys().map(climbs).max().unwrap_or_default();
    let home: PathBuf = std::iter::repeat_n("model", depth).collect();

    let mut placed = Files::new();
    for (name, content) in files {
        let path = resolve(&home, &name).with_context(|| {
            format!("the model names `{name}`, which would lie outside the folder")
        })?;
        // Two spellings may name one file.
        let is_free = placed.get(&path).is_none_or(|other| *other == content);
        ensure!(is_free, "`{name}` and another of the model's files would have the same place");
        placed.insert(path, content);
    }
    let mut own = home.join(format!("{stem}.toml"));
    while placed.contains_key(&own) {
        own.set_extension("model.toml");
    }
    Ok((own, placed))
}

/// Nothing if the name leads out of the folder that `home` is in.
fn resolve(home: &Path, name: &str) -> Option<PathBuf> {
    let mut path = home.to_owned();
    for part in Path::new(name).components() {
        match part {
            Component::Normal(part) => path.push(part),
            Component::CurDir => {}
            Component::ParentDir => path.pop().then_some(())?,
            Component::RootDir | Component::Prefix(_) => return None,
        }
    }
    path.file_name().is_some().then_some(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn places(model: &str, names: &[&str]) -> anyhow::Result<Vec<PathBuf>> {
        let files = names.iter().map(|&name| (name.into(), Vec::new())).collect();
        let (own, others) = lay_out(model, files)?;
        Ok([own].into_iter().chain(others.into_keys()).collect())
    }

    #[test]
    fn every_file_stays_inside_the_folder() {
        let climbing = places("line/m17", &["../white.toml", "./a.csv", "a.csv"]).unwrap();
        assert_eq!(climbing, ["model/m17.toml", "model/a.csv", "white.toml"].map(PathBuf::from));
        assert_eq!(places("../m17", &[]).unwrap(), [PathBuf::from("---m17.toml")]);
        assert!(places("m17", &["/tables/a.csv"]).is_err());
    }

    #[test]
    fn the_model_does_not_take_the_place_of_a_file_that_it_names() {
        let both = places("m17", &["m17.toml"]).unwrap();
        assert_eq!(both, ["m17.model.toml", "m17.toml"].map(PathBuf::from));
    }
}
