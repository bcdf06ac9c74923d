//! A join at every node of a tree, and no other work, beside chili and rayon.

use std::hint::black_box;
use std::sync::OnceLock;
use std::time::Duration;

use fiber_tasks::pool::Pool;

use crate::fork_join::Forks;
use crate::{Workload, timed};

const DEPTH: u32 = 16;
const NODES: u64 = (1 << DEPTH) - 1;

pub(crate) fn workloads() -> Vec<Workload> {
    fn on<const THREADS: usize>(name: &'static str) -> Workload {
        Workload::new(
            name,
            &[
                ("fiber-tasks", walk::<Pool, THREADS>),
                ("chili", walk_on_chili::<THREADS>),
                ("rayon", walk::<rayon::ThreadPool, THREADS>),
            ],
        )
    }
    vec![
        on::<1>("fork-join, a join at each of 65,535 nodes, one thread"),
        on::<2>("fork-join, a join at each of 65,535 nodes, two threads"),
    ]
}

struct Node(Option<Box<[Node; 2]>>);

fn tree(depth: u32) -> Node {
    Node((depth > 1).then(|| Box::new([tree(depth - 1), tree(depth - 1)])))
}

fn walk<P: Forks, const THREADS: usize>(rounds: u64) -> Duration {
    fn count<P: Forks>(node: &Node) -> u64 {
        let Some([left, right]) = node.0.as_deref() else { return 1 };
        let (left, right) = P::join(|| count::<P>(left), || count::<P>(right));
        1 + left + right
    }
    let root = tree(DEPTH);
    P::with(THREADS)
        .time(|| (0..rounds).for_each(|_| assert_eq!(count::<P>(black_box(&root)), NODES)))
}

fn walk_on_chili<const THREADS: usize>(rounds: u64) -> Duration {
    fn count(node: &Node, scope: &mut chili::Scope<'_>) -> u64 {
        let Some([left, right]) = node.0.as_deref() else { return 1 };
        let (left, right) = scope.join(|s| count(left, s), |s| count(right, s));
        1 + left + right
    }
    static POOLS: [OnceLock<chili::ThreadPool>; 2] = [const { OnceLock::new() }; 2];
    let config = chili::Config { thread_count: THREADS.try_into().ok(), ..Default::default() };
    let pool = POOLS[THREADS - 1].get_or_init(|| chili::ThreadPool::with_config(config));
    let (root, mut scope) = (tree(DEPTH), pool.scope());
    timed(|| (0..rounds).for_each(|_| assert_eq!(count(black_box(&root), &mut scope), NODES)))
}
