// A lifetime in either value type can be neither shortened nor lengthened.
use fiber_context::{Coroutine, Fiber, Yielder};

fn shorten_in<'a>(fiber: Fiber<&'static u8, ()>) -> Fiber<&'a u8, ()> { fiber }
fn lengthen_in<'a>(fiber: Fiber<&'a u8, ()>) -> Fiber<&'static u8, ()> { fiber }
fn shorten_out<'a>(fiber: Fiber<(), &'static u8>) -> Fiber<(), &'a u8> { fiber }
fn lengthen_out<'a>(fiber: Fiber<(), &'a u8>) -> Fiber<(), &'static u8> { fiber }

fn shorten_input<'a>(y: &'a Yielder<&'static u8, ()>) -> &'a Yielder<&'a u8, ()> { y }
fn lengthen_input<'a>(y: &'a Yielder<&'a u8, ()>) -> &'a Yielder<&'static u8, ()> { y }
fn shorten_yield<'a>(y: &'a Yielder<(), &'static u8>) -> &'a Yielder<(), &'a u8> { y }
fn lengthen_yield<'a>(y: &'a Yielder<(), &'a u8>) -> &'a Yielder<(), &'static u8> { y }

fn shorten_resume<'a>(c: Coroutine<&'static u8, (), ()>) -> Coroutine<&'a u8, (), ()> { c }

fn main() {}
