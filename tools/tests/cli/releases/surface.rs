//! Nothing that a program may be written against has gone: flags, variables, configuration keys,
//! routes, fields and metrics. Each is one line, read from the binary itself.

use std::collections::BTreeSet;

use super::*;

type Lines = BTreeSet<String>;

/// The tables of the configuration file that have keys of their own. Declarations have a command's fields.
const TABLES: [&str; 6] =
    ["", "[limits]", "[defaults]", "[defaults.call_queue]", "[dialogs]", "[[tokens]]"];

fn command_line(binary: &str, path: &str, lines: &mut Lines) {
    let mut command = without_settings(binary);
    // Wide enough for nothing to be wrapped.
    let help = stdout(command.env("COLUMNS", "9999").args(path.split_whitespace()).arg("-h"));
    let mut section = "";
    for line in help.lines() {
        let mut words = line.split_whitespace().peekable();
        if !line.starts_with(' ') {
            section = line;
        } else if section == "Commands:" {
            let name = words.next().filter(|&name| name != "help" && !line.starts_with("   "));
            name.into_iter()
                .for_each(|name| command_line(binary, &format!("{path} {name}"), lines));
        } else if words.peek().is_some_and(|word| word.starts_with('-')) {
            let flags = words.take_while(|word| word.starts_with('-'));
            let flags = Vec::from_iter(flags.filter_map(|flag| flag.split([',', '[', '=']).next()));
            lines.extend(flags.iter().map(|flag| format!("flag{path} {flag}")));
            let values =
                line.split_once("[possible values: ").and_then(|(_, rest)| rest.split(']').next());
            let values = values.into_iter().flat_map(|values| values.split(", "));
            lines.extend(values.map(|value| format!("flag{path} {} {value}", flags[0])));
        }
    }
    let variables = help.split(|own: char| !own.is_ascii_uppercase() && own != '_');
    lines.extend(
        variables
            .filter(|word| word.starts_with("TALKBURST_"))
            .map(|name| format!("variable{path} {name}")),
    );
}

/// The refusal of an unknown key lists those that there are.
fn configuration(binary: &str, lines: &mut Lines) {
    let folder = TestFolder::new();
    for table in TABLES {
        folder.write("node.toml", format!("{table}\nno_such_key = 1"));
        let error = failure(serve_by(binary, "--config").arg(folder.path("node.toml")), 1);
        let keys = error.split_once("expected").unwrap().1.split('`').skip(1).step_by(2);
        lines.extend(keys.map(|key| format!("key {table}{key}")));
    }
}

/// A field that may be left out has a line for that too, so that it cannot come to be required.
fn schema(path: &str, own: &Value, lines: &mut Lines) {
    let list = |name: &str| own[name].as_array().into_iter().flatten();
    for variant in list("oneOf") {
        let mut parts = variant["allOf"].as_array().into_iter().flatten().chain([variant]);
        let tag = parts.find_map(|part| {
            ["op", "event"].iter().find_map(|tag| part["properties"][tag]["enum"][0].as_str())
        });
        schema(&tag.map_or(path.to_owned(), |tag| format!("{path}({tag})")), variant, lines);
    }
    list("allOf").for_each(|part| schema(path, part, lines));
    let kinds = list("type").chain([&own["type"]]).filter_map(Value::as_str);
    let named = own["$ref"].as_str().and_then(|target| target.rsplit('/').next());
    lines.extend(kinds.chain(named).map(|kind| format!("{path}: {kind}")));
    lines.extend(list("enum").map(|word| format!("{path} = {word}")));
    for (name, field) in own["properties"].as_object().into_iter().flatten() {
        schema(&format!("{path}.{name}"), field, lines);
        lines.extend(
            (!list("required").any(|own| own == name))
                .then(|| format!("{path}.{name} is optional")),
        );
    }
    if let Some(item) = own.get("items") {
        schema(&format!("{path}[]"), item, lines);
    }
}

fn api(node: &Node, lines: &mut Lines) {
    let description = node.get("/openapi.json");
    for (path, methods) in description["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let route = format!("route {method} {path}");
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            lines.extend(parameters.map(|own| format!("{route} {}", own["name"])));
            for (media, content) in operation["responses"]["200"]["content"].as_object().unwrap() {
                schema(&format!("{route} {media}"), &content["schema"], lines);
            }
        }
    }
    for (name, own) in description["components"]["schemas"].as_object().unwrap() {
        schema(&format!("schema {name}"), own, lines);
    }
}

fn metrics(node: &Node, lines: &mut Lines) {
    let (_, text) = node.text("/metrics");
    let series = text.lines().filter(|line| !line.starts_with("# HELP")).map(|line| {
        let name = line.strip_prefix("# TYPE ").or(line.rsplit_once(' ').map(|(name, _)| name));
        name.unwrap().replace(concat!("version=\"", env!("CARGO_PKG_VERSION"), "\""), "version")
    });
    lines.extend(series.map(|name| format!("metric {name}")));
}

fn surface(binary: &str) -> Lines {
    let (mut lines, node) =
        (Lines::new(), Node::spawn(&mut serve_by(binary, "--workers 1 --io portable")));
    command_line(binary, "", &mut lines);
    configuration(binary, &mut lines);
    api(&node, &mut lines);
    metrics(&node, &mut lines);
    lines
}

fn nothing_has_gone(fixture: &Path) {
    let (released, now) = (std::fs::read_to_string(fixture).unwrap(), surface(BINARY));
    for kind in ["flag ", "variable ", "key ", "route ", "schema ", "metric "] {
        assert!(released.lines().filter(|line| line.starts_with(kind)).count() > 20, "{kind}");
    }
    let gone = Vec::from_iter(released.lines().filter(|&line| !now.contains(line)));
    assert!(gone.is_empty(), "these have gone: {gone:#?}");
}

#[test]
fn no_flag_key_route_field_or_metric_of_the_release_has_gone() {
    nothing_has_gone(&committed("surface.txt"));
}

#[test]
#[ignore = "needs RELEASED"]
fn the_surface_as_it_is_written_now() {
    let folder = TestFolder::new();
    let lines = String::from_iter(surface(&released_binary()).into_iter().map(|line| line + "\n"));
    std::fs::write(fresh(&folder, "surface.txt"), lines).unwrap();
    nothing_has_gone(&fresh(&folder, "surface.txt"));
}
