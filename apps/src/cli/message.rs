//! clap's errors in maar's form.

use clap::Command;
use clap::error::{ContextKind, ErrorKind};

use crate::support::failure::Usage;

const NEW_CONNECTIONS: &str = "use --requests-per-connection 1";
const THREADS: &str = "use --cores for threads";
const SCRIPTS: &str = "it runs no scripts, but see --scenario";

/// What people who come from wrk, oha, hey, ab and vegeta will type.
const FOREIGN_FLAGS: [(&str, &str); 15] = [
    ("-t", "use --cores for threads, or --timeout"),
    ("-z", "use -d"),
    ("-m", "use -X"),
    ("-r", "use -R for a rate"),
    ("-s", SCRIPTS),
    ("--script", SCRIPTS),
    ("--threads", THREADS),
    ("--cpus", THREADS),
    ("--latency", "latencies are always shown, so leave it out"),
    ("--disable-keepalive", NEW_CONNECTIONS),
    ("--no-keepalive", NEW_CONNECTIONS),
    ("--disable-compression", "it asks for none, so leave it out"),
    ("--no-tui", "use -q for no live view"),
    ("--concurrency", "use -c"),
    ("--http2", "use --http 2"),
];

fn foreign(flag: &str) -> Option<String> {
    let known = FOREIGN_FLAGS.iter().find(|known| known.0 == flag);
    known.map(|(_, own)| format!("maar has no {flag}; {own}"))
}

/// Programs in Go write long flags with one dash, which here would be a row of short ones.
fn with_one_dash(argument: &str, maar: &Command) -> Option<String> {
    let name = argument.strip_prefix('-')?.split('=').next()?;
    let is_ours = maar
        .get_subcommands()
        .flat_map(Command::get_arguments)
        .any(|own| own.get_long() == Some(name));
    let own = is_ours.then(|| format!("a long flag has two dashes; write -{argument}"));
    own.or_else(|| foreign(&format!("--{name}")))
}

/// Help and the version are printed here, and end the process.
pub(super) fn complaint(error: &clap::Error, maar: &Command) -> Usage {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let subject = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let mut arguments = std::env::args_os().filter_map(|argument| argument.into_string().ok());
    let better = arguments.find_map(|argument| with_one_dash(&argument, maar)).or_else(|| match error.kind() {
        ErrorKind::UnknownArgument => foreign(&subject),
        ErrorKind::MissingRequiredArgument if subject.starts_with("--dev ") && !subject.contains("URL") => Some(
            "--dev is missing; use --dev local to reach this machine itself, or --dev xdp:IFACE and --ip for a network".into(),
        ),
        _ => None,
    });
    let hint = if error.kind() == ErrorKind::ValueValidation { "" } else { "; see --help" };
    Usage(better.unwrap_or_else(|| format!("{}{hint}", one_line(error))))
}

/// clap's message, which is a paragraph and then the usage, as one line.
pub(super) fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines =
        text.trim_start_matches("error: ").lines().map(str::trim).filter(|line| !line.is_empty());
    let message: Vec<_> = lines
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        // No value of maar's begins with a dash, so it is no help to say how to pass one.
        .filter(|line| !line.starts_with("tip: to pass"))
        .collect();
    message.join(" ").replace(" tip: ", "; ")
}
