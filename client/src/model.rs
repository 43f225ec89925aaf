//! Models, which say how a unit of one type is taken through a station.

use std::path::Path;

use crtbench_proto::v1::model_service_client::ModelServiceClient;
use tokio::fs::File;
use tokio::io::{self, AsyncReadExt};

use crate::device::write;
use crate::link::rpc;
use crate::{Bench, Error, Result, v1};

/// Enough for the server to see that a model's own file is over its limit, and to say what that is.
const MOST_TEXT: u64 = 128 * 1024;
/// The server's limit on the files that a model names, together.
const MOST_NAMED: u64 = 1024 * 1024;

impl Bench {
    /// The latest version of each model.
    pub async fn models(&self) -> Result<Vec<v1::Model>> {
        self.model_versions("").await
    }

    /// Every version of one model, oldest first.
    pub async fn model_versions(&self, name: impl Into<String>) -> Result<Vec<v1::Model>> {
        let message = v1::ListModelsRequest { name: name.into() };
        Ok(self.link.call(rpc!(ModelServiceClient::list_models), message).await?.models)
    }

    /// One version of a model, with its text and the files that it names. Version 0 is the latest.
    pub async fn model(&self, model: v1::ModelRef) -> Result<v1::GetModelResponse> {
        let message = v1::GetModelRequest { model: Some(model) };
        self.link.call(rpc!(ModelServiceClient::get_model), message).await
    }

    /// Stores a model's file, and the files that it names, as the model's next version. A request
    /// id is made up if the options have none.
    pub async fn import_model(
        &self,
        path: impl AsRef<Path>,
        options: v1::WriteOptions,
    ) -> Result<v1::ImportModelResponse> {
        let request = self.read_model(path.as_ref()).await?;
        let message = |options| v1::ImportModelRequest { options, ..request };
        write(&self.link, options, rpc!(ModelServiceClient::import_model), message).await
    }

    /// Checks a model as [`Bench::import_model`] does, and stores nothing.
    pub async fn check_model(&self, path: impl AsRef<Path>) -> Result<v1::ImportModelResponse> {
        let request = self.read_model(path.as_ref()).await?;
        let message = v1::ImportModelRequest { dry_run: true, ..request };
        self.link.call(rpc!(ModelServiceClient::import_model), message).await
    }

    /// Takes one version of a model out of use for good, or with version 0, every version. The
    /// options must have a reason.
    pub async fn retire_model(
        &self,
        model: v1::ModelRef,
        options: v1::WriteOptions,
    ) -> Result<v1::RetireModelResponse> {
        let message = |options| v1::RetireModelRequest { model: Some(model), options };
        write(&self.link, options, rpc!(ModelServiceClient::retire_model), message).await
    }

    /// Gives a model to every station of the line, as `line/NAME`.
    pub async fn release_model(
        &self,
        model: v1::ModelRef,
        options: v1::WriteOptions,
    ) -> Result<v1::ReleaseModelResponse> {
        let message = |options| v1::ReleaseModelRequest { model: Some(model), options };
        write(&self.link, options, rpc!(ModelServiceClient::release_model), message).await
    }

    async fn read_model(&self, path: &Path) -> Result<v1::ImportModelRequest> {
        let failed = |cause| Error::File { path: path.into(), cause };
        let content = read_up_to(path, MOST_TEXT).await;
        let content = content.map_err(|error| failed(format!("cannot read it: {error}")))?;
        let message = v1::ListNamedFilesRequest { content: content.clone() };
        let named = self.link.call(rpc!(ModelServiceClient::list_named_files), message).await?;

        let (text, mut room) = (decode(&content), MOST_NAMED);
        let mut request = v1::ImportModelRequest { content, ..Default::default() };
        for v1::NamedFile { name, line } in named.files {
            let failed = |cause| failed(format!("line {line}: {cause}"));
            if !is_quoted(&name, &text) {
                return Err(failed(format!(
                    "the server asks for `{name}`, which the model does not spell out; \
                     write a file's name in UTF-8, with no escapes"
                )));
            }
            let file = path.with_file_name(&name);
            let bytes = read_up_to(&file, room + 1).await;
            let bytes = bytes
                .map_err(|error| failed(format!("cannot read {}: {error}", file.display())))?;
            room = room.checked_sub(bytes.len() as u64).ok_or_else(|| {
                failed(format!("with {name}, the files that the model names are over 1 MiB"))
            })?;
            request.files.insert(name, bytes);
        }
        Ok(request)
    }
}

async fn read_up_to(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).await?.take(most).read_to_end(&mut bytes).await?;
    Ok(bytes)
}

/// Windows may have saved it as UTF-16.
fn decode(content: &[u8]) -> String {
    let (rest, unit): (_, fn([u8; 2]) -> u16) = match content {
        [0xFF, 0xFE, rest @ ..] => (rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => (rest, u16::from_be_bytes),
        _ => return String::from_utf8_lossy(content).into(),
    };
    String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
}

/// Whether the text has this name as a whole string. Otherwise a server could ask for any file.
fn is_quoted(name: &str, text: &str) -> bool {
    let escaped = name.replace('\\', r"\\");
    text.contains(&format!("'{name}'")) || text.contains(&format!("\"{escaped}\""))
}
