//! `Sink`.

use fiber_context::{Sink, scope};
use fiber_test_support::{Log, panic_of};

#[test]
fn the_body_sees_each_value_as_it_is_pushed_and_then_the_end() {
    let log = Log::default();
    scope(|s| {
        let mut sink = s.sink(|mut input| {
            input.by_ref().for_each(|n: u8| log.push(n));
            input.next()
        });
        sink.push(1).unwrap();
        assert_eq!(log.take(), ["1"]);
        sink.extend([2, 3]);
        assert_eq!(sink.finish(), None);
    });
    assert_eq!(log.take(), ["2", "3"]);
}

#[test]
fn an_unused_sink_finishes_with_empty_input() {
    assert_eq!(Sink::<u8, _>::new(|input| input.count()).finish(), 0);
}

#[test]
fn values_that_the_body_does_not_read_are_not_lost() {
    assert_eq!(Sink::new(|_| ()).push("unread"), Err("unread"));

    let (mut sink, mut numbers) = (Sink::new(|input| input.take(2).sum::<u32>()), 1..10);
    sink.extend(&mut numbers);
    assert!(sink.is_finished());
    assert_eq!((numbers.next(), sink.push(7), sink.finish()), (Some(3), Err(7), 3));
}

#[test]
fn a_drop_is_not_taken_for_the_end_of_the_input() {
    let log = Log::default();
    scope(|s| {
        let mut unwound = s.sink(|input| {
            let _local = log.on_drop("unwound");
            log.push(input.count());
        });
        let mut told =
            s.sink(|mut input| log.push(input.try_next().and(input.try_next()).is_err()));
        assert_eq!((unwound.push(()), told.push(())), (Ok(()), Ok(())));
    });
    assert_eq!(log.take(), ["true", "unwound"]);
}

#[test]
fn a_panic_reaches_the_pusher() {
    let mut sink = Sink::new(|mut input| assert_ne!(input.next(), Some(0), "zero"));
    assert!(panic_of(|| sink.push(0)).contains("zero"));
    assert!(panic_of(|| sink.push(1)).contains("has finished"));
}
