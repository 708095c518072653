//! clap's errors in maar's form.

/// clap's message, which is a paragraph and then the usage, as one line.
pub(super) fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines =
        text.trim_start_matches("error: ").lines().map(str::trim).filter(|line| !line.is_empty());
    let message: Vec<_> = lines
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .collect();
    message.join(" ").replace(" tip: ", "; ")
}
