//! Who is calling: credentials, and the gate that checks them.

mod credentials;
pub mod pki;

use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use credentials::{Credential, Credentials, Fingerprint};
use crtbench_proto::v1::Role;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// A file of credentials, certificates or keys that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct AccessError {
    path: PathBuf,
    cause: String,
}

impl AccessError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// Somebody whose credentials have been checked.
#[derive(Clone, Debug)]
pub struct Caller {
    /// Their name in the log.
    pub name: String,
    /// What they may do.
    pub role: Role,
    /// Cancelled when these credentials are revoked or changed.
    pub withdrawn: CancellationToken,
}

/// What a call shows of itself. It has no `Debug`, so the token cannot reach a log.
pub struct Evidence<'a> {
    /// A bearer token.
    pub token: Option<&'a [u8]>,
    /// A client certificate, in DER, whose key and issuer TLS has checked.
    pub certificate: Option<&'a [u8]>,
    /// Where the call comes from.
    pub peer: Option<IpAddr>,
}

/// Tells who is calling. Without a file of credentials, everyone is an anonymous engineer.
pub struct Gate(Option<Mutex<Callers>>);

/// The callers in the file as it last was.
struct Callers {
    path: PathBuf,
    stamp: Option<Stamp>,
    members: Vec<(Credential, CancellationToken)>,
}

/// Changes whenever a file does: its inode, its size and the time of its last change.
type Stamp = (u64, u64, i64, i64);

impl Gate {
    /// Reads the file, if there is one.
    pub fn open(credentials: Option<&Path>) -> Result<Self, AccessError> {
        let Some(path) = credentials else { return Ok(Self(None)) };
        let mut callers =
            Callers { path: path.to_owned(), stamp: stamp(path), members: Vec::new() };
        callers.admit(Credentials::load(path)?.callers);
        Ok(Self(Some(Mutex::new(callers))))
    }

    /// The caller, or why there is none. A wrong token is not made good by a certificate.
    pub fn identify(&self, evidence: &Evidence) -> Result<Caller, &'static str> {
        let Some(callers) = &self.0 else { return Ok(anonymous(evidence.peer)) };
        let mut callers = callers.lock();
        callers.refresh();
        match (evidence.token, evidence.certificate) {
            (Some(token), _) => callers
                .find(token, |each| &each.token_sha256)
                .ok_or("the token is unknown here, or has been revoked"),
            (None, Some(certificate)) => callers
                .find(certificate, |each| &each.certificate_sha256)
                .ok_or("the client certificate is unknown here, or has been revoked"),
            (None, None) => Err("this station wants a client certificate (--cert and --key) or \
                                 a token (CRTBENCH_TOKEN)"),
        }
    }

    /// Takes in any change to the file, which ends the streams of those who are no longer in it.
    pub fn refresh(&self) {
        self.0.iter().for_each(|callers| callers.lock().refresh());
    }
}

impl Callers {
    fn find(
        &self,
        secret: &[u8],
        known: impl Fn(&Credential) -> &Option<Fingerprint>,
    ) -> Option<Caller> {
        let shown = Some(Fingerprint::of(secret));
        let (member, withdrawn) = self.members.iter().find(|(each, _)| *known(each) == shown)?;
        Some(Caller { name: member.name.clone(), role: member.role, withdrawn: withdrawn.clone() })
    }

    fn refresh(&mut self) {
        let stamp = stamp(&self.path);
        if stamp == std::mem::replace(&mut self.stamp, stamp) {
            return;
        }
        match Credentials::load(&self.path) {
            Ok(credentials) => {
                tracing::info!(callers = credentials.callers.len(), "read the credentials again");
                self.admit(credentials.callers);
            }
            // The botched edit may have been a revocation, but nobody should lose Stop by it.
            Err(error) => {
                tracing::error!(%error, "only Stop is allowed until the credentials can be read");
                let demote = |(each, _): &(Credential, _)| Credential {
                    role: Role::Identified,
                    ..each.clone()
                };
                self.admit(self.members.iter().map(demote).collect());
            }
        }
    }

    fn admit(&mut self, callers: Vec<Credential>) {
        for (_, withdrawn) in self.members.extract_if(.., |(each, _)| !callers.contains(each)) {
            withdrawn.cancel();
        }
        for caller in callers {
            if !self.members.iter().any(|(each, _)| *each == caller) {
                self.members.push((caller, CancellationToken::new()));
            }
        }
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok()?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

fn anonymous(peer: Option<IpAddr>) -> Caller {
    let place = peer.map(|peer| format!("@{}", peer.to_canonical())).unwrap_or_default();
    let name = format!("anonymous{place}");
    Caller { name, role: Role::Engineer, withdrawn: CancellationToken::new() }
}
