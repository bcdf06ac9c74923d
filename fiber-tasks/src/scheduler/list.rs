//! The unfinished tasks of a scheduler.

use crate::task::TaskRef;

/// A task keeps its slot, so that a message can name it. The root has the first.
pub(super) struct TaskList {
    slots: Vec<Slot>,
    /// The vacant slots form a list, which ends at the length of `slots`.
    first_vacant: usize,
    length: usize,
}

enum Slot {
    Taken(TaskRef),
    Vacant { next: usize },
}

impl Slot {
    #[inline]
    fn task(&self) -> Option<&TaskRef> {
        match self {
            Self::Taken(task) => Some(task),
            Self::Vacant { .. } => None,
        }
    }
}

impl TaskList {
    pub(super) const fn new() -> Self {
        Self { slots: Vec::new(), first_vacant: 0, length: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// One more than the highest index that has been used.
    pub(super) fn end(&self) -> usize {
        self.slots.len()
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, task: TaskRef) -> usize {
        let index = self.first_vacant;
        self.length += 1;
        if let Some(slot @ &mut Slot::Vacant { next }) = self.slots.get_mut(index) {
            (*slot, self.first_vacant) = (Slot::Taken(task), next);
        } else {
            self.slots.push(Slot::Taken(task));
            self.first_vacant = index + 1;
        }
        index
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, index: usize) {
        self.slots[index] = Slot::Vacant { next: self.first_vacant };
        self.first_vacant = index;
        self.length -= 1;
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&TaskRef> {
        self.slots.get(index)?.task()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &TaskRef> {
        self.slots.iter().filter_map(Slot::task)
    }
}
