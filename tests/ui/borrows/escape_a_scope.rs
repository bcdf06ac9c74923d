// A scoped coroutine cannot leave its scope, nor borrow what ends before the scope does.
use fiber_context::scope;

fn returned(text: &str) {
    let _ = scope(|s| s.generator(|y| y.suspend(text.len())));
}

fn stored(text: &str) {
    let mut outside = None;
    scope(|s| outside = Some(s.generator(|y| y.suspend(text.len()))));
}

fn too_short() {
    scope(|s| {
        let inner = String::new();
        s.generator(|y| y.suspend(inner.len())).count()
    });
}

fn main() {}
