//! Prints each value of a YAML file with the path that leads to it.
//!
//! ```text
//! cargo run --example yaml_paths -- config.yaml
//! ```
//!
//! The parser calls back with one event at a time, which would force its user to keep a stack by
//! hand. Run in a coroutine, it lends its events to an ordinary recursive descent instead.

use std::process::ExitCode;
use std::{env, fs};

use fiber_context::{CoroutineState, LendRef, Lender, LendingCoroutine, Scoped, grow_stack, scope};
use saphyr_parser::{Event, EventReceiver, Parser, ScanError};

/// The parser's callback.
struct Forward<'a, 'text>(&'a Lender<'a, (), LendRef<Event<'text>>>);

impl<'text> EventReceiver<'text> for Forward<'_, 'text> {
    fn on_event(&mut self, event: Event<'text>) {
        self.0.suspend(&event);
    }
}

struct Descent<'scope, 'text> {
    parser: LendingCoroutine<(), LendRef<Event<'text>>, Result<(), ScanError>, Scoped<'scope>>,
    lines: Vec<String>,
}

impl Descent<'_, '_> {
    /// Reads one node, or returns false at the end of the enclosing collection or of the file.
    #[grow_stack]
    fn node(&mut self, path: &str) -> Result<bool, ScanError> {
        let event = match self.parser.resume(()) {
            CoroutineState::Yielded(event) => event,
            CoroutineState::Complete(result) => return result.map(|()| false),
        };
        match event {
            Event::Scalar(value, ..) => self.lines.push(format!("{path} = {value:?}")),
            Event::Alias(_) => self.lines.push(format!("{path} = (alias)")),
            Event::SequenceStart(..) => {
                let mut index = 0;
                while self.node(&format!("{path}[{index}]"))? {
                    index += 1;
                }
            }
            Event::MappingStart(..) => {
                while let Some(key) = self.key()? {
                    self.node(&format!("{path}.{key}"))?;
                }
            }
            Event::SequenceEnd | Event::MappingEnd => return Ok(false),
            _ => return self.node(path),
        }
        Ok(true)
    }

    /// A key may itself be a collection, so it is read as a node and then taken back.
    fn key(&mut self) -> Result<Option<String>, ScanError> {
        let before = self.lines.len();
        let found = self.node("")?;
        let parts = self.lines.split_off(before);
        Ok(found.then(|| parts.join(", ").trim_start_matches(" = ").replace('"', "")))
    }
}

fn paths(text: &str) -> Result<Vec<String>, ScanError> {
    scope(|s| {
        // The parser recurses too, so it gets the stack of a main thread.
        let parser = s.builder().stack_size(8 << 20).lending_coroutine(|lender, ()| {
            Parser::new_from_str(text).load(&mut Forward(lender), true)
        });
        let mut descent =
            Descent { parser: parser.expect("there is room for one stack"), lines: Vec::new() };
        while descent.node("$")? {}
        Ok(descent.lines)
    })
}

/// UTF-8, or what a byte-order mark announces.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = encoding_rs::Encoding::for_bom(bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.filter(|text| !text.contains('\0'));
    text.map(Into::into)
        .ok_or_else(|| format!("not {} text; save the file as UTF-8", encoding.name()))
}

fn report(bytes: &[u8]) -> Result<Vec<String>, String> {
    paths(&decode(bytes)?).map_err(|error| error.to_string())
}

fn main() -> ExitCode {
    let Some(file) = env::args_os().nth(1) else {
        eprintln!("usage: yaml_paths FILE");
        return ExitCode::from(2);
    };
    match fs::read(&file).map_err(|error| error.to_string()).and_then(|bytes| report(&bytes)) {
        Ok(lines) => lines.iter().for_each(|line| println!("{line}")),
        Err(error) => {
            eprintln!("{}: {error}", file.display());
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

#[test]
fn every_value_gets_its_path() {
    let lines = report(b"name: fiber\nsizes:\n  - 32\n  - {max: 256}\n---\nlast\n").unwrap();
    assert_eq!(
        lines,
        [
            r#"$.name = "fiber""#,
            r#"$.sizes[0] = "32""#,
            r#"$.sizes[1].max = "256""#,
            r#"$ = "last""#
        ]
    );
    assert_eq!(report(b""), Ok(vec![]));
}

#[test]
fn a_malformed_file_gives_the_parsers_error_and_position() {
    let error = report(b"sizes:\n  - 32\n  - {max: 256]\n").unwrap_err();
    assert!(error.contains("line 3 column 14"), "{error}");
}

#[test]
fn marked_encodings_are_read_and_others_refused() {
    let utf16: Vec<u8> = "\u{feff}a: é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(report(&utf16).unwrap(), [r#"$.a = "é""#]);
    assert_eq!(report("\u{feff}a: é".as_bytes()).unwrap(), [r#"$.a = "é""#]);
    assert!(report(b"a: \xe9").unwrap_err().contains("save the file as UTF-8"));
}
