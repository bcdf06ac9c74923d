"""A gdb command that lists the suspended fibers of a process or core file, with their backtraces.

    (gdb) source tools/fibers.py
    (gdb) fibers

For x86_64 Linux. It needs the program's symbols, and changes nothing in the process.

A coroutine and its resumer keep their registers in the coroutine's header. A switch between fibers
records nothing but its frame, so this searches the other stacks for resume addresses. Earlier
suspensions may have left some behind. One counts only if its frames lead to the stack's base, each
called by the next. Should several remain, all are shown.
"""

import re
import struct
from typing import Iterator, NamedTuple, Optional

import gdb
import gdb.unwinder

WORD = 8
# The bytes before a resume address: `notrack jmp [rcx - 8]`.
SWITCH_TAIL = bytes.fromhex("3eff61f8")
# A trampoline: `lea rax, [rip + ..]; push rax; mov rcx, rbp`.
TRAMPOLINE = re.compile(rb"\x48\x8d\x05....\x50\x48\x89\xe9", re.DOTALL)
# `Header::role`, by its value. Zero is an idle stack.
ROLE_OFFSET = 64
ROLES = {1: "fiber", 2: "coroutine"}
# The version of a registry's entry, by its remainder.
PHASES, FILLED = 4, 2
METADATA_ALIGNMENT = 64


class Stack(NamedTuple):
    limit: int
    header: int
    role: str


class Saved(NamedTuple):
    """The registers of suspended code."""

    rip: int
    rsp: int
    rbp: int
    rbx: int


class Frame(NamedTuple):
    pc: int
    sp: int
    inlined: bool
    text: str


def read(address: int, length: int) -> bytes:
    return bytes(gdb.selected_inferior().read_memory(address, length))


def words(address: int, count: int) -> tuple[int, ...]:
    return struct.unpack(f"<{count}Q", read(address, count * WORD))


def register(frame: gdb.Frame, name: str) -> int:
    return int(frame.read_register(name)) % 2**64


def registries() -> set[int]:
    """The address of `DEBUGGER_VIEW` in each copy of the runtime."""
    listing = gdb.execute("info variables DEBUGGER_VIEW", to_string=True)
    found = {int(address, 16) for address in re.findall(r"^(0x\w+) .*fiber_rt", listing, re.MULTILINE)}
    name = "fiber_rt::allocation::registry::DEBUGGER_VIEW"
    for symbol in [*gdb.lookup_static_symbols(name), gdb.lookup_global_symbol(name)]:
        if symbol is not None:
            found.add(int(symbol.value().address))
    return found


def regions(table: int, lists: int) -> Iterator[tuple[int, ...]]:
    """The start, length, stride and guard of each filled entry."""
    for entry in words(table, lists):
        while entry:
            entry, version, *region = words(entry, 6)
            if version % PHASES == FILLED:
                yield tuple(region)


def stacks_in_use() -> Iterator[Stack]:
    for view in registries():
        *tables, lists, metadata_size, stagger = words(view, 5)
        for start, length, stride, guard in sorted({region for table in tables for region in regions(table, lists)}):
            for index in range(length // stride):
                bottom = start + index * stride
                header = bottom + stride - (index * stagger & -METADATA_ALIGNMENT) - metadata_size
                role = ROLES.get(read(header + ROLE_OFFSET, 1)[0])
                if role:
                    yield Stack(bottom + guard, header, role)


def saved_in_link(coroutine: Stack) -> Saved:
    """Those of the coroutine if it is suspended, or else of its resumer."""
    resumer_rbp, state, resumer_rbx, _, rbp, rbx, resumer_rsp, rsp = words(coroutine.header, 8)
    return Saved(state, resumer_rsp, resumer_rbp, resumer_rbx) if state & 1 else Saved(state, rsp, rbp, rbx)


def stack_pointers() -> list[int]:
    selected, pointers = gdb.selected_thread(), []
    for thread in gdb.selected_inferior().threads():
        thread.switch()
        pointers.append(register(gdb.newest_frame(), "rsp"))
    selected.switch()
    return pointers


def code_ranges() -> list[range]:
    sections = re.findall(r"(0x\w+) - (0x\w+) is \.text", gdb.execute("info files", to_string=True))
    return [range(int(start, 16), int(end, 16)) for start, end in sections]


class FrameId(NamedTuple):
    sp: gdb.Value
    pc: gdb.Value


class Graft(gdb.unwinder.Unwinder):
    """Makes a saved context the caller of the newest frame, which spares writing to registers."""

    def __init__(self) -> None:
        super().__init__("fiber-context")
        self.newest = 0
        self.registers: dict[str, int] = {}

    def __call__(self, pending: "gdb.PendingFrame") -> Optional["gdb.UnwindInfo"]:
        if not self.registers or register(pending, "rsp") != self.newest:
            return None
        # The lowest stack address, so that gdb takes any caller for an outer frame.
        lowest = gdb.Value(WORD).cast(pending.read_register("rsp").type)
        info = pending.create_unwind_info(FrameId(lowest, pending.read_register("rip")))
        for name, value in self.registers.items():
            info.add_saved_register(name, gdb.Value(struct.pack("<Q", value), pending.read_register(name).type))
        return info

    def frames(self, stack: Stack, saved: Saved) -> list[Frame]:
        """The frames from `saved` to the base of `stack`, or none if they do not lead there."""
        self.newest = register(gdb.newest_frame(), "rsp")
        # gdb looks a caller up one byte early, which would be inside the switch.
        self.registers = saved._replace(rip=saved.rip + 1)._asdict()
        gdb.invalidate_cached_frames()
        try:
            return self.walk(stack)
        except gdb.error:
            return []
        finally:
            self.registers = {}
            gdb.invalidate_cached_frames()

    def walk(self, stack: Stack) -> list[Frame]:
        frame, frames = gdb.newest_frame(), []
        while frame is not None and register(frame, "rsp") == self.newest:
            frame = frame.older()
        while frame is not None and stack.limit <= register(frame, "rsp") <= stack.header:
            if frame.type() != gdb.TAILCALL_FRAME:
                frames.append(describe(frame))
            if re.search(r"fiber_rt.*(fiber|coroutine)_base", frame.name() or symbol(frame.pc())):
                return frames if register(frame, "rbp") == stack.header else []
            frame = frame.older()
        return []


def symbol(address: int) -> str:
    return gdb.execute(f"info symbol {address:#x}", to_string=True).split(" in section")[0]


def describe(frame: gdb.Frame) -> Frame:
    line = frame.find_sal()
    place = f" at {line.symtab.filename}:{line.line}" if line.symtab else ""
    text = (frame.name() or symbol(frame.pc())) + place
    return Frame(frame.pc(), register(frame, "rsp"), frame.type() == gdb.INLINE_FRAME, text)


def calls_match(frames: list[Frame]) -> bool:
    """Whether each direct call leads to the function above it. A tail call also fails this."""
    real = [frame for frame in frames if not frame.inlined]
    for callee, caller in zip(real, real[1:]):
        opcode, distance = struct.unpack("<Bi", read(caller.pc - 5, 5))
        if opcode == 0xE8 and symbol(caller.pc + distance) != symbol(callee.pc).split(" + ")[0]:
            return False
    return True


def suspensions(stack: Stack, links: list[Saved], code: list[range], graft: Graft) -> Optional[list[list[Frame]]]:
    """The backtraces that `stack` may be suspended with, or `None` if it has not started."""
    for saved in links:
        if saved.rip and stack.limit < saved.rsp <= stack.header:
            return None if TRAMPOLINE.match(read(saved.rip, 11)) else [graft.frames(stack, saved)]
    start = stack.limit + -stack.limit % 16
    found, has_first_frame = [], False
    # A context is aligned to 16 bytes, and has its resume address just below.
    for index, address in enumerate(words(start, (stack.header - start) // WORD)[1::2]):
        context = start + 16 * (index + 1)
        if not address or not any(address in section for section in code):
            continue
        if TRAMPOLINE.match(read(address, 11)) and words(context - 2 * WORD, 1) == (stack.header,):
            has_first_frame = True
        if read(address - len(SWITCH_TAIL), len(SWITCH_TAIL)) == SWITCH_TAIL:
            rbx, rbp = words(context - 3 * WORD, 2)
            found.append(graft.frames(stack, Saved(address, context, rbp, rbx)))
    found = [frames for frames in found if frames]
    # Saved registers can look like a first frame, so that is the last resort.
    if has_first_frame and not found:
        return None
    # A resume address is not a return address: what seems to be called from one is left over.
    resumes = {(frames[0].pc - 1, frames[0].sp) for frames in found}
    found = [frames for frames in found if not any((frame.pc, frame.sp) in resumes for frame in frames)]
    return [frames for frames in found if calls_match(frames)] or found


class Fibers(gdb.Command):
    """List the suspended fibers and coroutines of fiber-context, with their backtraces."""

    def __init__(self) -> None:
        super().__init__("fibers", gdb.COMMAND_STACK)
        self.graft = Graft()
        gdb.unwinder.register_unwinder(None, self.graft, replace=True)

    def invoke(self, _argument: str, _from_tty: bool) -> None:
        if gdb.selected_thread() is None or not registries():
            raise gdb.GdbError("fibers: this needs a process or core file with the symbols of fiber-context")
        running, code = stack_pointers(), code_ranges()
        stacks = [stack for stack in stacks_in_use() if not any(stack.limit <= sp <= stack.header for sp in running)]
        links = [saved_in_link(stack) for stack in stacks_in_use() if stack.role == "coroutine"]
        print(f"{len(stacks)} suspended")
        for stack in stacks:
            print(f"* {stack.role} on the stack at {stack.limit:#x}-{stack.header:#x}")
            found = suspensions(stack, links, code, self.graft)
            if not found:
                print("  not started" if found is None else "  no saved frame found")
            for choice, frames in enumerate(found or []):
                if choice:
                    print("  or:")
                for level, frame in enumerate(frames):
                    print(f"  #{level} {frame.text}")


Fibers()
