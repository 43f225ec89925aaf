//! The file that lists a station's callers. It holds hashes only.

use std::path::Path;

use crtbench_proto::Named;
use crtbench_proto::v1::Role;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::AccessError;
use crate::{encoding, text, toml_file};

/// The SHA-256 of a token or a certificate. Tokens are random, so they need no slower hash.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fingerprint(#[serde(with = "hex")] [u8; 32]);

impl Fingerprint {
    pub fn of(secret: &[u8]) -> Self {
        Self(Sha256::digest(secret).into())
    }
}

impl PartialEq for Fingerprint {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Credential {
    pub name: String,
    #[serde(serialize_with = "write_role", deserialize_with = "read_role")]
    pub role: Role,
    pub token_sha256: Option<Fingerprint>,
    pub certificate_sha256: Option<Fingerprint>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Credentials {
    // Required, so that a file caught empty while an editor saves it is not taken at its word.
    #[serde(rename = "caller")]
    pub callers: Vec<Credential>,
}

impl Credentials {
    pub fn load(path: &Path) -> Result<Self, AccessError> {
        let parsed = encoding::read(path).and_then(|text| Self::parse(&text));
        parsed.map_err(|cause| AccessError::new(path, cause))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let credentials: Self = toml_file::parse(text).map_err(|fault| fault.in_words(text))?;
        for (index, caller) in credentials.callers.iter().enumerate() {
            caller.check(&credentials.callers[..index])?;
        }
        Ok(credentials)
    }

    pub fn to_toml(&self) -> String {
        let callers = toml::to_string(self).expect("it is a list of tables");
        format!("# Who may call this station. A change takes effect at once.\n\n{callers}")
    }
}

impl Credential {
    fn check(&self, earlier: &[Self]) -> Result<(), String> {
        let name = &self.name;
        check_caller_name(name)?;
        if self.token_sha256.is_none() && self.certificate_sha256.is_none() {
            return Err(format!("`{name}` needs a token_sha256 or a certificate_sha256"));
        }
        let shares = |one: &Option<Fingerprint>, other| one.is_some() && one == other;
        let twin = earlier.iter().find(|other| {
            shares(&self.token_sha256, &other.token_sha256)
                || shares(&self.certificate_sha256, &other.certificate_sha256)
        });
        twin.map_or(Ok(()), |twin| {
            Err(format!("`{name}` and `{}` share a token or a certificate", twin.name))
        })
    }
}

/// A name also names its files, and must not pass for the server's own in the log.
pub(super) fn check_caller_name(name: &str) -> Result<(), String> {
    if name == "server" || name.starts_with("anonymous") {
        return Err(format!("the name `{name}` is reserved; choose another"));
    }
    text::check_name("caller", name, &['/'])
}

pub(super) fn role_named(name: &str) -> Result<Role, String> {
    let role = Role::from_name(name).filter(|&role| role >= Role::Viewer);
    role.ok_or_else(|| text::unknown("role", name, ["viewer", "operator", "engineer"]))
}

fn write_role<S: Serializer>(role: &Role, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&role.name())
}

fn read_role<'de, D: Deserializer<'de>>(source: D) -> Result<Role, D::Error> {
    role_named(&String::deserialize(source)?).map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_is_named_and_no_secret_is_quoted() {
        let hash = "ab".repeat(32);
        let file = format!("[[caller]]\nname = 'ann'\nrole = 'viewer'\ntoken_sha256 = '{hash}'\n");
        assert_eq!(Credentials::parse(&file).unwrap().callers[0].role, Role::Viewer);
        for (wrong, expected) in [
            (file.replace("viewer", "identified"), "line 3: there is no role `identified`"),
            (file.replace("ann", "server"), "is reserved"),
            (file.replace(&hash, "crtbench_secret"), "line 4: "),
            (file.replace("token_sha256", "token"), "line 4: unknown key `token`"),
            (file.replace("token_sha256", "#"), "needs a token_sha256 or"),
            (file.repeat(2), "share a token"),
            (String::new(), "missing key `caller`"),
        ] {
            let error = Credentials::parse(&wrong).err().unwrap();
            assert!(error.contains(expected) && !error.contains("secret"), "{error}");
        }
    }
}
