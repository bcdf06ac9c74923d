// An unstarted fiber moves only if its closure can.
use std::rc::Rc;

use fiber_context::SendFiber;

fn main() {
    let shared = Rc::new(1);
    let _ = SendFiber::<(), u32>::new(move |caller, ()| (caller.unwrap(), *shared));
}
