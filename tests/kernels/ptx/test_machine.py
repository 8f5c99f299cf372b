"""The machine that runs PTX: its results, its scheduling and its faults, on small kernels."""

import functools
import operator
import random
from pathlib import Path

import pytest
import torch

from tests.kernels.ptx import driver
from tests.kernels.ptx.control_flow import EXIT, find_post_dominators
from tests.kernels.ptx.driver import KernelFaultError, list_counts, ptx_driver, run
from tests.kernels.ptx.translate import Program, UnknownInstructionError

pytestmark = pytest.mark.compiled

STORE_OWN = "st.global.b32 [%rd2], %r1;"
STORE_RESULT = "st.global.b32 [%rd2], %r2;"
LOAD_FIRST = "ld.global.b32 %r2, [%rd1];"
IS_ODD = "and.b32 %r8, %r1, 1; setp.ne.b32 %p1, %r8, 0;"
PARITY_MASK = IS_ODD + "selp.b32 %r7, 0xAAAAAAAA, 0x55555555, %p1;"
REGISTERS = ".reg .pred %p<9>; .reg .b16 %rs<9>; .reg .b32 %r<9>; .reg .b64 %rd<9>;"
ONE_WARP = {"threads": 32}
WORD = 2**32 - 1
ODD_LANES, EVEN_LANES = 0xAAAAAAAA, 0x55555555


def build_program(body, functions=""):
    """`%r1` is the thread, `%rd1` points at the first argument, and `%rd2` at the thread's word in it."""
    return Program(f"""{functions}
.visible .entry kernel(.param .u64 kernel_param_0, .param .u64 kernel_param_1)
{{
    {REGISTERS}
    ld.param.b64 %rd1, [kernel_param_0]; mov.u32 %r1, %tid.x; mad.wide.u32 %rd2, %r1, 4, %rd1;
    {body}
    ret;
}}""")


def launch(body, threads=64, blocks=1, functions="", **options):
    """Returns the unsigned word of each thread, and the profile."""
    program, words = build_program(body, functions), torch.zeros(64, dtype=torch.uint32)
    counts = run(program, (blocks, 1, 1), threads, [words], **options)
    return words[:threads].tolist(), list_counts(program, counts)


def count_issues(profile, prefix=""):
    return sum(row.issues for row in profile if row.text.startswith(prefix))


def to_signed(value, bits=32):
    value %= 2**bits
    return value - (value >> (bits - 1) << bits)


def split_bits(value, count=32):
    return [value >> index & 1 for index in range(count)]


def join_bits(bits):
    return sum(int(bit) << index for index, bit in enumerate(bits))


@pytest.mark.parametrize(
    "instruction",
    [
        "atom.global.add.u32 %r2, [%rd1], 1;",
        "add.f32 %r2, %r1, %r1;",
        "add.sat.s32 %r2, %r1, %r1;",
        "mul.hi.u64 %rd3, %rd1, %rd1;",
        "mov.u32 %r2, %clock;",
        "bar.sync 1;",
        "prmt.b32.f4e %r2, %r1, %r1, %r1;",
        "ld.global.L3::evict_last.b32 %r2, [%rd1];",
        "red.global.inc.u32 [%rd1], 1;",
        "mov.u32 %r9, 0;",
        "bra nowhere;",
        ".local .b32 spill;",
    ],
)
def test_an_unknown_instruction_is_an_error_even_if_it_never_runs(instruction):
    with pytest.raises(UnknownInstructionError, match=instruction.split()[0]):
        launch(f"ret; {instruction}")


@pytest.mark.parametrize(
    ("body", "options", "fault"),
    [
        (STORE_OWN + LOAD_FIRST, {}, "a race between threads"),
        (LOAD_FIRST + STORE_OWN, {}, "a race between threads"),
        ("st.global.b32 [%rd1], %r1;", {}, "a race between threads"),
        (STORE_OWN + "bar.warp.sync -1;" + LOAD_FIRST, {}, "a race between threads"),
        (STORE_OWN, {"blocks": 2}, "a race between blocks"),
        ("ld.global.b32 %r2, [%rd2+4];", {}, "a stray access"),
        ("ld.global.b8 %r2, [%rd2+-1];", {}, "a stray access"),
        ("ld.shared.b8 %r2, [global_smem];", {}, "a stray access"),
        ("ld.global.v2.b32 {%r2, %r3}, [%rd1+4];", {}, "a misaligned access"),
        ("div.s32 %r2, 7, %r1;", {}, "a division by zero"),
        ("setp.eq.b32 %p1, %r1, 5; @%p1 ret; bar.sync 0;", {}, "only part of the block"),
        ("setp.lt.u32 %p1, %r1, 32; @%p1 bar.sync 0;", {}, "only part of the block"),
        (IS_ODD + "@%p1 bar.sync 0; @!%p1 bar.sync 0;", ONE_WARP, "only part of the block"),
        (IS_ODD + "@%p1 bra.uni end; end:", {}, "the active lanes disagree"),
        ("bar.warp.sync 0xFFFFFFFE;", {}, "not in its own member mask"),
        (IS_ODD + "@%p1 bar.warp.sync -1; @!%p1 redux.sync.or.b32 %r2, %r1, -1;", {}, "a deadlock"),
        (IS_ODD + "@%p1 bar.warp.sync -1; bar.sync 0;", {}, "a deadlock"),
        (IS_ODD + "selp.b32 %r7, -1, 0x7FFFFFFF, %p1; bar.warp.sync %r7;", {}, "a deadlock"),
        ("table: .branchtargets end, end; brx.idx %r1, table; end:", {}, "a jump beyond its table"),
        (IS_ODD + "@%p1 trap;", {}, "a trap"),
        ("call f;", {"functions": ".func f() { call f; ret; }"}, "calls nested too deeply"),
        ("{ .shared .b32 a[2], b[2]; ld.shared.b32 %r2, [a+8]; mov.u32 %r2, b; }", {}, "a stray access"),
        ("{ .shared .align 4 .b8 a[8]; ld.shared.v2.b32 {%r2, %r3}, [a]; }", {}, "a misaligned access"),
        ("{ .shared .b32 a; st.shared.b32 [a], %r1; }", ONE_WARP, "a race between threads"),
        (STORE_OWN + "redux.sync.or.b32 %r2, %r1, -1;" + LOAD_FIRST, ONE_WARP, "a race between threads"),
        (PARITY_MASK + STORE_OWN + "bar.warp.sync %r7;" + LOAD_FIRST, ONE_WARP, "a race between threads"),
        ("red.global.or.b32 [%rd1], %r1;" + LOAD_FIRST, {}, "a race between threads"),
        (STORE_OWN + "red.global.or.b32 [%rd1], %r1;", {}, "a race between threads"),
        (STORE_OWN + "ld.global.nc.b32 %r2, [%rd2];", {}, "a non-coherent load of written memory"),
        ("ld.global.b32 %r2, [%rd2+4];", {"checks_races": False}, "a stray access"),
        ("ld.global.b32 %r2, [%rd1+2];", {"checks_races": False}, "a misaligned access"),
    ],
)
def test_faults_are_named(body, options, fault):
    with pytest.raises(KernelFaultError, match=fault):
        launch(body, **options)


def test_an_infinite_loop_of_one_lane_is_a_fault(monkeypatch):
    monkeypatch.setattr(driver, "_MAX_BRANCHES", 1000)
    with pytest.raises(KernelFaultError, match="a loop that does not end"):
        launch("setp.eq.b32 %p1, %r1, 5; loop: @%p1 bra loop;")


def test_a_barrier_orders_accesses_and_every_instruction_counts_once_per_warp():
    words, profile = launch(STORE_OWN + "bar.sync 0;" + LOAD_FIRST)
    assert (words, count_issues(profile)) == (list(range(64)), 2 * 7)
    assert count_issues(launch(STORE_OWN + "bar.warp.sync -1;" + LOAD_FIRST, threads=32)[1]) == 7


def test_partial_barriers_order_their_members_transitively():
    body = """
        st.global.b32 [%rd2], 7;
        setp.lt.u32 %p1, %r1, 2; setp.ne.u32 %p2, %r1, 0; setp.eq.u32 %p3, %r1, 2;
        {}
        @%p3 ld.global.b32 %r2, [%rd1]; @%p3 add.s32 %r2, %r2, 1; @%p3 st.global.b32 [%rd2], %r2;"""
    first, second = "@%p1 bar.warp.sync 3;", "@%p2 bar.warp.sync 6;"
    assert launch(body.format(first + second), threads=3)[0] == [7, 7, 8]
    with pytest.raises(KernelFaultError, match="a race between threads"):
        launch(body.format(second + first), threads=3)


def test_races_are_not_reported_without_the_history():
    assert launch(STORE_OWN + LOAD_FIRST, blocks=2, checks_races=False)[0] == list(range(64))


@pytest.mark.parametrize("offset", [0, 16])
def test_overlapping_tensors_share_their_memory_and_race_history(offset):
    words, body = torch.zeros(48, dtype=torch.int32), "ld.param.b64 %rd3, [kernel_param_1];"
    body += "mad.wide.u32 %rd3, %r1, 4, %rd3; st.global.b32 [%rd3], %r1; {} ld.global.b32 %r2, [%rd1+68];"
    arguments = [words[:32], words[offset : offset + 32]]
    run(build_program(body.format("bar.sync 0;")), (1, 1, 1), 32, arguments)
    assert words.tolist() == [0] * offset + list(range(32)) + [0] * (16 - offset)
    with pytest.raises(KernelFaultError, match="a race between threads"):
        run(build_program(body.format("")), (1, 1, 1), 32, arguments)


def test_atomic_updates_do_not_race_with_each_other():
    words = torch.tensor([1, -1], dtype=torch.int32)
    program = build_program("""
        mov.u32 %r2, %ctaid.x; mad.lo.s32 %r2, %r2, 16, %r1; shl.b32 %r2, 2, %r2; not.b32 %r3, %r2;
        red.global.or.b32 [%rd1], %r2; red.relaxed.gpu.global.and.b32 [%rd1+4], %r3;""")
    run(program, (2, 1, 1), 4, [words])
    assert words.tolist() == [0x1E001F, ~0x1E001E]


def test_words_overflow_as_on_a_gpu():
    words, _ = launch("mul.lo.s32 %r2, %r1, 1073741824; shr.s32 %r1, %r2, 30;" + STORE_OWN)
    assert list(map(to_signed, words[:5])) == [0, 1, -2, -1, 0]


def extract_field(value, start, length, is_signed):
    """The pseudocode of `bfe` in the PTX manual."""
    bits, start, length = split_bits(value), start & 255, length & 255
    fill = bits[min(start + length - 1, 31)] if is_signed and length else 0
    return join_bits(bits[start + i] if i < length and start + i < 32 else fill for i in range(32))


def insert_field(field, base, start, length):
    bits, start, length = split_bits(base), start & 255, length & 255
    return join_bits(field >> (i - start) & 1 if start <= i < start + length else bits[i] for i in range(32))


def permute_bytes(a, b, selectors):
    choices = (b << 32 | a).to_bytes(8, "little")
    choices += bytes(255 * (byte > 127) for byte in choices)
    return int.from_bytes(bytes(choices[selectors >> 4 * i & 15] for i in range(4)), "little")


def multiply_bytes(a, b, is_a_signed, is_b_signed):
    a, b = (
        [to_signed(byte, 8) if is_signed else byte for byte in value.to_bytes(4, "little")]
        for value, is_signed in ((a, is_a_signed), (b, is_b_signed))
    )
    return sum(map(operator.mul, a, b))


TO_WORD = "selp.b32 r, 1, 0, p;"
TO_HALVES = "cvt.u16.u32 x, a; cvt.u16.u32 y, b;"
ARITHMETIC = {
    "lop3.b32 r, a, b, c, 0xCA;": lambda a, b, c, d: a & b | ~a & c,
    "lop3.b32 r, a, b, c, 0x1E;": lambda a, b, c, d: a ^ (b | c),
    "bfe.u32 r, a, b, c;": lambda a, b, c, d: extract_field(a, b, c, False),
    "bfe.s32 r, a, b, c;": lambda a, b, c, d: extract_field(a, b, c, True),
    "bfi.b32 r, a, b, c, d;": insert_field,
    "bfind.u32 r, a;": lambda a, b, c, d: a.bit_length() - 1,
    "bfind.s32 r, a;": lambda a, b, c, d: min(a, WORD - a).bit_length() - 1,
    "bfind.shiftamt.u32 r, a;": lambda a, b, c, d: 32 - a.bit_length() if a else -1,
    "clz.b32 r, a;": lambda a, b, c, d: 32 - a.bit_length(),
    "mov.b64 w, {a, b}; clz.b64 r, w;": lambda a, b, c, d: 64 - (b << 32 | a).bit_length(),
    "mov.b64 w, {a, b}; popc.b64 r, w;": lambda a, b, c, d: a.bit_count() + b.bit_count(),
    "popc.b32 r, a;": lambda a, b, c, d: a.bit_count(),
    "brev.b32 r, a;": lambda a, b, c, d: join_bits(split_bits(a)[::-1]),
    "shf.l.clamp.b32 r, a, b, c;": lambda a, b, c, d: (b << 32 | a) << min(c, 32) >> 32,
    "shf.r.clamp.b32 r, a, b, c;": lambda a, b, c, d: (b << 32 | a) >> min(c, 32),
    "shf.l.wrap.b32 r, a, b, c;": lambda a, b, c, d: (b << 32 | a) << c % 32 >> 32,
    "shf.r.wrap.b32 r, a, b, c;": lambda a, b, c, d: (b << 32 | a) >> c % 32,
    "shl.b32 r, a, b;": lambda a, b, c, d: a << min(b, 32),
    "shr.u32 r, a, b;": lambda a, b, c, d: a >> b,
    "shr.s32 r, a, b;": lambda a, b, c, d: to_signed(a) >> b,
    "min.s32 r, a, b;": lambda a, b, c, d: min(a, b, key=to_signed),
    "max.u32 r, a, b;": lambda a, b, c, d: max(a, b),
    "mul.hi.s32 r, a, b;": lambda a, b, c, d: to_signed(a) * to_signed(b) >> 32,
    "mul.wide.u32 w, a, b; mov.b64 {_, r}, w;": lambda a, b, c, d: a * b >> 32,
    TO_HALVES + "max.s16 x, x, y; cvt.s32.s16 r, x;": lambda a, b, c, d: max(
        to_signed(a, 16), to_signed(b, 16)
    ),
    "prmt.b32 r, a, b, c;": lambda a, b, c, d: permute_bytes(a, b, c),
    "dp4a.u32.u32 r, a, b, c;": lambda a, b, c, d: c + multiply_bytes(a, b, False, False),
    "dp4a.s32.u32 r, a, b, c;": lambda a, b, c, d: c + multiply_bytes(a, b, True, False),
    "dp4a.u32.s32 r, a, b, c;": lambda a, b, c, d: c + multiply_bytes(a, b, False, True),
    "setp.lo.u32 q, c, d; mov.pred p, q;" + TO_WORD: lambda a, b, c, d: c < d,
    "setp.lt.u32 p, c, d; setp.ge.and.u32 p, a, b, !p;" + TO_WORD: lambda a, b, c, d: a >= b and c >= d,
    "setp.lt.u32 q, c, d; setp.le.xor.s32 p, a, b, q;" + TO_WORD: lambda a, b, c, d: (
        (to_signed(a) <= to_signed(b)) != (c < d)
    ),
    "setp.lt.u32 q, c, d; setp.gt.or.u32 q|p, a, b, q;" + TO_WORD: lambda a, b, c, d: a <= b or c < d,
}


@pytest.mark.parametrize("is_uniform", [False, True], ids=["varying", "uniform"])
@pytest.mark.parametrize("instructions", ARITHMETIC)
def test_arithmetic_equals_python_and_leaves_inactive_lanes_unchanged(instructions, is_uniform):
    generator, edges = random.Random(0), [0, 1, 31, 32, 33, 255, 256, 2**31 - 1, 2**31, WORD]
    rows = [
        [generator.choice([*edges, *range(3, 30, 5), *generator.choices(range(WORD), k=8)]) for _ in range(4)]
        for _ in range(1024)
    ]
    program = build_program(f"""{IS_ODD}
        {{ .reg .b32 a, b, c, d, r, row; .reg .b16 x, y; .reg .b64 w; .reg .pred p, q;
        mov.u32 %r3, %ctaid.x; mad.lo.s32 %r4, %r3, 32, %r1; mov.u32 row, {"%r3" if is_uniform else "%r4"};
        ld.param.b64 w, [kernel_param_1]; mad.wide.u32 w, row, 16, w; ld.global.v4.b32 {{a, b, c, d}}, [w];
        mov.b32 r, 77; @%p1 bra done; {instructions}
        done: mad.wide.u32 w, %r4, 4, %rd1; st.global.b32 [w], r; }}""")
    results = torch.zeros(1024, dtype=torch.uint32)
    run(program, (32, 1, 1), 32, [results, torch.tensor(rows, dtype=torch.uint32)])
    expected = [ARITHMETIC[instructions](*rows[i // 32 if is_uniform else i]) & WORD for i in range(1024)]
    assert results.tolist() == [77 if i % 2 else value for i, value in enumerate(expected)]


def test_scopes_hide_outer_registers_and_labels():
    words, _ = launch(f"""
        mov.u32 %r2, %laneid;
        {{ .reg .b32 t<4>, u; .reg .pred p;
           mov.b32 t3, 100; {{ .reg .b32 t3, %r2; mov.b32 t3, 5; mov.b32 %r2, 6; mov.b32 u, t3; }}
           setp.ge.u32 p, %r2, 2; @p bra skip; add.s32 t3, t3, u; skip: add.s32 %r2, %r2, t3; }}
        {{ bra skip; mov.b32 %r2, 0; skip: }}
        {STORE_RESULT}""")
    assert words == 2 * [105, 106, *range(102, 132)]
    with pytest.raises(UnknownInstructionError, match="Unknown operand t"):
        launch("{ .reg .b32 t; } mov.b32 t, 1;")


def test_shared_arrays_are_separate_and_take_vector_accesses():
    words, _ = launch(f"""
        {{ .shared .align 16 .b8 array[1024]; mov.u32 %r3, array; }}
        {{ .shared .align 16 .b8 array[1024]; mov.u32 %r4, array; }}
        mad.lo.s32 %r5, %r1, 16, %r3; st.shared.v4.b32 [%r5], {{1, %r1, 300, 4}};
        mad.lo.s32 %r5, %r1, 16, %r4; st.volatile.shared.v2.b32 [%r5], {{9, 9}};
        bar.sync 0;
        xor.b32 %r5, %r1, 63; mad.lo.s32 %r5, %r5, 16, %r3; ld.shared.v4.b32 {{%r5, %r2, %r6, %r7}}, [%r5];
        mad.lo.s32 %r2, %r5, %r6, %r2; {STORE_RESULT}""")
    assert words == [363 - thread for thread in range(64)]


@pytest.mark.parametrize(
    "load",
    [
        "ld.volatile.global.s8 %r2, [%rd3];",
        "ld.global.nc.L1::evict_last.L2::128B.s8 %r2, [%rd3];",
        "prefetch.global.L2 [%rd3+4096]; ld.global.cg.s8 %r2, [%rd3];",
        "createpolicy.fractional.L2::evict_first.b64 %rd4, 1; ld.global.L2::cache_hint.s8 %r2, [%rd3], %rd4;",
    ],
)
def test_cache_hints_do_not_change_a_load(load):
    words, values = torch.zeros(32, dtype=torch.int32), torch.arange(-16, 16, dtype=torch.int8)
    body = "ld.param.b64 %rd3, [kernel_param_1]; mad.wide.u32 %rd3, %r1, 1, %rd3;"
    run(build_program(body + load + "st.global.cs.b32 [%rd2], %r2;"), (1, 1, 1), 32, [words, values])
    assert words.tolist() == values.tolist()


def test_lanes_leave_a_loop_separately_and_reconverge_in_each_iteration():
    """The odd case comes after the join, where scheduling by lowest address would not reconverge."""
    words, profile = launch(
        f"""
        add.s32 %r3, %r1, 1; mov.b32 %r2, 0;
        loop: setp.eq.b32 %p1, %r3, 1; @%p1 bra done;
        and.b32 %r4, %r3, 1; setp.ne.b32 %p2, %r4, 0; @%p2 bra odd; shr.u32 %r3, %r3, 1;
        join: sub.s32 %r2, %r2, -1; bra.uni loop;
        odd: mad.lo.s32 %r3, %r3, 3, 1; bra.uni join;
        done: {STORE_RESULT}""",
        threads=32,
    )

    def count_collatz_steps(value):
        return 0 if value == 1 else 1 + count_collatz_steps(3 * value + 1 if value % 2 else value // 2)

    assert words == [count_collatz_steps(lane + 1) for lane in range(32)]
    (join,) = (row for row in profile if row.text.startswith("sub"))
    assert (join.issues, join.active_lanes, count_issues(profile, "st.")) == (max(words), sum(words), 1)


def test_a_branch_table_runs_each_target_once():
    words, profile = launch(
        f"""
        rem.u32 %r3, %r1, 3; table: .branchtargets first, second, first; brx.idx %r3, table;
        first: activemask.b32 %r2; bra.uni join;
        second: activemask.b32 %r2;
        join: {STORE_RESULT}""",
        threads=32,
    )
    second = join_bits(lane % 3 == 1 for lane in range(32))
    assert words == [second if lane % 3 == 1 else WORD - second for lane in range(32)]
    assert count_issues(profile, "st.") == 1


def test_divergent_calls_return_to_their_own_call_sites():
    functions = f"""
        .func (.param .b32 result) clamp(.param .align 4 .b8 pair[8]) {{ {REGISTERS}
            ld.param.b32 %r1, [pair]; ld.param.u8 %r2, [pair+5]; setp.gt.s32 %p1, %r1, %r2;
            redux.sync.max.s32 %r3, %r1, -1; st.param.b32 [result], %r3; @%p1 ret;
            st.param.b32 [result], %r1; ret;
        }}"""
    call = """{{ .param .align 4 .b8 argument[8]; .param .b32 returned; st.param.b32 [argument], %r1;
        st.param.b8 [argument+5], {}; call.uni (returned), clamp, (argument);
        ld.param.b32 %r2, [returned]; }}"""
    body = f"{IS_ODD} @%p1 bra odd; {call.format(10)} bra.uni join; odd: {call.format(20)} neg.s32 %r2, %r2;"
    words, profile = launch(f"{body} join: {STORE_RESULT}", threads=32, functions=functions)
    even, odd = ([31 if lane > limit else lane for lane in range(32)] for limit in (10, 20))
    assert list(map(to_signed, words)) == [-odd[lane] if lane % 2 else even[lane] for lane in range(32)]
    assert (count_issues(profile, "neg"), count_issues(profile, "st.global")) == (1, 1)


VOTE = "setp.gt.u32 %p2, %r1, 30; vote.sync.{}, %r7; selp.b32 %r2, 1, 0, %p3;"
EXCHANGES = {
    "redux.sync.add.s32 %r2, %r1, %r7;": lambda lane, members: sum(members),
    "sub.s32 %r3, 5, %r1; redux.sync.min.s32 %r2, %r3, %r7;": lambda lane, members: 5 - max(members),
    "sub.s32 %r3, 5, %r1; redux.sync.min.u32 %r2, %r3, %r7;": lambda lane, members: 1 - lane % 2,
    "redux.sync.max.u32 %r2, %r1, %r7;": lambda lane, members: max(members),
    "redux.sync.and.b32 %r2, %r1, %r7;": lambda lane, members: functools.reduce(operator.and_, members),
    "redux.sync.or.b32 %r2, %r1, %r7;": lambda lane, members: functools.reduce(operator.or_, members),
    "shl.b32 %r3, 3, %r1; redux.sync.xor.b32 %r2, %r3, %r7;": lambda lane, members: WORD - lane % 2,
    "shfl.sync.bfly.b32 %r2, %r1, 30, 31, %r7;": lambda lane, members: lane ^ 30,
    "shfl.sync.up.b32 %r2, %r1, 4, 0, %r7;": lambda lane, members: lane - 4 * (lane >= 4),
    "shfl.sync.down.b32 %r2, %r1, 2, 0x181F, %r7;": lambda lane, members: lane + 2 * (lane % 8 < 6),
    "shfl.sync.idx.b32 %r2, %r1, %r8, 0x101F, %r7;": lambda lane, members: lane & 17,
    VOTE.format("any.pred %p3, %p2"): lambda lane, members: 31 in members,
    VOTE.format("all.pred %p3, !%p2"): lambda lane, members: 31 not in members,
    VOTE.format("uni.pred %p3, %p2"): lambda lane, members: 31 not in members,
    "setp.lt.u32 %p2, %r1, 9; vote.sync.ballot.b32 %r2, %p2, %r7;": lambda lane, members: sum(
        1 << member for member in members if member < 9
    ),
    "div.u32 %r3, %r1, 5; match.any.sync.b32 %r2, %r3, %r7;": lambda lane, members: sum(
        1 << member for member in members if member // 5 == lane // 5
    ),
}


@pytest.mark.parametrize(
    "layout",
    ["{0}", "setp.lt.u32 %p4, %r1, 13; @%p4 bra low; {0} bra.uni join; low: {0} join:"],
    ids=["converged", "diverged"],
)
@pytest.mark.parametrize("instructions", EXCHANGES)
def test_warp_level_operations_combine_the_lanes_of_each_member_mask(instructions, layout):
    words, _ = launch(PARITY_MASK + layout.format(instructions) + STORE_RESULT, threads=32)
    assert words == [EXCHANGES[instructions](lane, range(lane % 2, 32, 2)) & WORD for lane in range(32)]


@pytest.mark.parametrize("leave", ["@%p1 exit;", "@%p1 ret;", "@%p1 bra end;"])
def test_a_member_mask_does_not_wait_for_lanes_that_exit(leave):
    words, _ = launch(f"{IS_ODD} {leave} redux.sync.add.s32 %r2, %r1, -1; {STORE_RESULT} end:", threads=32)
    assert words == [sum(range(0, 32, 2)), 0] * 16


def test_a_warp_barrier_reconverges_lanes_before_their_post_dominator():
    words, _ = launch(
        f"""{IS_ODD} setp.gt.u32 %p2, %r1, 99;
        @%p1 bra join; @%p2 bra end;
        join: activemask.b32 %r3; bar.warp.sync -1; activemask.b32 %r2; sub.s32 %r2, %r2, %r3; {STORE_RESULT}
        end:""",
        threads=32,
    )
    assert words == [ODD_LANES, EVEN_LANES] * 16


def test_a_branch_to_exit_does_not_prevent_reconvergence():
    words, _ = launch(
        f"""{IS_ODD} setp.eq.u32 %p2, %r1, 0;
        @%p1 bra join; @%p2 bra failure;
        join: activemask.b32 %r2; {STORE_RESULT} ret;
        failure: exit;""",
        threads=32,
    )
    assert words == [0] + [WORD - 1] * 31


@pytest.mark.parametrize("seed", range(5))
def test_post_dominators_equal_their_definition(seed):
    generator, nodes = random.Random(seed), range(30)
    graph = {node: [generator.choice(nodes), node + 1 if node < 29 else EXIT] for node in nodes}

    def reaches_exit(start, removed):
        reached = {start}
        for _ in nodes:
            reached |= {target for node in reached - {EXIT} for target in graph[node]} - {removed}
        return EXIT in reached

    strict = {
        node: {other for other in [*nodes, EXIT] if other != node and not reaches_exit(node, other)}
        for node in nodes
    }
    expected = {node: max(strict[node], key=lambda other: len(strict.get(other, ()))) for node in nodes}
    assert find_post_dominators(graph) == expected


def test_the_profile_and_faults_give_source_locations():
    body = f"""{IS_ODD} @%p1 bra end;
        .loc 1 10 2
        .loc 2 20 4, function_name $L__info_string0, inlined_at 1 10 2
        .loc 2 30 6, function_name $L__info_string0, inlined_at 2 20 4 // inner.py:30:6
        div.u32 %r2, %r1, {{}};
        end:"""
    files = '.file 1 "outer.py"\n.file 2 "inner.py"'
    row = launch(body.format(3), functions=files)[1][-2]
    assert row == (
        "kernel",
        "inner.py",
        30,
        (("inner.py", 20), ("outer.py", 10)),
        "div.u32 %r2, %r1, 3",
        2,
        32,
    )
    with pytest.raises(KernelFaultError, match=r"inner\.py:30 <- inner\.py:20 <- outer\.py:10"):
        launch(body.format(0), functions=files)


def test_the_driver_profiles_a_divergent_triton_kernel_and_can_skip_race_checks():
    triton = pytest.importorskip("triton")
    tl = triton.language

    @triton.jit
    def count_kernel(output):
        lane = tl.inline_asm_elementwise("mov.u32 $0, %laneid;", "=r", [], tl.int32, False, 1)
        for index in range(lane):
            address = (output + lane).to(tl.int64)
            tl.inline_asm_elementwise(
                "st.global.b32 [$1], $2;", "=r,l,r", [address, index], tl.int32, False, 1
            )

    output = torch.full((32,), -1, dtype=torch.int32)
    with ptx_driver() as simulator:
        with pytest.raises(KernelFaultError, match="a race between blocks"):
            count_kernel[(2,)](output, num_warps=1)
        simulator.checks_races = False
        for _ in range(2):
            count_kernel[(2,)](output, num_warps=1)
        profile = simulator.get_profile("count_kernel")
        assert count_issues(profile) == simulator.instructions["count_kernel"]
    stores = [row for row in profile if row.text.startswith("st.global")]
    assert output.tolist() == list(range(-1, 31))
    assert sum(row.active_lanes for row in stores) == 4 * sum(range(32))
    # Triton's cache may hold this kernel from another checkout, with that checkout's path.
    assert {(row.function, Path(row.file).name) for row in stores} == {("count_kernel", Path(__file__).name)}
