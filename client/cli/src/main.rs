//! The `crtbench` command.

// They panic on a closed pipe. `output` has what to use instead.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod commands;
mod connection;
mod image;
mod json;
mod keyboard;
mod meter_command;
mod output;
mod parse;
mod process_tree;
mod prompts;
mod report;
mod sheet;
mod shell;
mod signals;
mod unit_list;
mod vcd;
mod words;
mod yields;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use commands::{
    align, audit, change, eeprom, instrument, lease, line, map, model, procedure, profile, read,
    recipe, results, run, sim, unit, watch,
};
use connection::Connection;
use output::{Exit, Output};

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

#[derive(Subcommand)]
enum Command {
    /// Take a unit through a model, from its serial to its verdict
    Run(run::Command),
    /// Follow, rejoin or abort the runs that are under way
    #[command(subcommand)]
    Runs(run::RunsCommand),
    /// Keep the models that say how a type of set is taken through a station
    #[command(subcommand)]
    Model(model::Command),
    #[command(flatten)]
    Read(read::Command),
    /// Show every change as it happens
    Watch(watch::Command),
    #[command(flatten)]
    Change(change::Command),
    #[command(flatten)]
    Procedure(procedure::Command),
    /// Turn controls until a meter reads what a recipe asks for
    Align(align::Command),
    /// See the recipes that come with crtbench
    #[command(subcommand)]
    Recipe(recipe::Command),
    /// Try the station's meters
    #[command(subcommand)]
    Meter(instrument::MeterCommand),
    /// Try the station's pattern generators
    #[command(subcommand)]
    Generator(instrument::GeneratorCommand),
    /// Hold a device for one client
    #[command(subcommand)]
    Lease(lease::Command),
    /// Tie writes to a set's serial number
    #[command(subcommand)]
    Unit(unit::Command),
    /// Show the yield, the failures by step, the cycle time and each measurement's Cpk
    Yield(results::Yield),
    /// Keep and apply named sets of values
    #[command(subcommand)]
    Profile(profile::Command),
    /// Read, write and restore a set's EEPROM
    #[command(subcommand)]
    Eeprom(eeprom::Command),
    /// Keep the maps that say where a chassis stores each value
    #[command(subcommand)]
    Map(map::Command),
    /// Look along a line of stations
    #[command(subcommand)]
    Line(line::Command),
    /// Read, check and back up the audit log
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

fn main() -> ExitCode {
    let Arguments { connection, json, command } = Arguments::parse();
    let out = Output { json };
    match run_to_end(run(command, connection, out)) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => match error.downcast_ref() {
            Some(Exit(code)) => ExitCode::from(*code),
            None => {
                out.error(&error);
                ExitCode::FAILURE
            }
        },
    }
}

fn run_to_end(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // Dropping it would wait for every blocked thread: one that looks up a name, or on Windows one
    // that reads the pipe of a hung meter.
    runtime.shutdown_timeout(Duration::from_millis(500));
    result
}

async fn run(command: Command, connection: Connection, out: Output) -> anyhow::Result<()> {
    let (server, bench) = (connection.server.clone(), connection.open());
    match command {
        Command::Run(command) => command.run(&bench.await?, out).await,
        Command::Runs(command) => command.run(&bench.await?, out).await,
        Command::Model(command) => command.run(&bench.await?, out).await,
        Command::Read(command) => command.run(&bench.await?, out).await,
        Command::Watch(command) => command.run(&bench.await?, out).await,
        Command::Change(command) => command.run(&bench.await?, out).await,
        Command::Procedure(command) => command.run(&bench.await?, out).await,
        Command::Align(command) => command.run(&bench.await?, &server, out).await,
        Command::Recipe(command) => command.run(&bench.await?, out).await,
        Command::Meter(command) => command.run(&bench.await?, out).await,
        Command::Generator(command) => command.run(&bench.await?, out).await,
        Command::Lease(command) => command.run(&bench.await?, out).await,
        Command::Unit(command) => command.run(&bench.await?, out).await,
        Command::Yield(command) => command.run(&bench.await?, out).await,
        Command::Profile(command) => command.run(&bench.await?, out).await,
        Command::Eeprom(command) => command.run(&bench.await?, out).await,
        Command::Map(command) => command.run(&bench.await?, out).await,
        Command::Line(command) => command.run(&bench.await?, out).await,
        Command::Audit(command) => command.run(&bench.await?, out).await,
        Command::Sim(command) => command.run(&bench.await?, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "crtbench", &mut script);
            Ok(io::Write::write_all(&mut io::stdout(), &script)?)
        }
    }
}

#[test]
fn the_arguments_are_consistent() {
    Arguments::command().debug_assert();
}
