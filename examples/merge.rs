//! Merges two sorted lists with two symmetric coroutines.
//!
//! Each emits from its own list until the other's turn has come, and then yields straight to it,
//! passing the number at which it wants control back.

use std::cell::{OnceCell, RefCell};

use fiber_context::{Sibling, SymmetricYielder, scope};

/// The other side's next number, or `None` once it has run out.
type Bound = Option<u32>;

fn emit(
    y: &SymmetricYielder<'_, Bound>,
    mut bound: Bound,
    own: &[u32],
    other: &Sibling<Bound>,
    merged: &RefCell<Vec<u32>>,
) {
    for &number in own {
        if bound.is_some_and(|bound| bound < number) {
            bound = y.yield_to(other, Some(number));
        }
        merged.borrow_mut().push(number);
    }
    if bound.is_some() {
        // The other side finishes the job, and this one is dropped here.
        y.yield_to(other, None);
    }
}

fn merge(a: &[u32], b: &[u32]) -> Vec<u32> {
    let merged = RefCell::new(Vec::new());
    let siblings: OnceCell<[Sibling<Bound>; 2]> = OnceCell::new();
    let sibling = |index: usize| &siblings.get().expect("set before the first call")[index];
    scope(|s| {
        let from_a = s.symmetric_coroutine(|y, bound| emit(y, bound, a, sibling(1), &merged));
        let from_b = s.symmetric_coroutine(|y, bound| emit(y, bound, b, sibling(0), &merged));
        siblings.get_or_init(|| [from_a.sibling(), from_b.sibling()]);
        from_a.call(b.first().copied());
    });
    merged.into_inner()
}

fn main() {
    let (a, b) = ([1, 5, 6, 10], [2, 4, 7, 8, 9, 13]);
    println!("a: {a:?}\nb: {b:?}\nc: {:?}", merge(&a, &b));
}

#[test]
fn any_two_sorted_lists_merge() {
    assert_eq!(merge(&[1, 5, 6, 10], &[2, 4, 7, 8, 9, 13]), [1, 2, 4, 5, 6, 7, 8, 9, 10, 13]);

    let lists: [&[u32]; 5] = [&[], &[3], &[1, 3, 3], &[0, 2, 9], &[7, 8]];
    for (a, b) in lists.into_iter().flat_map(|a| lists.map(|b| (a, b))) {
        let mut sorted = [a, b].concat();
        sorted.sort_unstable();
        assert_eq!(merge(a, b), sorted);
    }
}
