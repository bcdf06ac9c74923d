//! No import of `fiber-rt` or `fiber-tasks` runs upward. docs/architecture.md has the floors.

use std::fs;
use std::path::Path;

/// Lowest first.
const RT_FLOORS: [&str; 6] = ["machine", "system", "layout", "supply", "control", "handles"];

/// Lowest first. All other files of `fiber-tasks` are its top floor.
const TASKS_FLOORS: [&[&str]; 3] = [&["task"], &["scheduler"], &["blocking"]];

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

fn check(package: &str, floors: &[&[&str]]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    for (level, floor) in floors.iter().enumerate() {
        let allowed = floors[..=level].concat();
        for module in *floor {
            let file = source.join(module).with_extension("rs");
            assert!(file.exists(), "{module} is gone");
            for used in [imports(&file), imports(&source.join(module))].concat() {
                assert!(allowed.contains(&used.as_str()), "{module} uses crate::{used}");
            }
        }
    }
}

#[test]
fn a_file_uses_only_its_own_floor_and_those_below() {
    check("fiber-rt", &RT_FLOORS.each_ref().map(std::slice::from_ref));
    check("fiber-tasks", &TASKS_FLOORS);
}
