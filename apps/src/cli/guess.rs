//! What a mistyped flag, or another tool's, was meant to be. A wrong guess is worse than none.

use clap::{Arg, Command};

use super::header::Header;

const NEW_CONNECTIONS: &str = "use --requests-per-connection 1";
const THREADS: &str = "use --cores for threads";
const SCRIPTS: &str = "it runs no scripts, but see --scenario";
const RATE: &str = "use -R for a rate";
const NAME: &str = "use --sni";
const ROOTS: &str = "use --cacert";

/// What people who come from wrk, oha, hey, ab, vegeta, h2load, curl and OpenSSL will type.
const FOREIGN_FLAGS: [(&str, &str); 27] = [
    ("-t", "use --cores for threads, or --timeout"),
    ("-z", "use -d"),
    ("-r", RATE),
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
    ("--h2", "use --http 2"),
    ("--h2c", "use --http 2"),
    ("--rps", RATE),
    ("--qps", RATE),
    ("--cps", "use --connection-rate"),
    ("--ciphers", "use --tls cipher=NAME"),
    ("--cipher", "use --tls cipher=NAME"),
    ("--servername", NAME),
    ("--server-name", NAME),
    ("--host", "use -H 'Host: NAME'"),
    ("--ca", ROOTS),
    ("--CAfile", ROOTS),
    ("--max-time", "use --timeout"),
];

/// The one of `valid` that `word` is a slip of the pen for, or the start of.
pub fn nearest<'a>(word: &str, valid: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let (word, valid): (_, Vec<_>) = (word.to_lowercase().replace('_', "-"), valid.collect());
    let only = |is_it: &dyn Fn(&str) -> bool| {
        let mut found = valid.iter().filter(|own| is_it(own));
        found.next().copied().filter(|_| found.next().is_none())
    };
    // One slip turns a short word into another.
    let slips = [4, 9].iter().filter(|&&len| word.len() >= len).count();
    let within = |most| only(&|own| strsim::damerau_levenshtein(&word, own) <= most);
    (0..=slips).find_map(within).or_else(|| only(&|own| slips > 0 && own.starts_with(&word)))
}

/// A command line that has been refused.
pub struct Line<'a> {
    pub arguments: Vec<String>,
    pub maar: &'a Command,
}

impl Line<'_> {
    fn flags(&self) -> impl Iterator<Item = &Arg> {
        let command = self.arguments.get(1).and_then(|name| self.maar.find_subcommand(name));
        command.into_iter().flat_map(Command::get_arguments).filter(|own| !own.is_hide_set())
    }

    fn has(&self, flag: &str) -> bool {
        self.flags().any(|own| match flag.strip_prefix("--") {
            Some(long) => own.get_long() == Some(long),
            None => own.get_short() == flag.chars().nth(1),
        })
    }

    fn after(&self, flag: &str) -> Option<&str> {
        self.arguments.iter().skip_while(|own| *own != flag).nth(1).map(String::as_str)
    }

    fn foreign(&self, flag: &str) -> Option<String> {
        let advice = match self.after(flag) {
            Some(value) if flag == "-m" && value.starts_with(char::is_alphabetic) => "use -X",
            _ if flag == "-m" => "use --timeout for a time limit, --streams for streams, or -X",
            _ => FOREIGN_FLAGS.iter().find(|known| known.0 == flag)?.1,
        };
        let own = advice.split([' ', ',']).find(|word| word.starts_with('-'));
        own.is_none_or(|own| self.has(own)).then(|| format!("maar has no {flag}; {advice}"))
    }

    /// Advice for a flag that maar does not have.
    pub fn unknown(&self, flag: &str) -> Option<String> {
        self.foreign(flag).or_else(|| {
            let own = nearest(flag.strip_prefix("--")?, self.flags().filter_map(Arg::get_long))?;
            Some(format!("maar has no {flag}; the nearest is --{own}"))
        })
    }

    /// Programs in Go write long flags with one dash, which here would be a row of short ones.
    pub fn with_one_dash(&self) -> Option<String> {
        self.arguments.iter().find_map(|argument| {
            let flag = format!("--{}", argument.strip_prefix('-')?.split('=').next()?);
            let own =
                self.has(&flag).then(|| format!("a long flag has two dashes; write -{argument}"));
            own.or_else(|| Some(self.foreign(&flag)?.replacen("no --", "no -", 1)))
        })
    }

    /// Advice if clap has taken something for `-h` or `-V` that was not meant so.
    pub fn not_for_help(&self) -> Option<String> {
        let is_header = |text: &str| text.parse::<Header>().is_ok() && !text.contains("://");
        if self.after("-h").is_some_and(is_header) {
            return Some("-h shows the help; use -H for a header".into());
        }
        // Other tools take a host there.
        let is_host =
            |text: &str| (text.contains('.') || text == "localhost") && !text.contains('/');
        if self.after("-h").is_some_and(is_host) {
            return Some("-h shows the help; the host is a part of the URL".into());
        }
        let asks =
            |own: &String| ["-h", "--help", "-help", "help", "-V", "--version"].contains(&&**own);
        let is_row = |own: &&String| {
            own.starts_with('-') && !own.starts_with("--") && own.contains(['h', 'V'])
        };
        let row =
            self.arguments.iter().find(is_row).filter(|_| !self.arguments.iter().any(asks))?;
        Some(self.with_one_dash().unwrap_or_else(|| format!("maar has no {row}; see --help")))
    }
}
