//! From the flags and tables that describe requests to the entries of a mix.

use url::Url;

use super::request::{Bodies, RequestArgs, is_word};
use super::target::parse_url;
use super::var::VariableArgs;
use super::variables::{Draft, fill_in};
use super::workload::{MixArgs, Placed};
use crate::plan::Entry;
use crate::support::failure::{Usage, refuse};

const MAX_SIZES: usize = 1000;

pub struct Mix<'a> {
    /// What all the requests have in common.
    pub request: &'a RequestArgs,
    pub variables: &'a VariableArgs,
    /// A scenario's requests.
    pub tables: &'a [Placed<MixArgs>],
    /// In their place, bodies to ask maar's server for, each with its weight.
    pub sizes: &'a [(u64, u32)],
}

impl Mix<'_> {
    /// The URL in `text`, and the requests for it.
    pub fn entries(&self, text: &str, seed: u64) -> Result<(Url, Vec<Entry>), Usage> {
        let url = parse_url(text, None)?;
        let mut mix = if self.sizes.is_empty() { self.listed(&url) } else { self.sized(&url) }?;
        self.vary(&mut mix, text, seed)?;
        for Entry { request, .. } in &mut mix {
            if request.checks_pattern() || !self.sizes.is_empty() {
                request.expect_named_length();
            }
        }
        Ok((url, mix))
    }

    fn sized(&self, url: &Url) -> Result<Vec<Entry>, Usage> {
        if !self.tables.is_empty() || url.path() != "/" || self.variables.is_used() {
            refuse!(
                "--body-sizes chooses the paths; give an http:// or https:// URL with no path, and no other requests or variables"
            );
        }
        if self.sizes.len() > MAX_SIZES {
            refuse!("--body-sizes takes at most {MAX_SIZES} sizes; give fewer, with weights");
        }
        let bodies = &mut Bodies::default();
        let entry = |&(size, weight): &(u64, u32)| {
            let url = parse_url(&format!("/bytes/{size}"), Some(url))?;
            Ok(Entry { weight, ..self.request.entry(&url, bodies)? })
        };
        self.sizes.iter().map(entry).collect()
    }

    fn listed(&self, url: &Url) -> Result<Vec<Entry>, Usage> {
        let bodies = &mut Bodies::default();
        if self.tables.is_empty() {
            return Ok(vec![self.request.entry(url, bodies)?]);
        }
        let mut request = |entry: &MixArgs| -> Result<Entry, Usage> {
            let own_url = parse_url(entry.path.as_deref().unwrap_or_default(), Some(url))?;
            if own_url[..url::Position::BeforePath] != url[..url::Position::BeforePath] {
                refuse!("all requests go to the URL's host; give only a path, such as /index.html");
            }
            let request = entry.request.clone().or(self.request).entry(&own_url, bodies)?;
            let name = entry.name.clone().unwrap_or(request.name);
            Ok(Entry { name, weight: entry.weight.unwrap_or(1), ..request })
        };
        let placed = |(place, entry): &(String, MixArgs)| {
            request(entry).map_err(|error| Usage(format!("{place}: {error}")))
        };
        self.tables.iter().map(placed).collect()
    }

    fn vary<'a>(&'a self, mix: &'a mut [Entry], url: &str, seed: u64) -> Result<(), Usage> {
        let tables = self.tables.iter().map(Some).chain([None]);
        let draft = |(entry, table): (_, Option<&'a (String, MixArgs)>)| {
            let request = table
                .map_or(self.request.clone(), |(_, table)| table.request.clone().or(self.request));
            Draft {
                entry,
                own: table.map(|(place, table)| (&table.variables, place.as_str())),
                path: table.and_then(|(_, table)| table.path.as_deref()),
                has_own_host: request.header.iter().any(|header| header.is("host")),
                checks_echo: request.check_body.is_some_and(|check| is_word(&check, "echo")),
            }
        };
        let mut drafts: Vec<_> = mix.iter_mut().zip(tables).map(draft).collect();
        fill_in(&mut drafts, self.variables, url, seed)
    }
}
