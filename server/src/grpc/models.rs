//! `ModelService`.

use crtbench_proto::v1::model_service_server::ModelService;
use crtbench_proto::v1::{self, ErrorReason};
use tonic::{Request, Response};

use super::call::Call;
use super::profiles::{self, retirement};
use super::{Api, Reply, convert};
use crate::model::{self, ModelVersion};
use crate::profile::Reference;
use crate::station::Failure;
use crate::workflow::models::{self, Import, Imported};

#[tonic::async_trait]
impl ModelService for Api {
    async fn list_models(
        &self,
        request: Request<v1::ListModelsRequest>,
    ) -> Reply<v1::ListModelsResponse> {
        let found = match &*request.get_ref().name {
            "" => self.station.models().latest(),
            name => self.station.models().versions(name)?,
        };
        let models = found.iter().map(|stored| self.model_outline(stored)).collect();
        Ok(Response::new(v1::ListModelsResponse { models }))
    }

    async fn get_model(
        &self,
        request: Request<v1::GetModelRequest>,
    ) -> Reply<v1::GetModelResponse> {
        let found = self.station.models().get(&reference(request.into_inner().model))?;
        let model =
            Some(v1::Model { text: found.content.text.clone(), ..self.model_outline(&found) });
        Ok(Response::new(v1::GetModelResponse { model, files: found.content.files() }))
    }

    async fn list_named_files(
        &self,
        request: Request<v1::ListNamedFilesRequest>,
    ) -> Reply<v1::ListNamedFilesResponse> {
        let files = model::named_files(&request.get_ref().content);
        let files = files.map_err(|cause| Failure::new(ErrorReason::BadFile, cause))?;
        Ok(Response::new(v1::ListNamedFilesResponse { files }))
    }

    async fn import_model(
        &self,
        request: Request<v1::ImportModelRequest>,
    ) -> Reply<v1::ImportModelResponse> {
        let (call, v1::ImportModelRequest { content, files, dry_run, options }) =
            Call::open(request);
        let import = Import { file: content, files, is_dry_run: dry_run };
        let Imported { version, receipt, notes } =
            self.station.import_model(import, call.context(options)).await?;
        let (model, receipt) =
            (Some(self.model_outline(&version.stored)), receipt.map(convert::receipt));
        Ok(Response::new(v1::ImportModelResponse { model, receipt, is_new: version.is_new, notes }))
    }

    async fn retire_model(
        &self,
        request: Request<v1::RetireModelRequest>,
    ) -> Reply<v1::RetireModelResponse> {
        let (call, v1::RetireModelRequest { model, options }) = Call::open(request);
        let (retired, receipt) =
            self.station.models().retire(reference(model), call.context(options)).await?;
        let models = retired.iter().map(|stored| self.model_outline(stored)).collect();
        Ok(Response::new(v1::RetireModelResponse {
            models,
            receipt: Some(convert::receipt(receipt)),
        }))
    }

    async fn release_model(
        &self,
        request: Request<v1::ReleaseModelRequest>,
    ) -> Reply<v1::ReleaseModelResponse> {
        let (call, v1::ReleaseModelRequest { model, options }) = Call::open(request);
        let (released, receipt) =
            self.station.release_model(reference(model), call.context(options)).await?;
        let (model, receipt) =
            (Some(self.model_outline(&released)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::ReleaseModelResponse { model, receipt }))
    }
}

impl Api {
    /// All but its text.
    fn model_outline(&self, stored: &ModelVersion) -> v1::Model {
        let mut outline = v1::Model {
            name: stored.name.clone(),
            version: stored.version,
            caller: stored.caller.clone(),
            time: Some(convert::timestamp(stored.time)),
            reason: stored.reason.clone(),
            retirement: retirement(stored, self.station.models()),
            ..v1::Model::default()
        };
        let checked = models::open(stored).and_then(|model| {
            outline.modes.clone_from(&model.modes);
            outline.devices = model.devices.iter().map(|device| device.name.clone()).collect();
            outline.steps = model.turns().into_iter().map(Into::into).collect();
            self.station.check_model(&model)
        });
        v1::Model { obstacle: checked.err().map(|it| it.message).unwrap_or_default(), ..outline }
    }
}

pub(super) fn reference(message: Option<v1::ModelRef>) -> Reference {
    profiles::reference(
        message.map(|v1::ModelRef { name, version }| v1::ProfileRef { name, version }),
    )
}
