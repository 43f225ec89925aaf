//! The `crtbench` command.

mod commands;
mod json;
mod output;
mod parse;
mod sheet;
mod words;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use commands::{audit, change, lease, read, sim, watch};
use crtbench_client::{Bench, Connector};
use output::Output;

/// Drives a CRT alignment bench.
#[derive(Parser)]
#[command(name = "crtbench", version, max_term_width = 100)]
struct Arguments {
    #[command(flatten)]
    connection: Connection,
    /// Print JSON instead of tables
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
struct Connection {
    /// The server
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "CRTBENCH_SERVER",
        default_value = "http://127.0.0.1:50051"
    )]
    server: String,
    /// The time allowed for each call; start has 50 s more
    #[arg(long, global = true, value_name = "TIME", default_value = "10s", value_parser = parse::duration)]
    timeout: Duration,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Read(read::Command),
    /// Show every change as it happens
    Watch(watch::Command),
    #[command(flatten)]
    Change(change::Command),
    /// Hold a device for one client
    #[command(subcommand)]
    Lease(lease::Command),
    /// Read the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Inject faults into a simulated chip, or look inside it
    #[command(subcommand)]
    Sim(sim::Command),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Arguments { connection, json, command } = Arguments::parse();
    let out = Output { json };
    match run(command, connection, out).await {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            out.error(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command, connection: Connection, out: Output) -> anyhow::Result<()> {
    let bench = connection.open();
    match command {
        Command::Read(command) => command.run(&bench.await?, out).await,
        Command::Watch(command) => command.run(&bench.await?, out).await,
        Command::Change(command) => command.run(&bench.await?, out).await,
        Command::Lease(command) => command.run(&bench.await?, out).await,
        Command::Audit(command) => command.run(&bench.await?, out).await,
        Command::Sim(command) => command.run(&bench.await?, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "crtbench", &mut script);
            Ok(io::Write::write_all(&mut io::stdout(), &script)?)
        }
    }
}

impl Connection {
    async fn open(self) -> anyhow::Result<Bench> {
        Connector::new(self.server).timeout(self.timeout).connect().await.map_err(|error| {
            anyhow::anyhow!(
                "{error}; check that crtbench-server is running, or name it with --server"
            )
        })
    }
}

#[test]
fn the_arguments_are_consistent() {
    Arguments::command().debug_assert();
}
