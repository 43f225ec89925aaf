//! A folder with a station's own certificate authority, and the credentials that it has issued.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crtbench_proto::v1::Role;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use super::AccessError;
use super::credentials::{Credential, Credentials, Fingerprint, check_caller_name, role_named};
use crate::config::Tls;
use crate::{encoding, text};

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// A caller's name and role, written `NAME:ROLE`.
#[derive(Clone, Debug)]
pub struct Client {
    /// Their name in the log.
    pub name: String,
    /// What they may do.
    pub role: Role,
}

impl FromStr for Client {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, role) =
            text.rsplit_once(':').ok_or("expected NAME:ROLE, such as rack1:operator")?;
        check_caller_name(name)?;
        Ok(Self { name: name.to_owned(), role: role_named(role)? })
    }
}

/// The folder. Its certificates never expire, because a Pi's clock cannot be trusted to say when.
pub struct Pki(PathBuf);

impl Pki {
    /// The folder at this path, which need not exist yet.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self(folder.into())
    }

    /// What a server needs of it for TLS.
    pub fn tls(&self) -> Tls {
        let [certificate, key] = ["server.pem", "server.key"].map(|name| self.0.join(name));
        Tls { certificate, key, client_ca: Some(self.authority()) }
    }

    /// The certificate that clients must trust.
    pub fn authority(&self) -> PathBuf {
        self.0.join("ca.pem")
    }

    /// The list of callers.
    pub fn credentials(&self) -> PathBuf {
        self.0.join("credentials.toml")
    }

    /// A caller's certificate, key and token.
    pub fn client_files(&self, name: &str) -> [PathBuf; 3] {
        ["pem", "key", "token"].map(|ending| self.0.join(format!("clients/{name}.{ending}")))
    }

    /// Makes the authority, a server certificate and the first callers. It overwrites nothing.
    pub fn create(&self, hosts: &[String], clients: &[Client]) -> Result<(), AccessError> {
        if fs::read_dir(&self.0).is_ok_and(|mut files| files.next().is_some()) {
            let cause = "it is not empty; add callers to it with `pki add`, or name a new folder";
            return Err(self.fault(cause));
        }
        let server = server_params(hosts).map_err(|cause| self.fault(cause))?;
        check_are_new(clients, &Credentials::default()).map_err(|cause| self.fault(cause))?;
        let folder = DirBuilder::new().recursive(true).mode(0o700).create(self.0.join("clients"));
        folder.map_err(|error| self.fault(error))?;

        let key = KeyPair::generate().map_err(|error| self.fault(error))?;
        let authority = authority_params().self_signed(&key).map_err(|error| self.fault(error))?;
        self.write(&self.0.join("ca.key"), &key.serialize_pem(), PRIVATE)?;
        self.write(&self.authority(), &authority.pem(), PUBLIC)?;
        self.write(&self.credentials(), &Credentials::default().to_toml(), PRIVATE)?;
        let Tls { certificate, key, .. } = self.tls();
        self.issue(server, &certificate, &key)?;
        self.add(clients)
    }

    /// Replaces the server's certificate with one for these hosts.
    pub fn certify(&self, hosts: &[String]) -> Result<(), AccessError> {
        let Tls { certificate, key, .. } = self.tls();
        let server = server_params(hosts).map_err(|cause| self.fault(cause))?;
        self.issue(server, &certificate, &key).map(drop)
    }

    /// Gives each new caller a certificate and a token.
    pub fn add(&self, clients: &[Client]) -> Result<(), AccessError> {
        self.edit(|credentials| {
            check_are_new(clients, credentials).map_err(|cause| self.fault(cause))?;
            clients.iter().try_for_each(|client| {
                credentials.callers.push(self.enrol(client)?);
                Ok(())
            })
        })
    }

    /// Takes a caller off the list.
    pub fn revoke(&self, name: &str) -> Result<(), AccessError> {
        self.edit(|Credentials { callers }| {
            if callers.extract_if(.., |each| each.name == name).count() > 0 {
                return Ok(());
            }
            Err(self.fault(text::unknown("caller", name, callers.iter().map(|each| &*each.name))))
        })
    }

    /// Everyone on the list.
    pub fn callers(&self) -> Result<Vec<Client>, AccessError> {
        let callers = Credentials::load(&self.credentials())?.callers.into_iter();
        Ok(callers.map(|Credential { name, role, .. }| Client { name, role }).collect())
    }

    /// Under a lock, or an addition at the same moment could undo a revocation.
    fn edit(
        &self,
        change: impl FnOnce(&mut Credentials) -> Result<(), AccessError>,
    ) -> Result<(), AccessError> {
        let lock = File::open(&self.0).and_then(|folder| folder.lock().map(|()| folder));
        let _lock = lock.map_err(|error| self.fault(error))?;
        let mut credentials = Credentials::load(&self.credentials())?;
        change(&mut credentials)?;
        self.write(&self.credentials(), &credentials.to_toml(), PRIVATE)
    }

    fn enrol(&self, Client { name, role }: &Client) -> Result<Credential, AccessError> {
        let [certificate, key, token_file] = self.client_files(name);
        let params = leaf(CertificateParams::default(), name, ExtendedKeyUsagePurpose::ClientAuth);
        let certificate = self.issue(params, &certificate, &key)?;
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| self.fault(error))?;
        let token = format!("crtbench_{}", hex::encode(secret));
        self.write(&token_file, &format!("{token}\n"), PRIVATE)?;
        Ok(Credential {
            name: name.clone(),
            role: *role,
            token_sha256: Some(Fingerprint::of(token.as_bytes())),
            certificate_sha256: Some(Fingerprint::of(certificate.der())),
        })
    }

    fn issue(
        &self,
        params: CertificateParams,
        certificate_file: &Path,
        key_file: &Path,
    ) -> Result<Certificate, AccessError> {
        let path = self.0.join("ca.key");
        let pem = encoding::read(&path).map_err(|cause| AccessError::new(&path, cause))?;
        let signer = KeyPair::from_pem(&pem).map_err(|error| AccessError::new(&path, error))?;
        let key = KeyPair::generate().map_err(|error| self.fault(error))?;
        let certificate = params.signed_by(&key, &Issuer::new(authority_params(), signer));
        let certificate = certificate.map_err(|error| self.fault(error))?;
        self.write(key_file, &key.serialize_pem(), PRIVATE)?;
        self.write(certificate_file, &certificate.pem(), PUBLIC)?;
        Ok(certificate)
    }

    /// Whole or not at all, and owned as the folder is, so that root leaves it readable to the server.
    fn write(&self, path: &Path, text: &str, mode: u32) -> Result<(), AccessError> {
        let attempt = || -> io::Result<()> {
            let (mut file, folder) =
                (tempfile::NamedTempFile::new_in(&self.0)?, self.0.metadata()?);
            file.write_all(text.as_bytes())?;
            file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
            if file.as_file().metadata()?.uid() != folder.uid() {
                fchown(file.as_file(), Some(folder.uid()), Some(folder.gid()))?;
            }
            file.as_file().sync_all()?;
            file.persist(path)?;
            File::open(&self.0)?.sync_all()
        };
        attempt().map_err(|error| AccessError::new(path, format!("cannot write it: {error}")))
    }

    fn fault(&self, cause: impl ToString) -> AccessError {
        AccessError::new(&self.0, cause)
    }
}

fn check_are_new(clients: &[Client], credentials: &Credentials) -> Result<(), String> {
    let mut names: Vec<_> = credentials.callers.iter().map(|each| &each.name).collect();
    clients.iter().try_for_each(|Client { name, .. }| {
        if names.contains(&name) {
            return Err(format!("there is already a caller named `{name}`; revoke that one first"));
        }
        names.push(name);
        Ok(())
    })
}

/// Always the same, so that the key alone is enough to issue more.
fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "crtbench station authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn server_params(hosts: &[String]) -> Result<CertificateParams, String> {
    let is_name = |host: &str| {
        let is_letter = |byte: u8| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte);
        !host.is_empty() && host.bytes().all(is_letter)
    };
    let is_bad = |host: &&String| host.parse::<std::net::IpAddr>().is_err() && !is_name(host);
    if let Some(host) = hosts.iter().find(is_bad) {
        return Err(format!(
            "`{host}` is no host name or IP address; leave out any scheme or port"
        ));
    }
    let loopback = LOOPBACK.map(String::from).into_iter().filter(|name| !hosts.contains(name));
    let names: Vec<String> = hosts.iter().cloned().chain(loopback).collect();
    let params = CertificateParams::new(names).map_err(|error| error.to_string())?;
    Ok(leaf(params, "crtbench-server", ExtendedKeyUsagePurpose::ServerAuth))
}

fn leaf(
    mut params: CertificateParams,
    name: &str,
    purpose: ExtendedKeyUsagePurpose,
) -> CertificateParams {
    params.distinguished_name.push(DnType::CommonName, name);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![purpose];
    params.use_authority_key_identifier_extension = true;
    params
}
