//! Do two trees have the same leaves in the same order?
//!
//! Walking a tree is easy by recursion, and comparing sequences is easy with iterators. A generator
//! turns the one into the other, so the comparison stops at the first difference and builds no
//! list.

use std::fmt;

use fiber_context::{Yielder, scope};

enum Tree {
    Leaf(char),
    Branch(Box<Tree>, Box<Tree>),
}

use Tree::{Branch, Leaf};

impl Tree {
    fn walk(&self, y: &Yielder<(), char>) {
        match self {
            Leaf(letter) => y.suspend(*letter),
            Branch(left, right) => {
                left.walk(y);
                right.walk(y);
            }
        }
    }

    fn has_the_fringe_of(&self, other: &Self) -> bool {
        scope(|s| s.generator(|y| self.walk(y)).eq(s.generator(|y| other.walk(y))))
    }
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Leaf(letter) => write!(f, "{letter}"),
            Branch(left, right) => write!(f, "({left} {right})"),
        }
    }
}

fn branch(left: Tree, right: Tree) -> Tree {
    Branch(Box::new(left), Box::new(right))
}

fn leaning_left(letters: &str) -> Tree {
    letters.chars().map(Leaf).reduce(branch).expect("a tree has a leaf")
}

fn leaning_right(letters: &str) -> Tree {
    letters
        .chars()
        .map(Leaf)
        .rev()
        .reduce(|right, left| branch(left, right))
        .expect("a tree has a leaf")
}

fn main() {
    let tree = leaning_left("fiber");
    for other in [leaning_right("fiber"), leaning_right("fibre")] {
        let verdict =
            if tree.has_the_fringe_of(&other) { "the same fringe" } else { "different fringes" };
        println!("{tree} and {other} have {verdict}");
    }
}

#[test]
fn only_the_leaves_count() {
    let compare = |other| leaning_left("fiber").has_the_fringe_of(&leaning_right(other));
    assert_eq!(["fiber", "fibre", "fibe", "fibers"].map(compare), [true, false, false, false]);
}
