//! The layers of `docs/architecture.md`, checked against the source.

mod graph;

use std::collections::BTreeMap;
use std::path::Path;

use graph::{File, Module, circles, graph};

/// A folder uses only those on later lines.
const LAYERS: [&str; 9] = [
    "cli",
    "commands",
    "method",
    "monitor analyze sim",
    "generator server",
    "report",
    "plan",
    "protocol",
    "stats support",
];

fn read_folder(folder: &Path, module: &Module, files: &mut BTreeMap<Module, File>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let inner = [module.clone(), vec![stem.into()]].concat();
        if path.is_dir() {
            read_folder(&path, &inner, files);
        } else if path.extension().is_some_and(|own| own == "rs") && !stem.ends_with("tests") {
            let module = if ["mod", "lib"].contains(&stem) { module.clone() } else { inner };
            files.insert(module, File::parse(&std::fs::read_to_string(&path).unwrap()));
        }
    }
}

/// A package's source files, without their tests.
fn sources(package: &str) -> BTreeMap<Module, File> {
    let mut files = BTreeMap::new();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(package).join("src");
    read_folder(&root, &Module::new(), &mut files);
    files
}

#[test]
fn no_folder_uses_one_above_or_beside_it_and_only_cli_knows_clap() {
    let level =
        |folder: &str| LAYERS.iter().position(|line| line.split(' ').any(|name| name == folder));
    let (files, mut uses) = (sources("apps"), 0);
    for (module, used) in graph(&files) {
        let Some(own) = module.first().filter(|own| *own != "main") else { continue };
        for folder in used.iter().filter_map(|used| used.first()).filter(|&folder| folder != own) {
            assert!(level(folder).unwrap() > level(own).unwrap(), "{module:?} uses {folder}");
            uses += 1;
        }
        let knows_clap = files[&module].paths.iter().any(|path| path[0] == "clap");
        assert!(own == "cli" || !knows_clap, "{module:?} knows clap");
    }
    assert!(uses > 100);
}

#[test]
fn the_engines_net_does_not_use_its_shards() {
    let is_in = |module: &Module, folder: &str| module.first().is_some_and(|own| own == folder);
    let engine = graph(&sources("engine"));
    let net: Vec<_> = engine.iter().filter(|(module, _)| is_in(module, "net")).collect();
    assert!(net.iter().any(|(_, used)| !used.is_empty()));
    for (module, used) in net {
        assert!(!used.iter().any(|used| is_in(used, "shard")), "{module:?}");
    }
}

#[test]
fn no_files_use_one_another_in_a_circle() {
    let mut runtime = graph(&sources("engine"));
    runtime.retain(|module, _| module.first().is_some_and(|folder| folder == "runtime"));
    for (graph, least) in [(graph(&sources("apps")), 500), (runtime, 50)] {
        assert!(graph.values().flatten().count() > least);
        let circles = circles(graph);
        assert!(circles.is_empty(), "these files use one another: {circles:?}");
    }
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let user = "use super::Thing; impl<T: Copy> Thing<T> { fn go_on(&self) {} }";
    for (first, second, is_circle) in [
        ("use crate::x::b::warn;", "use crate::x::{a, c};", true),
        ("fn f() { crate::x::b::g() }", "use super::Thing;", true),
        ("impl<T> Thing<T> { fn f(&self) { self.go_on() } }", user, true),
        ("impl<T> Thing<T> { fn f(&self) { Self::go_on(self) } }", user, true),
        ("fn f(any: Thing) { any.go_on() }", user, true),
        ("fn go_on() {} fn f(own: Own) { own.thing.go_on() }", user, true),
        ("impl Other { fn go_on(&self) { self.go_on() } }", user, false),
        ("#[cfg(test)] mod tests { use crate::x::b; }", user, false),
    ] {
        let first = format!("pub struct Thing; {first}");
        let texts = [("x", "mod a; mod b; pub use a::Thing;"), ("x a", &first), ("x b", second)];
        let files = texts
            .map(|(name, text)| (name.split(' ').map(String::from).collect(), File::parse(text)));
        assert_eq!(!circles(graph(&files.into())).is_empty(), is_circle, "{first}");
    }
}
