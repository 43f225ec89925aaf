//! Where the database is. Nothing here shows a password, in an error or otherwise.

use std::net::IpAddr;
use std::path::PathBuf;
use std::{env, fmt};

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::tls::{Pem, Tls};
use crate::{encoding, text};

/// The driver would pass over any other, so a slip in `sslmode` would switch the checks off.
const PARAMETERS: [&str; 12] = [
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "user",
];

/// The `[line]` section, checked.
#[derive(Clone)]
pub struct Settings {
    options: PgConnectOptions,
    pub(super) tls: Tls,
    /// libpq's `hostaddr`: where to connect, in place of looking the host up.
    pub(super) host_address: Option<IpAddr>,
    password_file: Option<PathBuf>,
    /// The URL that other stations list for this one.
    pub address: Option<String>,
}

impl Settings {
    /// With `ca`, the server's certificate must be from that authority and for that host.
    pub fn new(
        url: &str,
        ca: Option<PathBuf>,
        password_file: Option<PathBuf>,
        address: Option<String>,
    ) -> Result<Self, String> {
        let form = "give a URL such as postgres://crtbench@db.example/line1";
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            return Err(form.into());
        }
        // Such a password would be taken for a part of the address, which is shown.
        let after_host =
            url.splitn(3, '/').last().and_then(|rest| rest.split_once(['/', '?', '#']));
        if after_host.is_some_and(|(_, rest)| rest.contains('@')) {
            return Err("the URL has an `@` after its host; write that as %40, and put any password in `password_file`".into());
        }
        let pairs = url.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
        if pairs.filter_map(|pair| pair.split('=').next()).any(|key| !PARAMETERS.contains(&key)) {
            return Err(format!(
                "the URL may have only these parameters: {}",
                text::list(PARAMETERS)
            ));
        }
        let bad = || format!("the URL has a bad host, port or parameter; {form}");
        let url = Url::parse(url).map_err(|_| bad())?;
        let options = PgConnectOptions::from_url(&url).map_err(|_| bad())?;
        let parameter = |name: &str| {
            let values = url.query_pairs().filter(|(key, _)| key == name);
            values.last().map(|(_, value)| value.into_owned())
        };
        let pem = |name, variable| {
            let given = parameter(name).filter(|path| !path.is_empty());
            given.map(|path| Pem::File(path.into())).or_else(|| Pem::from_variable(variable))
        };
        let tls = Tls {
            mode: if ca.is_some() { PgSslMode::VerifyFull } else { options.get_ssl_mode() },
            authority: ca.map(Pem::File).or_else(|| pem("sslrootcert", "PGSSLROOTCERT")),
            certificate: pem("sslcert", "PGSSLCERT"),
            key: pem("sslkey", "PGSSLKEY"),
        };
        let host_address = parameter("hostaddr").or_else(|| env::var("PGHOSTADDR").ok());
        let host_address = host_address.and_then(|address| address.parse().ok());
        // The tunnel does the TLS. PgBouncer refuses a login that has `extra_float_digits`.
        let options = options.ssl_mode(PgSslMode::Disable).extra_float_digits(None);
        let options = options.disable_statement_logging();
        Ok(Self { options, tls, host_address, password_file, address })
    }

    /// The password is read each time, so that it can be changed without a restart.
    pub(super) fn options(&self) -> Result<PgConnectOptions, String> {
        let password = match &self.password_file {
            Some(path) => {
                Some(encoding::read(path).map_err(|cause| format!("{}: {cause}", path.display()))?)
            }
            None => env::var("CRTBENCH_LINE_PASSWORD").ok(),
        };
        let options = self.options.clone();
        Ok(match password {
            Some(password) => options.password(password.trim_end_matches(['\r', '\n'])),
            None => options,
        })
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = &self.options;
        let database = options.get_database().unwrap_or(options.get_username());
        match options.get_socket() {
            Some(folder) => write!(f, "{database} at {}", folder.display()),
            None => write!(f, "{database} at {}:{}", options.get_host(), options.get_port()),
        }
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
