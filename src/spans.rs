//! Keeps the spans of `tracing` with the code that has entered them.
//!
//! A subscriber keeps the entered spans for each thread. So the span of code that is suspended would
//! cover the events of whatever runs next, unless it is exited meanwhile.

use std::cell::RefCell;
use std::iter;

use tracing::Span;

/// Spans that have been exited for now, innermost first.
#[derive(Debug, Default)]
pub struct Spans(Vec<Span>);

impl Spans {
    /// Exits every span that this thread is in.
    pub fn exit_all() -> Self {
        let exit_innermost = || {
            let span = Span::current();
            span.with_subscriber(|(id, subscriber)| subscriber.exit(id)).map(|()| span)
        };
        Self(iter::from_fn(exit_innermost).collect())
    }

    /// Enters them again.
    pub fn enter(&self) {
        for span in self.0.iter().rev() {
            span.with_subscriber(|(id, subscriber)| subscriber.enter(id));
        }
    }
}

/// The spans that the poller of a future is in. Its body is inside them only during that poll.
pub(crate) struct PollerSpans(RefCell<Spans>);

impl PollerSpans {
    /// Records the spans that are entered at the start of a poll. A subscriber shows only the
    /// innermost, so listing them takes exiting them all and entering them again.
    pub(crate) fn new() -> Self {
        let spans = Spans::exit_all();
        spans.enter();
        Self(RefCell::new(spans))
    }

    /// Calls `suspend`, which returns in a later poll, with only the poller's spans entered.
    pub(crate) fn around<R>(&self, suspend: impl FnOnce() -> R) -> R {
        let (mut own, pollers) = (Spans::exit_all(), self.0.take());
        for span in &pollers.0 {
            own.0.iter().rposition(|each| each.id() == span.id()).map(|at| own.0.remove(at));
        }
        pollers.enter();
        drop(pollers);
        let result = suspend();
        self.0.swap(&Self::new().0);
        own.enter();
        result
    }
}
