//! The `crtbench-server` command.

mod output;
mod pki;
mod spool;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgGroup, Parser, Subcommand};
use crtbench_server::access::pki::Pki;
use crtbench_server::station::{Command, Context, Request, State, View};
use crtbench_server::{Config, Finding, Server, config};
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::output::Output;

/// Serves a CRT alignment bench over gRPC, and records every write.
#[derive(Parser)]
#[command(version, group(ArgGroup::new("bench").required(true)), arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Arguments {
    /// Serve the bench that this file describes
    #[arg(long, value_name = "FILE", group = "bench")]
    config: Option<PathBuf>,
    /// Serve a simulated bench with one device for each chip
    #[arg(long, group = "bench")]
    sim: bool,
    /// As --sim, with the devices, defaults and limits of this file
    #[arg(long, value_name = "FILE", group = "bench")]
    sim_config: Option<PathBuf>,
    /// Check the configuration, each bus and each instrument, and exit. Nothing is sent to any chip
    #[arg(long)]
    check: bool,
    /// Listen here instead of the configured address
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    listen: Option<SocketAddr>,
    /// Keep the audit log here instead of the configured file
    #[arg(long, value_name = "FILE")]
    database: Option<PathBuf>,
    /// Allow an address beyond loopback with no protection
    #[arg(long)]
    insecure: bool,
    /// Use the certificates and credentials in a folder made by `pki init`
    #[arg(long, value_name = "FOLDER")]
    pki: Option<PathBuf>,
    #[command(subcommand)]
    tool: Option<Tool>,
}

#[derive(Subcommand)]
enum Tool {
    /// Make and revoke certificates and tokens
    #[command(subcommand)]
    Pki(pki::Command),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let output = match Output::install() {
        Ok(output) => output,
        Err(error) => {
            // `eprintln!` would panic if the reader had gone.
            let _ = writeln!(io::stderr(), "error: cannot start a thread: {error}");
            return ExitCode::FAILURE;
        }
    };
    let result = run(arguments, &output);
    output.finish(result.as_ref().err());
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

// One thread: the buses and the log have their own, and handing a request between more of them
// costs more than the work in it.
#[tokio::main(flavor = "current_thread")]
async fn run(arguments: Arguments, output: &Output) -> anyhow::Result<()> {
    if let Some(Tool::Pki(command)) = arguments.tool {
        return command.run();
    }
    let mut config = match (&arguments.config, &arguments.sim_config) {
        (Some(path), _) => Config::load(path)?,
        (None, Some(path)) => Config::load(path)?.into_simulated(),
        (None, None) => Config::simulated(),
    };
    config.listen = arguments.listen.unwrap_or(config.listen);
    config.database = arguments.database.unwrap_or(config.database);
    config.insecure |= arguments.insecure;
    if let Some(pki) = arguments.pki.map(Pki::at) {
        (config.tls, config.credentials) = (Some(pki.tls()), Some(pki.credentials()));
    }

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let signalled = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hang_up.recv() => {}
        }
    };
    if arguments.check {
        // No signal reaches an instrument's command, so it must be ended by dropping the check.
        return tokio::select! {
            checked = check(&config) => checked,
            () = signalled => Err(anyhow::anyhow!("the check was interrupted")),
        };
    }
    // Caught, so that a limit on the file's size fails the write instead of killing the server.
    let _too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;

    let mut server = Server::open(&config).await?;
    if config.is_exposed() {
        tracing::warn!("this bench is open to the network without both TLS and credentials");
    }
    if arguments.config.is_none() {
        initialize_new_devices(&server).await;
    }
    server.serve();
    let mut greeting = Vec::new();
    greet(&mut greeting, &server, &config, arguments.sim).expect("a vector takes any write");
    output.print(&greeting);

    signalled.await;
    output.begin_shutdown();
    tracing::info!("shutting down");
    server.shut_down().await;
    Ok(())
}

async fn check(config: &Config) -> anyhow::Result<()> {
    let findings = crtbench_server::check(config).await;
    let (mut out, mut faults) = (io::stdout().lock(), Vec::new());
    for Finding { subject, result } in findings {
        match result {
            Ok(found) => writeln!(out, "ok  {subject}: {found}")?,
            Err(fault) => faults.push(format!("{subject}: {fault}")),
        }
    }
    anyhow::ensure!(faults.is_empty(), "{}", faults.join("\nerror: "));
    Ok(writeln!(out, "Station {} is ready. Nothing was sent to any chip.", config.station)?)
}

/// A device that the log already knows comes back stale, as it would on a real bench.
async fn initialize_new_devices(server: &Server) {
    let station = server.station();
    for device in
        station.devices().iter().filter(|device| device.view().state == State::Uninitialized)
    {
        let context = Context::server("the simulated bench starts initialized");
        let request = Request { command: Command::Initialize(Vec::new()), context };
        if let Err(failure) = station.submit(&device.identity.name, request).await {
            tracing::warn!(%failure, "left uninitialized");
        }
    }
}

fn greet(out: &mut Vec<u8>, server: &Server, config: &Config, suggest: bool) -> io::Result<()> {
    let url = config.url(server.address());
    writeln!(out, "Station {} is listening on {url}", config.station)?;
    writeln!(out, "Console: {url}/")?;
    writeln!(out, "Audit log: {}\n", config.database.display())?;
    let views: Vec<_> = server.station().devices().iter().map(|device| device.view()).collect();
    let summary = |view: &View| {
        let (device, state) = (&view.identity, crtbench_proto::Named::name(&view.state.code()));
        let bus = if device.sim.is_some() { "simulated bus" } else { "bus" };
        [
            device.name.clone(),
            state,
            format!("{} on {bus} {}", device.chassis.chip.name, device.bus),
        ]
    };
    let rows: Vec<_> =
        views.iter().map(summary).chain(server.station().eeprom_summaries()).collect();
    let width = rows.iter().map(|[name, ..]| name.chars().count()).max().unwrap_or(0);
    for [name, state, place] in rows {
        writeln!(out, "  {name:width$}  {state:13}  {place}")?;
    }
    if !suggest {
        return Ok(());
    }
    writeln!(out, "\nTry this in another terminal:\n")?;
    if std::env::var_os("CARGO_MANIFEST_DIR").is_some() {
        writeln!(out, "  alias crtbench='cargo run --release --quiet --bin crtbench --'")?;
    }
    if server.address() != Config::simulated().listen || config.tls.is_some() {
        writeln!(out, "  export CRTBENCH_SERVER={url}")?;
    }
    if server.station().model_names().iter().any(|name| name == "monitor") {
        writeln!(out, "  crtbench run monitor SN-1042    # from a serial to a programmed EEPROM")?;
    }
    if views.iter().any(|view| matches!(view.state, State::Stale { .. })) {
        writeln!(out, "  crtbench resync stv6888    # a restart leaves every device stale")?;
    }
    for command in ["set stv6888 v_size=70 h_pos=33", "start stv6888", "audit list", "watch"] {
        writeln!(out, "  crtbench {command}")?;
    }
    Ok(())
}
