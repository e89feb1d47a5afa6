//! The command line: one file per command.

mod check;
mod new_files;
mod paste;
mod pki;
mod remote;
mod serve;
mod transfer;

use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::Config;

/// An authentication gateway: verifies each request, then forwards it.
#[derive(Parser)]
#[command(name = "countersign", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway. SIGHUP reloads the configuration; SIGTERM drains and exits
    Serve(serve::Options),
    /// Report every mistake in a configuration, with its line
    Check(ConfigFile),
    /// Create, read and delete pastes
    Paste(paste::Options),
    /// Get, list and revoke client certificates
    Pki(pki::Options),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = "countersign.toml")]
    config: PathBuf,
}

/// What a command tells the user when it fails.
type Outcome<T = ()> = Result<T, String>;

/// Runs the command that the process's arguments name.
///
/// The status is 0 for success, 1 for a refusal or failure, and 2 for wrong usage.
pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(options) => serve::run(&options),
        Command::Check(file) => check::run(&file.config),
        Command::Paste(options) => block_on(paste::run(&options)),
        Command::Pki(options) => block_on(pki::run(&options)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("countersign: {message}");
            ExitCode::FAILURE
        }
    }
}

/// Prints the file's errors and warnings.
fn load_config(path: &Path) -> Outcome<Config> {
    let (config, report) = Config::load(path);
    eprint!("{report}");
    config.ok_or_else(|| format!("{} cannot be used", path.display()))
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| error.to_string())?.block_on(command)
}

/// Prints a line. Unlike `println!`, it does not panic on a closed pipe.
fn say(line: impl Display) -> Outcome {
    writeln!(std::io::stdout(), "{line}").map_err(|error| format!("cannot print: {error}"))
}
