//! The layers of `docs/architecture.md`, held against the source's own text.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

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

/// Each source file below `folder`, without its comments and its tests.
fn sources(folder: &Path) -> BTreeMap<PathBuf, String> {
    let mut all = BTreeMap::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.to_str().unwrap();
        if path.is_dir() {
            all.append(&mut sources(&path));
        } else if name.ends_with(".rs") && !name.ends_with("tests.rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("\nmod tests {").next().unwrap().lines();
            all.insert(
                path,
                code.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join("\n"),
            );
        }
    }
    all
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The names that directly follow `prefix`, also as the items of a list in braces.
fn named_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(list) => list
            .split('}')
            .next()
            .unwrap()
            .split(',')
            .filter_map(|item| words(item).next())
            .collect(),
        None => Vec::from_iter(words(rest).next()),
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

fn source_of(package: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(package).join("src")
}

#[test]
fn no_folder_uses_one_above_or_beside_it_and_only_cli_knows_clap() {
    let level =
        |folder: &str| LAYERS.iter().position(|line| words(line).any(|name| name == folder));
    let (root, mut uses) = (source_of("apps"), 0);
    for (path, code) in sources(&root).iter().filter(|(path, _)| path.parent() != Some(&root)) {
        let own = path.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap();
        for used in named_after(code, "crate::").into_iter().filter(|&used| used != own) {
            assert!(level(used).unwrap() > level(own).unwrap(), "{path:?} uses {used}");
            uses += 1;
        }
        assert!(own == "cli" || !words(code).any(|word| word == "clap"), "{path:?} knows clap");
        assert!(!code.contains("super::super"), "{path:?} goes round this test");
    }
    assert!(uses > 100);
}

#[test]
fn the_engines_net_does_not_use_its_shards() {
    for (path, code) in sources(&source_of("engine").join("net")) {
        assert!(!named_after(&code, "crate::").contains(&"shard"), "{path:?}");
    }
}

#[test]
fn no_files_of_a_folder_use_one_another_in_a_circle() {
    let mut all = sources(&source_of("apps"));
    all.append(&mut sources(&source_of("engine").join("runtime")));
    // The file that has `name` for the folder: a module, what one exports, or else mod.rs itself.
    let home = |folder: &Path, name: &str| {
        let statements = all[&folder.join("mod.rs")].split(';');
        let import = statements
            .filter_map(|text| text.split_once("use "))
            .find(|(_, path)| words(path).any(|word| word == name));
        let modules = [Some(name), import.and_then(|(_, path)| words(path).next())];
        let files = modules
            .into_iter()
            .flatten()
            .flat_map(|module| [format!("{module}.rs"), format!("{module}/mod.rs")]);
        files
            .chain(["mod.rs".into()])
            .map(|file| folder.join(file))
            .find(|file| all.contains_key(file))
            .unwrap()
    };
    let mut uses = BTreeMap::<&Path, BTreeSet<PathBuf>>::new();
    for (path, code) in all.iter().filter(|(path, _)| path.with_file_name("mod.rs").exists()) {
        let (folder, used) = (path.parent().unwrap(), uses.entry(path).or_default());
        if path.ends_with("mod.rs") {
            // Declaring and exporting a module is no use of it.
            let own = code
                .split(';')
                .filter(|text| !text.contains("pub use "))
                .collect::<Vec<_>>()
                .join(";");
            let modules = named_after(code, "mod ")
                .into_iter()
                .filter(|name| own.contains(&format!("{name}::")));
            used.extend(modules.map(|name| home(folder, name)));
        } else {
            used.extend(named_after(code, "super::").into_iter().map(|name| home(folder, name)));
        }
    }
    assert!(uses.values().flatten().count() > 200);
    while let Some(leaf) =
        uses.iter().find(|(_, used)| used.iter().all(|file| !uses.contains_key(&**file)))
    {
        let leaf = *leaf.0;
        uses.remove(leaf);
    }
    assert!(uses.is_empty(), "these are in a circle, or use one: {:#?}", uses.keys());
}
