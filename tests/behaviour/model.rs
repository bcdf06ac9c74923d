//! Random programs over many fibers, against a model that has no stacks.
//!
//! Whichever fiber runs takes the next step. Suspended fibers lie in a common pool, or in the
//! pocket of another fiber, with which they are unwound. Fiber 0 is the thread's own stack.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use fiber_context::{Fiber, resume, resume_with, unwind_fiber};
use fiber_test_support::{Counted, Drops, OnDrop};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const MAIN: usize = 0;

#[derive(Clone, Copy, Debug)]
enum Action {
    Resume,
    Inject,
    InjectPanic,
    FinishInto,
    UnwindInto,
    Drop,
    Pocket,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Create,
    Panic,
    /// Acts on the pool's entry of this index, modulo its length.
    On(Action, usize),
}

#[derive(Debug, PartialEq)]
enum Event {
    Entered { id: usize, from: Option<usize> },
    Injected { into: usize },
    Destroyed(usize),
    MainCaught,
}

/// The sender's number, and a value that must be dropped once.
type Message = (usize, Counted);
type Handle = (usize, Fiber<Message>);

#[derive(Default)]
struct Real {
    steps: RefCell<VecDeque<Step>>,
    pool: RefCell<Vec<Handle>>,
    events: RefCell<Vec<Event>>,
    created: Cell<usize>,
    sent: Cell<usize>,
    drops: Drops,
}

impl Real {
    fn message(&self, from: usize) -> Message {
        self.sent.set(self.sent.get() + 1);
        (from, self.drops.value())
    }

    fn arrive(&self, id: usize, (handle, (sender, _value)): (Option<Fiber<Message>>, Message)) {
        self.events.borrow_mut().push(Event::Entered { id, from: handle.as_ref().map(|_| sender) });
        self.pool.borrow_mut().extend(handle.map(|handle| (sender, handle)));
    }

    fn take_main(&self) -> Option<Fiber<Message>> {
        let mut pool = self.pool.borrow_mut();
        pool.iter().position(|&(id, _)| id == MAIN).map(|index| pool.remove(index).1)
    }

    fn panic(&self) -> ! {
        drop(self.take_main());
        panic::resume_unwind(Box::new(()))
    }

    fn create(self: &Rc<Self>) {
        let id = self.created.replace(self.created.get() + 1) + 1;
        let (world, witness) = (self.clone(), self.clone());
        let local = OnDrop::new(move || witness.events.borrow_mut().push(Event::Destroyed(id)));
        let fiber = Fiber::new(move |caller, message| {
            let _local = local;
            world.arrive(id, (caller, message));
            let next = world.run(id, &mut Vec::new()).or_else(|| world.take_main());
            (next.unwrap_or_else(|| world.panic()), world.message(id))
        });
        self.pool.borrow_mut().push((id, fiber));
    }

    /// Takes steps until there are none, or one names a fiber to finish into.
    fn run(self: &Rc<Self>, id: usize, pocket: &mut Vec<Handle>) -> Option<Fiber<Message>> {
        loop {
            let step = self.steps.borrow_mut().pop_front()?;
            let (action, index) = match step {
                Step::Create => {
                    self.create();
                    continue;
                }
                Step::Panic => self.panic(),
                Step::On(action, index) => (action, index),
            };
            let Some(index) =
                choose(id, action, index, self.pool.borrow().iter().map(|entry| entry.0))
            else {
                continue;
            };
            let (target, fiber) = self.pool.borrow_mut().remove(index);
            let world = self.clone();
            match action {
                Action::Resume => self.arrive(id, resume!(fiber, self.message(id))),
                Action::Inject | Action::InjectPanic => {
                    let message = self.message(id);
                    let arrival = resume_with!(fiber, move |caller| {
                        world.events.borrow_mut().push(Event::Injected { into: target });
                        if matches!(action, Action::InjectPanic) {
                            world.pool.borrow_mut().push((id, caller));
                            world.panic();
                        }
                        (Some(caller), message)
                    });
                    self.arrive(id, arrival);
                }
                Action::FinishInto => return Some(fiber),
                Action::UnwindInto => unwind_fiber(fiber, self.message(id)),
                Action::Drop => drop(fiber),
                Action::Pocket => pocket.push((target, fiber)),
            }
        }
    }
}

/// The index of a step's target, unless the step makes no sense now.
fn choose(
    id: usize,
    action: Action,
    index: usize,
    mut pool: impl ExactSizeIterator<Item = usize>,
) -> Option<usize> {
    let index = index.checked_rem(pool.len())?;
    let allowed = match action {
        Action::FinishInto | Action::UnwindInto => id != MAIN,
        Action::Pocket => pool.nth(index) != Some(MAIN),
        _ => true,
    };
    allowed.then_some(index)
}

fn run_for_real(steps: &[Step]) -> Vec<Event> {
    let world = Rc::new(Real::default());
    world.steps.borrow_mut().extend(steps);
    let mut pocket = Vec::new();
    while panic::catch_unwind(AssertUnwindSafe(|| world.run(MAIN, &mut pocket))).is_err() {
        world.events.borrow_mut().push(Event::MainCaught);
    }
    drop(pocket);
    drop(world.pool.take());
    assert_eq!((world.drops.count(), Rc::strong_count(&world)), (world.sent.get(), 1));
    world.events.take()
}

#[derive(Default)]
struct Model {
    running: usize,
    pool: Vec<usize>,
    pockets: Vec<Vec<usize>>,
    events: Vec<Event>,
}

impl Model {
    fn destroy(&mut self, id: usize) {
        self.empty_pocket(id);
        self.events.push(Event::Destroyed(id));
    }

    fn empty_pocket(&mut self, id: usize) {
        std::mem::take(&mut self.pockets[id]).into_iter().for_each(|inner| self.destroy(inner));
    }

    fn enter(&mut self, id: usize, from: Option<usize>) {
        self.events.push(Event::Entered { id, from });
        self.pool.extend(from);
        self.running = id;
    }

    fn panic_in(&mut self, id: usize) {
        self.pool.retain(|&other| other != MAIN);
        if id != MAIN {
            self.destroy(id);
        }
        self.events.push(Event::MainCaught);
        self.running = MAIN;
    }

    fn act(&mut self, action: Action, target: usize) {
        let running = self.running;
        match action {
            Action::Resume => self.enter(target, Some(running)),
            Action::Inject => {
                self.events.push(Event::Injected { into: target });
                self.enter(target, Some(running));
            }
            Action::InjectPanic => {
                self.events.push(Event::Injected { into: target });
                self.pool.push(running);
                self.panic_in(target);
            }
            Action::FinishInto | Action::UnwindInto => {
                self.destroy(running);
                self.enter(target, None);
            }
            Action::Drop if target == MAIN => {}
            Action::Drop => self.destroy(target),
            Action::Pocket => self.pockets[running].push(target),
        }
    }
}

fn run_in_model(steps: &[Step]) -> Vec<Event> {
    let mut model = Model { pockets: vec![Vec::new()], ..Model::default() };
    for &step in steps {
        match step {
            Step::Create => {
                model.pool.push(model.pockets.len());
                model.pockets.push(Vec::new());
            }
            Step::Panic => model.panic_in(model.running),
            Step::On(action, index) => {
                if let Some(index) =
                    choose(model.running, action, index, model.pool.iter().copied())
                {
                    let target = model.pool.remove(index);
                    model.act(action, target);
                }
            }
        }
    }
    if let Some(index) = model.pool.iter().position(|&id| id == MAIN) {
        model.pool.remove(index);
        model.act(Action::FinishInto, MAIN);
    } else if model.running != MAIN {
        model.panic_in(model.running);
    }
    model.empty_pocket(MAIN);
    std::mem::take(&mut model.pool).into_iter().for_each(|id| model.destroy(id));
    model.events
}

fn step() -> impl Strategy<Value = Step> {
    use Action::*;
    let action = prop::sample::select(&[
        Resume,
        Resume,
        Resume,
        Inject,
        InjectPanic,
        FinishInto,
        UnwindInto,
        Drop,
        Pocket,
    ]);
    prop_oneof![
        10 => Just(Step::Create),
        1 => Just(Step::Panic),
        15 => (action, 0..64_usize).prop_map(|(action, index)| Step::On(action, index)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(876),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_programs_match_the_model(steps in prop::collection::vec(step(), 0..150)) {
        prop_assert_eq!(run_for_real(&steps), run_in_model(&steps));
    }
}
