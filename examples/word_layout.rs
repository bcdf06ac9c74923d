//! Lays words out in columns as they arrive.
//!
//! The caller pushes words one at a time, yet the layout is written as a loop over rows: its place
//! in the row lives on the sink's stack, not in a state machine.

use std::io::{self, Write};

use fiber_context::{SinkInput, scope};

const RHYME: &str = "peas porridge hot peas porridge cold peas porridge in the pot nine days old";

fn lay_out(
    words: SinkInput<'_, &str>,
    columns: usize,
    width: usize,
    page: &mut impl Write,
) -> io::Result<()> {
    let mut words = words.peekable();
    while words.peek().is_some() {
        for word in words.by_ref().take(columns) {
            write!(page, "{word:>width$}")?;
        }
        writeln!(page)?;
    }
    Ok(())
}

fn print_rhyme(width: usize, page: &mut impl Write) -> io::Result<()> {
    scope(|s| {
        let mut writer = s.sink(|words| lay_out(words, 5, width, page));
        writer.extend(RHYME.split(' '));
        writer.finish()
    })
}

fn main() -> io::Result<()> {
    print_rhyme(15, &mut io::stdout())
}

#[test]
fn the_last_short_row_is_ended_too() {
    let mut page = Vec::new();
    print_rhyme(9, &mut page).unwrap();
    let rows = [
        "     peas porridge      hot     peas porridge\n",
        "     cold     peas porridge       in      the\n",
        "      pot     nine     days      old\n",
    ];
    assert_eq!(String::from_utf8(page).unwrap(), rows.concat());
}
