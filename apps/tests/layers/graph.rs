//! Which source files of a crate use which, by path or by method call.
//!
//! A call needs no `use`, so a type whose methods are spread over several files can hide a circle.
//! Such a method is found by its name, where the receiver is `self`, is named after the type, or
//! where no other function has that name.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A module's path from the crate's root.
pub type Module = Vec<String>;
pub type Graph = BTreeMap<Module, BTreeSet<Module>>;

struct Call {
    method: String,
    /// The type of the `impl` for `self`, and otherwise the last name before the dot.
    receiver: String,
}

#[derive(Default)]
pub struct File {
    pub paths: Vec<Vec<String>>,
    /// What it only passes on, by `pub use`.
    exports: Vec<Vec<String>>,
    /// Each function's name, with its type if it is an inherent method.
    functions: Vec<(String, Option<String>)>,
    types: Vec<String>,
    calls: Vec<Call>,
}

fn word(tokens: &[TokenTree], at: usize) -> String {
    match tokens.get(at) {
        Some(TokenTree::Group(_)) | None => String::new(),
        Some(token) => token.to_string(),
    }
}

fn has_colons(tokens: &[TokenTree], at: usize) -> bool {
    word(tokens, at) == ":" && word(tokens, at + 1) == ":"
}

/// The paths that `tokens` begin with: several for a list in braces.
fn paths(tokens: &[TokenTree]) -> Vec<Vec<String>> {
    match tokens.first() {
        Some(TokenTree::Ident(name)) => {
            let rest = if has_colons(tokens, 1) { paths(&tokens[3..]) } else { vec![Vec::new()] };
            rest.into_iter().map(|rest| [vec![name.to_string()], rest].concat()).collect()
        }
        Some(TokenTree::Group(list)) if list.delimiter() == Delimiter::Brace => {
            let items: Vec<_> = list.stream().into_iter().collect();
            items
                .split(|token| token.to_string() == ",")
                .filter(|item| !item.is_empty())
                .flat_map(paths)
                .collect()
        }
        _ => vec![Vec::new()],
    }
}

/// The type that an `impl` with this header is for, and whether it is an inherent one.
fn implemented(header: &[TokenTree]) -> (String, bool) {
    let (mut depth, mut names) = (0, Vec::new());
    for name in (0..header.len()).map(|at| word(header, at)).take_while(|name| name != "where") {
        depth += i32::from(name == "<") - i32::from(name == ">");
        names.extend((depth == 0 && name.starts_with(char::is_alphabetic)).then_some(name));
    }
    (names.last().cloned().unwrap_or_default(), !names.iter().any(|name| name == "for"))
}

impl File {
    pub fn parse(text: &str) -> Self {
        let mut file = Self::default();
        file.read(text.parse().unwrap(), None);
        file
    }

    fn read(&mut self, stream: TokenStream, inside: Option<&(String, bool)>) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let before = |at: usize, back: usize| {
            at.checked_sub(back).map(|at| word(&tokens, at)).unwrap_or_default()
        };
        let mut header = None;
        for (at, token) in tokens.iter().enumerate() {
            let name = word(&tokens, at);
            let is_called = matches!(tokens.get(at + 1), Some(TokenTree::Group(own)) if own.delimiter() == Delimiter::Parenthesis);
            match (token, before(at, 1).as_str()) {
                (TokenTree::Group(_), "tests") | (TokenTree::Group(_), ":")
                    if before(at, 2) == "mod" || before(at, 2) == ":" => {}
                (TokenTree::Group(group), _) => {
                    let own = header.take_if(|_| group.delimiter() == Delimiter::Brace);
                    let own = own.map(|start| implemented(&tokens[start..at]));
                    self.read(group.stream(), own.as_ref().or(inside));
                }
                (TokenTree::Ident(_), "" | ";") if name == "impl" && inside.is_none() => {
                    header = Some(at + 1)
                }
                (TokenTree::Ident(_), "struct" | "enum") => self.types.push(name),
                (TokenTree::Ident(_), "fn") => {
                    self.functions
                        .push((name, inside.filter(|own| own.1).map(|own| own.0.clone())));
                }
                (TokenTree::Ident(_), "." | ":")
                    if (is_called && before(at, 1) == ".") || before(at, 2) == ":" =>
                {
                    let receiver = before(at, if before(at, 1) == "." { 2 } else { 3 });
                    let is_own = receiver.eq_ignore_ascii_case("self");
                    let receiver = inside.filter(|_| is_own).map_or(receiver, |own| own.0.clone());
                    self.calls.push(Call { method: name, receiver });
                }
                (TokenTree::Ident(_), previous) if has_colons(&tokens, at + 1) => {
                    let is_export = previous == "use" && before(at, 2) == "pub";
                    if is_export { &mut self.exports } else { &mut self.paths }
                        .extend(paths(&tokens[at..]));
                }
                _ => {}
            }
        }
    }
}

/// The file that defines what `path` names in `module`, if that is in this crate.
fn resolve(files: &BTreeMap<Module, File>, module: &Module, path: &[String]) -> Option<Module> {
    let child = |parent: &Module, name: &String| [parent.clone(), vec![name.clone()]].concat();
    let mut at = module.clone();
    for (depth, name) in path.iter().enumerate() {
        match name.as_str() {
            "crate" => at.clear(),
            "super" => _ = at.pop(),
            "self" => {}
            _ if files.contains_key(&child(&at, name)) => at = child(&at, name),
            _ if depth == 0 => return None,
            _ => {
                let export =
                    files.get(&at)?.exports.iter().find(|export| export.last() == Some(name));
                return export.map_or(Some(at.clone()), |export| resolve(files, &at, export));
            }
        }
    }
    Some(at)
}

pub fn graph(files: &BTreeMap<Module, File>) -> Graph {
    let functions = || {
        files.iter().flat_map(|(module, file)| file.functions.iter().map(move |own| (module, own)))
    };
    let mut counts = BTreeMap::<&str, usize>::new();
    functions().for_each(|(_, (name, _))| *counts.entry(name).or_default() += 1);
    // A method in its type's own file is reached through a use of that type.
    let spread: Vec<_> = functions()
        .filter_map(|(module, (name, owner))| Some((module, name, owner.as_ref()?)))
        .filter(|(module, _, owner)| !files[*module].types.contains(owner))
        .collect();
    let used_by = |(module, file): (&Module, &File)| {
        let by_path = file.paths.iter().filter_map(|path| resolve(files, module, path));
        let is_called = |name: &String, owner: &String| {
            let is_on = |call: &Call| call.receiver.replace('_', "").eq_ignore_ascii_case(owner);
            file.calls
                .iter()
                .any(|call| call.method == *name && (is_on(call) || counts[name.as_str()] == 1))
        };
        let by_call =
            spread.iter().filter(|own| own.0.first() == module.first() && is_called(own.1, own.2));
        let used = by_path.chain(by_call.map(|own| own.0.clone()));
        (module.clone(), used.filter(|used| used != module).collect())
    };
    files.iter().map(used_by).collect()
}

/// What is left once every file that uses none, or that none uses, has been taken out again and again.
pub fn circles(mut graph: Graph) -> Graph {
    loop {
        let before = graph.clone();
        graph.retain(|module, used| {
            used.retain(|other| before.contains_key(other));
            !used.is_empty() && before.values().any(|others| others.contains(module))
        });
        if graph == before {
            return graph;
        }
    }
}
