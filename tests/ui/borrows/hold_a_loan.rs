// A loan ends at the next resume, and at the drop.
use fiber_context::{LendingCoroutine, LendRef};

fn past_a_resume(mut lender: LendingCoroutine<(), LendRef<str>, ()>) {
    let first = lender.resume(());
    lender.resume(());
    println!("{first:?}");
}

fn past_the_drop(mut lender: LendingCoroutine<(), LendRef<str>, ()>) {
    let first = lender.resume(());
    drop(lender);
    println!("{first:?}");
}

fn main() {}
