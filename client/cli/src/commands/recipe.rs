//! `crtbench recipe`.

use anyhow::bail;
use crtbench_client::{Bench, Device, v1};
use serde_json::{Value, json};

use crate::output::{Output, table};
use crate::words;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the built-in recipes for a device's chip. The first is the default
    List {
        /// The device's name
        device: String,
    },
    /// Print a built-in recipe's file, to copy and edit
    Show {
        /// The device's name
        device: String,
        /// The recipe's name
        name: String,
    },
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { device } => {
                let recipes = bench.device(device).recipes().await?;
                let value = Value::from_iter(recipes.iter().map(recipe_json));
                let rows = recipes.into_iter().map(|each| [each.name, each.summary]);
                out.show(value, table(["RECIPE", "SUMMARY"], rows))
            }
            Self::Show { device, name } => {
                let recipe = built_in(&bench.device(device), &name).await?;
                out.show(recipe_json(&recipe), recipe.file.lines().map(String::from))
            }
        }
    }
}

pub async fn built_in(device: &Device, name: &str) -> anyhow::Result<v1::BuiltInRecipe> {
    let recipes = device.recipes().await?;
    let Some(recipe) = recipes.iter().find(|each| each.name == name) else {
        let names = words::join(recipes.iter().map(|each| &each.name), ", ");
        bail!("{} has no built-in recipe `{name}`; choose from {names}", device.name());
    };
    Ok(recipe.clone())
}

fn recipe_json(recipe: &v1::BuiltInRecipe) -> Value {
    json!({ "name": recipe.name, "summary": recipe.summary, "file": recipe.file })
}
