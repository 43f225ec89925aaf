//! `crtbench-server pki`.

use std::io::{self, Write};
use std::path::PathBuf;

use crtbench_proto::Named;
use crtbench_server::access::pki::{Client, Pki};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an authority, a server certificate and the first callers' credentials
    Init {
        /// A new or empty folder
        folder: PathBuf,
        /// A host name or an IP address that clients will use. Loopback is always included
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',')]
        hosts: Vec<String>,
        /// A caller, whose role is viewer, operator or engineer
        #[arg(long = "client", value_name = "NAME:ROLE", value_delimiter = ',', required = true)]
        clients: Vec<Client>,
    },
    /// Give more callers a certificate and a token
    Add {
        /// The folder made by `pki init`
        folder: PathBuf,
        /// A caller, whose role is viewer, operator or engineer
        #[arg(value_name = "NAME:ROLE", required = true)]
        clients: Vec<Client>,
    },
    /// Shut a caller out, at once
    Revoke {
        /// The folder made by `pki init`
        folder: PathBuf,
        /// The caller
        name: String,
    },
    /// Show the callers
    List {
        /// The folder made by `pki init`
        folder: PathBuf,
    },
    /// Replace the server's certificate, when its name or address has changed
    Certify {
        /// The folder made by `pki init`
        folder: PathBuf,
        /// A host name or an IP address that clients will use
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',', required = true)]
        hosts: Vec<String>,
    },
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let mut out = io::stdout().lock();
        match self {
            Self::Init { folder, hosts, clients } => {
                let pki = Pki::at(&folder);
                pki.create(&hosts, &clients)?;
                writeln!(out, "Start the server with --pki {}", folder.display())?;
                show_usage(&mut out, &pki, &clients)?;
            }
            Self::Add { folder, clients } => {
                let pki = Pki::at(folder);
                pki.add(&clients)?;
                show_usage(&mut out, &pki, &clients)?;
            }
            Self::Revoke { folder, name } => {
                Pki::at(folder).revoke(&name)?;
                writeln!(out, "Revoked the certificate and the token of {name}.")?;
            }
            Self::List { folder } => {
                for Client { name, role } in Pki::at(folder).callers()? {
                    writeln!(out, "{name}:{}", role.name())?;
                }
            }
            Self::Certify { folder, hosts } => {
                Pki::at(folder).certify(&hosts)?;
                writeln!(out, "Restart the server to use the new certificate.")?;
            }
        }
        Ok(())
    }
}

fn show_usage(out: &mut impl Write, pki: &Pki, clients: &[Client]) -> io::Result<()> {
    let authority = pki.authority();
    for Client { name, role } in clients {
        let [certificate, key, token] =
            pki.client_files(name).map(|path| path.display().to_string());
        writeln!(out, "\n{name} ({}) calls with either of:", role.name())?;
        let command = format!("crtbench --ca {}", authority.display());
        writeln!(out, "  {command} --cert {certificate} --key {key} whoami")?;
        writeln!(out, "  CRTBENCH_TOKEN=$(cat {token}) {command} whoami")?;
    }
    writeln!(out, "\nMove each key and token to its owner: the server needs neither.")
}
