// A method cannot return a generator that borrows `self`, unless it takes a scope. The guide quotes
// both errors.
use fiber_context::{Generator, scope};

struct Numbers(Vec<u32>);

impl Numbers {
    fn unscoped(&self) -> impl Iterator<Item = &u32> + '_ {
        Generator::new(|y| self.0.iter().for_each(|n| y.suspend(n)))
    }

    fn out_of_a_scope(&self) -> impl Iterator<Item = &u32> + '_ {
        scope(|s| s.generator(move |y| self.0.iter().for_each(|n| y.suspend(n))))
    }
}

fn main() {}
