//! From a text with names in braces to its template, with each value escaped for its place.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use url::{Position, Url};

use super::dots;
use super::escape::Escape;
use super::scope::{Scope, Variable, braced};
use super::sheet::Sheet;
use super::target::parse_url;
use super::var::VariableArgs;
use crate::protocol::content::Content;
use crate::protocol::http::{self, Templates};
use crate::protocol::template::{Column, MARK, Share, Source, Template, Value};
use crate::protocol::{MAX_INLINE, http1};
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};
use crate::support::input;

/// Stands for a variable while a URL is parsed, with the variable's number and then a `q`.
const STAND_IN: &str = "maar0variable0q";

pub struct Variables {
    pub all: Vec<Variable>,
    seed: u64,
    /// However many requests name a file, it is read once, and each of these is made once.
    sheets: HashMap<PathBuf, Rc<Sheet>>,
    escaped: HashMap<(*const Sheet, usize, Escape), Arc<Column>>,
    lists: HashMap<(usize, Scope), [Value; 2]>,
}

impl Variables {
    pub fn new(seed: u64) -> Self {
        Self {
            all: Vec::new(),
            seed,
            sheets: HashMap::new(),
            escaped: HashMap::new(),
            lists: HashMap::new(),
        }
    }

    pub fn declare(
        &mut self,
        args: &VariableArgs,
        wanted: &BTreeSet<String>,
    ) -> Result<Scope, Usage> {
        let mut scope = Scope::new();
        for (number, var) in args.var.iter().enumerate() {
            // The later wins, as a flag does over a scenario.
            if args.var[number + 1..].iter().all(|later| later.name != var.name) {
                scope.push((var.name.clone(), self.all.len(), 0));
                self.all.push(Variable::Var(var.clone()));
            }
        }
        for path in &args.data {
            let sheet = match self.sheets.entry(input::identity(path)) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(room) => room.insert(Sheet::read(path, wanted)?.into()).clone(),
            };
            for (column, (name, _)) in sheet.columns.iter().enumerate() {
                if scope.iter().any(|known| known.0 == *name) {
                    refuse!(
                        "--data {} has the column '{name}', which is declared already; rename one",
                        path.display()
                    );
                }
                scope.push((name.clone(), self.all.len(), column));
            }
            self.all.push(Variable::Sheet(sheet));
        }
        Ok(scope)
    }

    fn value(
        &mut self,
        &(ref name, variable, column): &(String, usize, usize),
        escape: Escape,
    ) -> Result<Value, Usage> {
        let key = |sheet| (Rc::as_ptr(sheet), column, escape);
        let source = match &self.all[variable] {
            Variable::Var(var) => var.source(self.seed, variable),
            Variable::Urls => unreachable!("a list of URLs has no name"),
            Variable::Sheet(sheet) if self.escaped.contains_key(&key(sheet)) => {
                Source::Rows(self.escaped[&key(sheet)].clone())
            }
            Variable::Sheet(sheet) => {
                let mut ready = Column::default();
                for (cell, line) in sheet.columns[column].1.rows().zip(&sheet.lines) {
                    let Some(text) = escape.apply(&String::from_utf8_lossy(cell)) else {
                        refuse!(
                            "{}:{line}: '{name}' goes into a header, and has a line break or other control character; remove that",
                            sheet.path.display()
                        );
                    };
                    ready.push(text.as_bytes());
                }
                Source::Rows(
                    self.escaped.entry(key(sheet)).insert_entry(ready.into()).get().clone(),
                )
            }
        };
        Ok(Value { source, variable, share: Share::default() })
    }

    fn template(
        &mut self,
        text: &[u8],
        scope: &Scope,
        mut escape: Escape,
    ) -> Result<Template, Usage> {
        let (mut template, mut done) = (Template::default(), 0);
        for (start, name, end) in braced(text) {
            let Some(known) = scope.iter().find(|known| known.0 == name) else { continue };
            escape = escape.after(&text[done..start]);
            let is_text = matches!(&self.all[known.1], Variable::Var(var) if !var.is_number());
            let quote = if escape == Escape::JsonValue && is_text { "\"" } else { "" };
            let is_whole = escape == Escape::JsonValue && text.trim_ascii().len() == end - start;
            template.push([&text[done..start], quote.as_bytes()].concat());
            template.push_value(
                self.value(known, if is_whole { Escape::JsonDocument } else { escape })?,
            );
            template.push(quote);
            done = end;
        }
        template.push(&text[done..]);
        Ok(template)
    }

    /// The hosts and the targets of a file's `lines`.
    pub fn list(
        &mut self,
        (path, lines): (&Path, &[(usize, String)]),
        variable: usize,
        base: &Url,
        scope: &Scope,
    ) -> Result<[Value; 2], Usage> {
        let varies = lines.iter().any(|line| line.1.contains('{'));
        let key = (variable, if varies { scope.clone() } else { Scope::new() });
        if let Some(known) = self.lists.get(&key) {
            return Ok(known.clone());
        }
        let (mut hosts, mut targets, mut used) = (Column::default(), Column::default(), Vec::new());
        let mut checked = BTreeSet::new();
        for (line, text) in lines {
            let placed = |error: Usage| Usage(format!("{}:{line}: {error}", path.display()));
            let (url, mut target) = locate(text, Some(base), scope).map_err(placed)?;
            keep_to(text, &url, base).map_err(placed)?;
            for segment in dots::varied_segments(&target) {
                if checked.insert(segment.to_owned()) {
                    dots::check(segment, scope, &self.all)?;
                }
            }
            for known in scope.iter().filter(|_| text.contains('{')) {
                let name = format!("{{{}}}", known.0);
                if target.contains(&name) {
                    let number =
                        used.iter().position(|&other| other == known).unwrap_or(used.len());
                    used.extend((number == used.len()).then_some(known));
                    let number = u8::try_from(number)
                        .ok()
                        .filter(|&number| number < 32)
                        .ok_or_else(|| placed(Usage("a list has at most 32 variables".into())))?;
                    target =
                        target.replace(&name, &String::from_iter([MARK, number].map(char::from)));
                }
            }
            hosts.push(url[Position::BeforeHost..Position::AfterPort].as_bytes());
            targets.push(target.as_bytes());
        }
        let inner = used
            .into_iter()
            .map(|known| self.value(known, Escape::Percent))
            .collect::<Result<Vec<_>, _>>()?;
        let targets = if inner.is_empty() {
            Source::Rows(targets.into())
        } else {
            Source::Lines(targets.into(), inner)
        };
        let value = |source| Value { source, variable, share: Share::default() };
        let values = [Source::Rows(hosts.into()), targets].map(value);
        Ok(self.lists.entry(key).or_insert(values).clone())
    }

    /// Gives the request its templates, if it varies.
    pub fn apply(
        &mut self,
        request: &mut http::Request,
        scope: &Scope,
        list: Option<([Value; 2], bool)>,
        checks_echo: bool,
    ) -> Result<(), Usage> {
        dots::varied_segments(&request.target)
            .try_for_each(|own| dots::check(own, scope, &self.all))?;
        let fields = request
            .fields
            .iter()
            .map(|(_, value)| self.template(value.as_bytes(), scope, Escape::Header));
        let mut texts = Templates {
            fields: fields.collect::<Result<_, _>>()?,
            target: self.template(request.target.as_bytes(), scope, Escape::Percent)?,
            body: None,
            is_echoed: false,
        };
        let field =
            |name: &str| request.fields.iter().position(|field| field.0.eq_ignore_ascii_case(name));
        if let Some(([host, target], has_own_host)) = list {
            texts.target = Template::default();
            texts.target.push_value(target);
            let differs = |at: &usize| matches!(&host.source, Source::Rows(hosts) if hosts.rows().any(|host| host != request.fields[*at].1.as_bytes()));
            if let Some(at) = field("host").filter(|_| !has_own_host).filter(differs) {
                texts.fields[at] = Template::default();
                texts.fields[at].push_value(host);
            }
        }
        if let Content::Bytes(body) = &request.body {
            let kind = field("content-type").map(|at| request.fields[at].1.as_str());
            texts.body =
                Some(self.template(body, scope, Escape::for_body(kind.unwrap_or_default()))?)
                    .filter(|body| body.fixed().is_none());
            let mut has_cells = false;
            texts.body.iter_mut().for_each(|body| {
                body.each_value(|value| has_cells |= matches!(value.source, Source::Rows(_)))
            });
            if has_cells && kind.is_none() {
                warn(format_args!(
                    "without a Content-Type header, values go into the body as they are; give one to have them escaped for JSON or a form"
                ));
            }
        }
        if let Some(body) = &texts.body {
            if body.longest() as u64 > MAX_INLINE || request.shape().upload.is_some() {
                refuse!(
                    "a body with variables has at most {MAX_INLINE} bytes, values included, and cannot wait for 100-continue; shorten it, or leave that header out"
                );
            }
            texts.is_echoed = checks_echo;
            request.check.take_if(|_| checks_echo);
        }
        let mut varies = false;
        texts.each_value(|_| varies = true);
        request.varied = varies.then(|| texts.into());
        if http1::request_head(request, true).longest() > http1::MAX_HEAD {
            refuse!(
                "a request's head has at most {} bytes, values included; shorten the longest",
                http1::MAX_HEAD
            );
        }
        Ok(())
    }
}

/// The port that `text` spells out. A parsed URL no longer has it if it is the scheme's own.
fn written_port(text: &str) -> Option<u16> {
    let (_, rest) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('/'))?;
    rest.split(['/', '?', '#']).next()?.rsplit_once(':')?.1.parse().ok()
}

/// Refuses a `url` of a list, written as `text`, if a part of it would be lost on a connection to `base`.
fn keep_to(text: &str, url: &Url, base: &Url) -> Result<(), Usage> {
    if url.scheme() != base.scheme() {
        refuse!(
            "all requests go to the run's URL, which is {}://; write that here too, or only a path",
            base.scheme()
        );
    }
    if let Some(port) = base
        .port_or_known_default()
        .filter(|&own| written_port(text).is_some_and(|port| port != own))
    {
        refuse!(
            "all requests go to the run's port, which is {port}; write that here too, or only a path"
        );
    }
    let credentials = |url: &Url| url[Position::BeforeUsername..Position::AfterPassword].to_owned();
    if !credentials(url).is_empty() && credentials(url) != credentials(base) {
        refuse!("a listed URL cannot have credentials of its own; put them in the run's URL");
    }
    Ok(())
}

/// The URL, and its path and query with the declared names still in braces.
pub fn locate(text: &str, base: Option<&Url>, scope: &Scope) -> Result<(Url, String), Usage> {
    let names = || {
        scope
            .iter()
            .filter(|_| text.contains('{'))
            .enumerate()
            .map(|(number, known)| (format!("{{{}}}", known.0), format!("{STAND_IN}{number}q")))
    };
    // In a list from a server's log, this is a path and not a host.
    let origin =
        base.filter(|_| text.starts_with("//")).map_or("", |base| &base[..Position::BeforePath]);
    let url = parse_url(
        &names().fold(format!("{origin}{text}"), |text, (name, stand_in)| {
            text.replace(&name, &stand_in)
        }),
        base,
    )?;
    if url[..Position::BeforePath].contains(STAND_IN) {
        refuse!(
            "a variable cannot be in the URL's host or credentials; put it in a header, as in -H 'Host: {{name}}'"
        );
    }
    let target = names().fold(
        url[Position::BeforePath..Position::AfterQuery].to_owned(),
        |text, (name, stand_in)| text.replace(&stand_in, &name),
    );
    Ok((url, target))
}
