//! Reads a function's table of call sites, in the format of `.gcc_except_table`.

use super::Barrier;

const OMITTED: u8 = 0xff;
const ULEB128: u8 = 0x01;
const UDATA4: u8 = 0x03;

/// What happens to an unwind out of the instruction that lies `offset` bytes into a function.
///
/// # Safety
///
/// `table` is that function's.
pub(super) unsafe fn barrier(table: *const u8, offset: usize) -> Option<Barrier> {
    let mut reader = Reader(table);
    // SAFETY: every read follows the table's own lengths and encodings.
    unsafe {
        // Compilers give landing pads a base of their own only when they split functions.
        if reader.byte() != OMITTED {
            return Some(Barrier::Unreadable);
        }
        if reader.byte() != OMITTED {
            let _types = reader.unsigned();
        }
        let (encoding, length) = (reader.byte(), reader.unsigned());
        if !matches!(encoding, ULEB128 | UDATA4) {
            return Some(Barrier::Unreadable);
        }
        let actions = reader.0.add(length);
        while reader.0 < actions {
            let (start, length) = (reader.field(encoding), reader.field(encoding));
            let (_landing_pad, action) = (reader.field(encoding), reader.unsigned());
            if (start..start + length).contains(&offset) {
                return Reader(actions.add(action.checked_sub(1)?)).first_barrier();
            }
        }
    }
    None
}

/// Each method needs the pointer to be at a value of the kind that it reads.
struct Reader(*const u8);

impl Reader {
    /// Follows a chain of actions. Rust catches with a type, and aborts with an empty filter.
    ///
    /// # Safety
    ///
    /// See the type.
    unsafe fn first_barrier(mut self) -> Option<Barrier> {
        // SAFETY: an action is its kind, then the distance from there to the next action, or zero.
        unsafe {
            loop {
                match self.signed() {
                    1.. => return Some(Barrier::Catch),
                    ..0 => return Some(Barrier::Abort),
                    0 => {}
                }
                let base = self.0;
                match self.signed() {
                    0 => return None,
                    distance => self.0 = base.offset(distance),
                }
            }
        }
    }

    /// # Safety
    ///
    /// See the type.
    unsafe fn field(&mut self, encoding: u8) -> usize {
        // SAFETY: as the caller promises.
        unsafe {
            match encoding {
                UDATA4 => u32::from_ne_bytes([(); 4].map(|()| self.byte())) as usize,
                _ => self.unsigned(),
            }
        }
    }

    /// # Safety
    ///
    /// See the type.
    unsafe fn byte(&mut self) -> u8 {
        // SAFETY: as the caller promises.
        unsafe {
            let byte = self.0.read();
            self.0 = self.0.add(1);
            byte
        }
    }

    /// # Safety
    ///
    /// See the type.
    unsafe fn unsigned(&mut self) -> usize {
        let (mut value, mut shift) = (0, 0);
        loop {
            // SAFETY: a number ends with its first byte whose top bit is clear.
            let byte = unsafe { self.byte() };
            value |= usize::from(byte & 0x7f).unbounded_shl(shift);
            shift += 7;
            if byte < 0x80 {
                return value;
            }
        }
    }

    /// # Safety
    ///
    /// See the type.
    unsafe fn signed(&mut self) -> isize {
        let start = self.0.addr();
        // SAFETY: as the caller promises.
        let bits = unsafe { self.unsigned() }.cast_signed();
        let unused = (isize::BITS as usize).saturating_sub(7 * (self.0.addr() - start));
        bits << unused >> unused
    }
}
