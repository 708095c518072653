//! clap's errors in maar's form.

use clap::Command;
use clap::error::{ContextKind, ErrorKind};

use super::guess::Line;
use crate::support::failure::Usage;

/// Help and the version are printed here, and end the process.
pub(super) fn complaint(error: &clap::Error, maar: &Command) -> Usage {
    let arguments = std::env::args_os().map(|own| own.to_string_lossy().into_owned()).collect();
    let line = Line { arguments, maar };
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return line.not_for_help().map_or_else(|| error.exit(), Usage);
    }
    let subject = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let better = line.with_one_dash().or_else(|| match error.kind() {
        ErrorKind::UnknownArgument => line.unknown(&subject),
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
        // Its guesses at flags are too bold.
        .filter(|line| !line.starts_with("tip: a similar argument"))
        .collect();
    message.join(" ").replace(" tip: ", "; ")
}
