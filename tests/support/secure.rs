//! A server behind TLS, with a caller of each role.

use std::fs;

use crtbench_client::Connector;
use crtbench_server::Server;
use crtbench_server::access::pki::Pki;
use tonic::transport::{Certificate, Channel, ClientTlsConfig};

use super::{Bench, Folder};

pub struct SecureRig {
    pub server: Server,
    pub pki: Pki,
    pub folder: Folder,
}

impl SecureRig {
    /// Each caller is named after its role.
    pub async fn new() -> Self {
        Self::with("").await
    }

    pub async fn with(settings: &str) -> Self {
        let folder = Folder::new(
            "credentials = 'pki/credentials.toml'\n\
             tls = { certificate = 'pki/server.pem', key = 'pki/server.key', client_ca = 'pki/ca.pem' }",
            "",
        );
        folder.edit_config("poll_ms", &format!("{settings}\npoll_ms"));
        let pki = Pki::at(folder.path("pki"));
        let clients = ["viewer", "operator", "engineer"]
            .map(|role| format!("{role}:{role}").parse().unwrap());
        pki.create(&[], &clients).unwrap();
        Self { server: Server::start(&folder.config()).await.unwrap(), pki, folder }
    }

    /// With no credentials yet.
    pub fn connector(&self) -> Connector {
        Connector::new(self.server.address().to_string()).ca_certificate(self.authority())
    }

    pub fn token(&self, name: &str) -> String {
        fs::read_to_string(&self.pki.client_files(name)[2]).unwrap().trim().to_owned()
    }

    pub async fn by_token(&self, name: &str) -> Bench {
        self.connector().token(self.token(name)).connect().await.unwrap()
    }

    pub async fn by_certificate(&self, name: &str) -> Bench {
        let [certificate, key, _] = self.pki.client_files(name).map(|path| fs::read(path).unwrap());
        self.connector().identity(certificate, key).connect().await.unwrap()
    }

    pub async fn channel(&self) -> Channel {
        let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(self.authority()));
        let endpoint = Channel::from_shared(format!("https://{}", self.server.address())).unwrap();
        endpoint.tls_config(tls).unwrap().connect().await.unwrap()
    }

    fn authority(&self) -> Vec<u8> {
        fs::read(self.pki.authority()).unwrap()
    }
}
