//! Imports point one way. CONTRIBUTING.md describes the layers that these tests hold the source to.

use std::path::Path;

use crate::{files, project};

/// Each crate's folder, a module in it, and that module's children from the lowest to the highest.
const LAYERS: [(&str, &str, &str); 5] = [
    ("dataplane/src", "", "time types wire requests monitor tables engine io worker"),
    (
        "control-shim/src",
        "",
        "core text config simulation runtime store cluster http node round_trips",
    ),
    (
        "control-shim/src",
        "core",
        "api settings sdp directory admission engines capture ng persist controller",
    ),
    ("tools/src", "", "process output settings client handset pcap rtp audio script timeline cmd"),
    ("benches/src/compare", "", "veth wire workload subject traffic plot report section"),
];

/// It names what has been renamed in any layer, and the old paths export those names.
const OUTSIDE_THE_ORDER: &str = "deprecated";

type ModulePath = Vec<String>;

/// The words and punctuation of a file, without its comments.
fn tokens(source: &str) -> Vec<String> {
    let code =
        String::from_iter(source.lines().flat_map(|line| [line.split("//").next().unwrap(), " "]));
    let spaced = code.replace("::", " § ");
    let mut tokens = Vec::new();
    for word in spaced.split_whitespace() {
        let is_in_name = |own: char| own.is_alphanumeric() || own == '_';
        for part in word.split_inclusive(|own| !is_in_name(own)) {
            let (name, mark) = part.split_at(part.trim_end_matches(|own| !is_in_name(own)).len());
            tokens
                .extend([name, mark].into_iter().filter(|own| !own.is_empty()).map(str::to_owned));
        }
    }
    tokens
}

/// Reads a path or a tree of them, such as `a::{b, c::d}`, and adds each in full to `found`.
fn read_paths(tokens: &mut &[String], mut path: ModulePath, found: &mut Vec<ModulePath>) {
    while let Some(token) = tokens.split_off_first() {
        match token.as_str() {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "{" => {
                while tokens[0] != "}" {
                    read_paths(tokens, path.clone(), found);
                    // An `as` may follow the path.
                    let rest = tokens.iter().position(|own| own == "," || own == "}").unwrap();
                    *tokens = &tokens[rest + usize::from(tokens[rest] == ",")..];
                }
                *tokens = &tokens[1..];
                return;
            }
            name => path.push(name.to_owned()),
        }
        if tokens.first().is_none_or(|next| next != "§") {
            break;
        }
        *tokens = &tokens[1..];
    }
    found.push(path);
}

/// All that a module names through `crate` or `super`, from the crate's root.
fn imports(module: &[String], source: &str) -> Vec<ModulePath> {
    let (all, mut module, mut found) = (tokens(source), module.to_vec(), Vec::new());
    let mut rest = &all[..];
    while let [token, next, later @ ..] = rest {
        if ["crate", "super"].contains(&token.as_str()) && next == "§" {
            read_paths(&mut rest, module.clone(), &mut found);
            continue;
        }
        // The only inline modules are tests, which end their files.
        if token == "mod" && later.first().is_some_and(|own| own == "{") {
            module.push(next.clone());
        }
        rest = &rest[1..];
    }
    found
}

fn module_of(root: &Path, file: &Path) -> ModulePath {
    let path = file.strip_prefix(root).unwrap().with_extension("");
    let names = path.iter().map(|name| name.to_str().unwrap().to_owned());
    names.filter(|name| !["mod", "lib", "main"].contains(&name.as_str())).collect()
}

/// Calls `check` with each import by one child of `parent` from another, and the importing file.
fn between_children(folder: &str, parent: &str, mut check: impl FnMut(&str, &str, &Path)) {
    let (root, parent) =
        (project().join(folder), Vec::from_iter(parent.split_terminator(' ').map(str::to_owned)));
    let child = |path: &[String]| path.strip_prefix(&parent[..])?.first().cloned();
    let mut count = 0;
    for (file, source) in files(&root, "rs") {
        let module = module_of(&root, &file);
        let Some(own) = child(&module) else { continue };
        for other in imports(&module, &source).iter().filter_map(|path| child(path)) {
            count += 1;
            if other != own {
                check(&own, &other, &file);
            }
        }
    }
    assert!(count > 0, "no import was found in {folder}");
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::{a::{B, c as d}, e}; // crate::no\nfn f() { super::super::g::h(); }\nmod tests { use super::i; }";
    let found = imports(&["x".to_owned(), "y".to_owned()], source);
    let found = Vec::from_iter(found.iter().map(|path| path.join(" ")));
    assert_eq!(found, ["a B", "a c", "e", "g h", "x y i"]);
}

#[test]
fn a_module_imports_only_those_below_it() {
    for (folder, parent, order) in LAYERS {
        between_children(folder, parent, |own, other, file| {
            if [own, other].contains(&OUTSIDE_THE_ORDER) {
                return;
            }
            // The dataplane exports these from its root.
            let other = if ["Time", "Clock"].contains(&other) { "time" } else { other };
            let layer = |name| {
                let layer = order.split(' ').position(|own| own == name);
                layer.unwrap_or_else(|| panic!("{}: `{name}` is in no layer", file.display()))
            };
            assert!(
                layer(other) <= layer(own),
                "{} imports `{other}`, which is above it",
                file.display()
            );
        });
    }
}

#[test]
fn no_subcommand_imports_another() {
    between_children("tools/src", "cmd", |_, other, file| {
        panic!("{} imports `{other}`", file.display())
    });
}

#[test]
fn the_rules_know_nothing_of_io_threads_or_clocks() {
    let forbidden =
        "tokio axum hyper redis redb rustix fs thread Clock Instant SystemTime UNIX_EPOCH";
    for folder in ["control-shim/src/core", "dataplane/src/engine"] {
        for (file, source) in files(&project().join(folder), "rs") {
            // One of rtpengine's flags has the name of a store in it.
            let source = source.replace("no-redis-update", "");
            let used = tokens(&source)
                .into_iter()
                .find(|token| forbidden.split(' ').any(|own| own == token));
            assert_eq!(used, None, "{}", file.display());
        }
    }
}

#[test]
fn every_module_opens_with_what_it_is_for() {
    let all = ["dataplane", "control-shim", "tools", "benches"]
        .map(|name| files(&project().join(name).join("src"), "rs"));
    let silent = Vec::from_iter(
        all.iter().flatten().filter(|(_, source)| !source.starts_with("//!")).map(|(file, _)| file),
    );
    assert!(silent.is_empty(), "{silent:#?}");
}
