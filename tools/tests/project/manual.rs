//! The manual's links lead somewhere, and what it names exists.

use std::path::PathBuf;

use crate::{files, project};

fn pages() -> Vec<(PathBuf, String)> {
    let readme = project().join("README.md");
    let mut pages = files(&project().join("docs"), "md");
    pages.push((readme.clone(), std::fs::read_to_string(readme).unwrap()));
    pages
}

/// The lines of a page that are not in a block of code.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2).flat_map(str::lines)
}

fn links(page: &str) -> impl Iterator<Item = &str> {
    let targets = prose(page).flat_map(|line| line.split("](").skip(1));
    targets.map(|rest| rest.split(')').next().unwrap()).filter(|target| !target.contains("://"))
}

/// As code hosts make them from headings.
fn anchors(page: &str) -> impl Iterator<Item = String> {
    prose(page).filter(|line| line.starts_with('#')).map(|line| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|own: char| !own.is_alphanumeric() && !"-_".contains(own), "")
    })
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        for link in links(&text) {
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            let has_heading =
                || anchors(&std::fs::read_to_string(&target).unwrap()).any(|own| own == anchor);
            if !target.exists() || !anchor.is_empty() && !has_heading() {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let docs = project().join("docs");
    let index = std::fs::read_to_string(docs.join("README.md")).unwrap();
    let listed = Vec::from_iter(links(&index).chain(["README.md"]).map(|link| docs.join(link)));
    for (page, _) in files(&docs, "md") {
        assert!(listed.contains(&page), "{}", page.display());
    }
}

#[test]
fn the_tests_that_the_conformance_page_names_exist() {
    let sources =
        ["dataplane", "control-shim", "tools"].map(|name| files(&project().join(name), "rs"));
    let page = std::fs::read_to_string(project().join("docs/reference/conformance.md")).unwrap();
    // A test's name is a sentence, and no setting has so many words.
    let spans = page.split('`').skip(1).step_by(2).map(|span| span.rsplit(':').next().unwrap());
    let names = Vec::from_iter(spans.filter(|name| name.matches('_').count() > 4));
    assert!(names.len() > 50);
    for name in names {
        assert!(
            sources.iter().flatten().any(|(_, source)| source.contains(&format!("fn {name}("))),
            "{name}"
        );
    }
}
