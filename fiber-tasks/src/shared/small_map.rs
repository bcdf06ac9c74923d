//! An ordered map by waiter key, which does not allocate for a single entry. A channel that is made
//! for a single reply would otherwise spend a quarter of its time in the allocator.

use std::collections::BTreeMap;

/// Identifies a waiter within its list. Keys increase, and are never reused.
pub(super) type WaiterKey = u64;

pub(super) struct SmallMap<V> {
    /// If present, its key is smaller than all in `rest`.
    first: Option<(WaiterKey, V)>,
    rest: BTreeMap<WaiterKey, V>,
}

impl<V> SmallMap<V> {
    pub(super) fn new() -> Self {
        Self { first: None, rest: BTreeMap::new() }
    }

    /// `key` must be greater than all in the map.
    #[inline]
    pub(super) fn push(&mut self, key: WaiterKey, value: V) {
        if self.first.is_none() && self.rest.is_empty() {
            self.first = Some((key, value));
        } else {
            self.rest.insert(key, value);
        }
    }

    #[inline]
    pub(super) fn pop_first(&mut self) -> Option<(WaiterKey, V)> {
        self.first.take().or_else(|| self.rest.pop_first())
    }

    #[inline]
    pub(super) fn remove(&mut self, key: WaiterKey) -> Option<V> {
        let first = self.first.take_if(|first| first.0 == key);
        first.map(|first| first.1).or_else(|| self.rest.remove(&key))
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: WaiterKey) -> Option<&mut V> {
        let first = self.first.as_mut().filter(|first| first.0 == key);
        first.map(|first| &mut first.1).or_else(|| self.rest.get_mut(&key))
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.first.iter().map(|first| &first.1).chain(self.rest.values())
    }
}
