//! Which of a run's requests use which variables, and their shares of the values.

use std::collections::{BTreeSet, HashMap};

use super::scope::{Scope, Variable, braced};
use super::templates::{Variables, locate};
use super::urls;
use super::var::{Var, VariableArgs};
use crate::plan::{Entry, Request};
use crate::protocol::content::Content;
use crate::protocol::http;
use crate::protocol::template::{Share, Value};
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};

/// One request of the mix, before its variables are put in.
pub struct Draft<'a> {
    pub entry: &'a mut Entry,
    /// What it declares for itself, and its place in a scenario.
    pub own: Option<(&'a VariableArgs, &'a str)>,
    /// Its own path, as it was written.
    pub path: Option<&'a str>,
    pub has_own_host: bool,
    pub checks_echo: bool,
}

/// Divides each variable's values among the requests that use it, and refuses one that none does.
fn share_out(variables: &[Variable], drafts: &mut [Draft<'_>]) -> Result<(), Usage> {
    let mut each_value = |visit: &mut dyn FnMut(usize, u64, &mut Value)| {
        for (kind, Draft { entry, .. }) in drafts.iter_mut().enumerate() {
            if let Request::Http(http::Request { varied: Some(texts), .. }) = &mut entry.request {
                texts.each_value(|value| visit(kind, entry.weight.into(), value));
            }
        }
    };
    // Each variable's uses in a round, and the last request that was counted in them.
    let mut uses = vec![(0, None); variables.len()];
    each_value(&mut |kind, weight, value| {
        let (total, latest) = &mut uses[value.variable];
        *total += if latest.replace(kind) == Some(kind) { 0 } else { weight };
        value.share = Share { weight, offset: *total - weight, total: 0 };
    });
    each_value(&mut |_, _, value| value.share.total = uses[value.variable].0);
    match variables.iter().zip(uses).find(|(_, uses)| uses.0 == 0) {
        Some((Variable::Var(Var { name, .. }), _)) => refuse!(
            "--var {name} is never used; write {{{name}}} in the path, a header or the body, in quotes for the shell"
        ),
        Some((Variable::Sheet(sheet), _)) => refuse!(
            "--data {} is never used by the requests that have it; name one of its columns in braces",
            sheet.path.display()
        ),
        Some((Variable::Urls, _)) => refuse!(
            "--urls is never used, since each request has a path or a list of its own; leave it out"
        ),
        None => Ok(()),
    }
}

/// Each name that is written as other tools do, and how.
fn foreign_spellings(text: &[u8]) -> impl Iterator<Item = (String, String)> {
    braced(text).filter_map(|(start, name, end)| {
        let written = match (text[..start].last()?, text.get(end)) {
            (b'{', Some(b'}')) => format!("{{{{{name}}}}}"),
            (b'$', _) => format!("${{{name}}}"),
            _ => return None,
        };
        Some((name.into(), written))
    })
}

/// Puts what `common` and each request declare into the requests for `url`.
pub fn fill_in(
    drafts: &mut [Draft<'_>],
    common: &VariableArgs,
    url: &str,
    seed: u64,
) -> Result<(), Usage> {
    let declared: Vec<&VariableArgs> = std::iter::once(common)
        .chain(drafts.iter().filter_map(|draft| Some(draft.own?.0)))
        .collect();
    if !declared.iter().any(|args| args.is_used()) {
        return Ok(());
    }
    let (mut variables, mut lists) = (Variables::new(seed), HashMap::new());
    for path in declared.iter().filter_map(|args| args.urls.as_deref()) {
        if !lists.contains_key(path) {
            lists.insert(path, (urls::read(path)?, variables.all.len()));
            variables.all.push(Variable::Urls);
        }
    }
    let mut texts: Vec<&[u8]> =
        lists.values().flat_map(|list| &list.0).map(|line| line.1.as_bytes()).collect();
    for draft in &*drafts {
        let Some(request) = draft.entry.request.as_http() else {
            refuse!(
                "--var, --data and --urls are for HTTP; tcp:// and tls:// send the same bytes each time"
            );
        };
        texts.extend(
            [url, draft.path.unwrap_or_default()]
                .into_iter()
                .chain(request.fields.iter().map(|field| &*field.1))
                .map(str::as_bytes),
        );
        texts.extend(if let Content::Bytes(body) = &request.body { Some(&**body) } else { None });
    }
    // A body from a file may be that of many requests.
    texts.sort_by_key(|text| (text.as_ptr(), text.len()));
    texts.dedup_by_key(|text| (text.as_ptr(), text.len()));
    let foreign: BTreeSet<_> = texts.iter().flat_map(|text| foreign_spellings(text)).collect();
    let wanted = texts
        .into_iter()
        .flat_map(braced)
        .map(|found| found.1)
        // JSON has {}, and a table may have a column with no name.
        .filter(|name| !name.is_empty())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .map(String::from)
        .collect();
    let shared = variables.declare(common, &wanted)?;
    for draft in &mut *drafts {
        let Request::Http(request) = &mut draft.entry.request else { continue };
        let mut fill = || {
            let own =
                draft.own.map_or(Ok(Scope::new()), |own| variables.declare(own.0, &wanted))?;
            let scope = [own, shared.clone()].concat();
            let (base, target) = locate(url, None, &scope)?;
            let unvaried = format!("{} {}", request.method, request.target);
            request.target = draft.path.map_or(Ok(target), |path| {
                locate(path, Some(&base), &scope).map(|found| found.1)
            })?;
            let path = draft
                .own
                .and_then(|own| own.0.urls.as_deref())
                .or(common.urls.as_deref().filter(|_| draft.path.is_none()));
            let list = path
                .map(|path| variables.list((path, &lists[path].0), lists[path].1, &base, &scope))
                .transpose()?;
            if draft.entry.name == unvaried {
                let shown = path.map_or(request.target.clone(), |path| {
                    format!("the URLs of {}", path.file_name().unwrap_or_default().display())
                });
                draft.entry.name = format!("{} {shown}", request.method);
            }
            variables.apply(
                request,
                &scope,
                list.map(|list| (list, draft.has_own_host)),
                draft.checks_echo,
            )
        };
        fill().map_err(|error| match draft.own {
            Some((_, place)) => Usage(format!("{place}: {error}")),
            None => error,
        })?;
    }
    share_out(&variables.all, drafts)?;
    let is_declared = |name: &&String| {
        variables.all.iter().any(|variable| match variable {
            Variable::Var(var) => var.name == **name,
            Variable::Sheet(sheet) => sheet.columns.iter().any(|column| column.0 == **name),
            Variable::Urls => false,
        })
    };
    for (name, written) in foreign.iter().filter(|own| is_declared(&&own.0)).take(3) {
        warn(format_args!(
            "maar writes a variable as {{{name}}}, so {written} sends its value with the other marks around it"
        ));
    }
    let is_word =
        |name: &&String| name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    for name in wanted.iter().filter(is_word).filter(|name| !is_declared(name)).take(3) {
        warn(format_args!("{{{name}}} is not a variable or a column, so it is sent as it is"));
    }
    Ok(())
}
