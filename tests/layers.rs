//! No import of `fiber-rt` or `fiber-tasks` runs upward. docs/architecture.md has the layers.

use std::fs;
use std::path::Path;

/// Lowest first.
const RT_LAYERS: [&str; 7] =
    ["machine", "system", "layout", "allocation", "control", "handles", "extensions"];

/// Lowest first. All other files of `fiber-tasks` are its top layer.
const TASKS_LAYERS: [&[&str]; 3] = [&["task"], &["scheduler"], &["blocking"]];

/// The first name of each path that starts at `crate`, outside comments.
fn imports(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return path
            .read_dir()
            .unwrap()
            .flat_map(|entry| imports(&entry.unwrap().path()))
            .collect();
    }
    let text = fs::read_to_string(path).unwrap_or_default();
    let code: String = text.lines().filter_map(|line| line.split("//").next()).collect();
    let first_name = |path: &str| {
        path.trim().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect::<String>()
    };
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split('}').next().unwrap().split_terminator(',').collect(),
        None => vec![rest],
    });
    paths.map(first_name).collect()
}

fn check(package: &str, layers: &[&[&str]]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    for (level, layer) in layers.iter().enumerate() {
        let allowed = layers[..=level].concat();
        for module in *layer {
            let file = source.join(module).with_extension("rs");
            assert!(file.exists(), "{module} is gone");
            for used in [imports(&file), imports(&source.join(module))].concat() {
                assert!(allowed.contains(&used.as_str()), "{module} uses crate::{used}");
            }
        }
    }
}

#[test]
fn a_file_uses_only_its_own_layer_and_those_below() {
    check("fiber-rt", &RT_LAYERS.each_ref().map(std::slice::from_ref));
    check("fiber-tasks", &TASKS_LAYERS);
}
