/* Runs the micro-operations that translate.py makes from PTX, which also defines the OP_ names.
 *
 * Blocks run one after another, and so do the warps of a block between its barriers.
 */
#include "arithmetic.h"
#include "warp.h"

enum { THREAD_SLOT, LANE_SLOT, BLOCK_SLOTS };

typedef struct { u64 issues, active_lanes; } Count;

/* As `_Launch` in driver.py. An extent is an address and a size. */
typedef struct {
    const Operation *program;
    const u32 *initial;
    const u64 *global_extents, *shared_extents;
    Count *counts;
    i64 branch_budget;
    i32 pc, slot_count, global_count, shared_count, threads, checks_races, grid[3];
} Launch;

static Space global_space, shared_space;

#define FOUR_BITS(first) 1u << (first), 2u << (first), 4u << (first), 8u << (first)
static const Slot LANE_BITS = {FOUR_BITS(0), FOUR_BITS(4), FOUR_BITS(8), FOUR_BITS(12),
                               FOUR_BITS(16), FOUR_BITS(20), FOUR_BITS(24), FOUR_BITS(28)};

/* An operand is the result's slot or does not overlap it, so the iterations are independent. */
#define FOR_WARP(t) _Pragma("GCC ivdep") _Pragma("GCC unroll 4") for (int t = 0; t < WARP; t++)

/* Without a branch, so that its loop is vectorized. */
#define BLEND(slot, t, lanes, value) ((slot)[t] ^= ((slot)[t] ^ (value)) & -(u32)(((lanes) & LANE_BITS[t]) != 0))

INLINE Lanes find_true_lanes(const u32 *predicate) {
    Lanes lanes = 0;
    FOR_WARP(t) lanes |= -(predicate[t] & 1) & LANE_BITS[t];
    return lanes;
}

INLINE Lanes find_equal_lanes(const u32 *slot, u32 value) {
    Lanes lanes = 0;
    FOR_WARP(t) lanes |= -(u32)(slot[t] == value) & LANE_BITS[t];
    return lanes;
}

/* Inlining its many calls would slow the build, which every test process repeats. */
__attribute__((noinline)) static void broadcast(u32 *slot, Lanes lanes, u32 value) {
    FOR_WARP(t) BLEND(slot, t, lanes, value);
}

#define READ_OPERAND(slot, flag) (flags & (flag) ? (u64)(slot)[WARP + t] << 32 | (slot)[t] : (slot)[t])
#define ADDRESS (flags & WIDE_A ? READ_OPERAND(A, WIDE_A) + (i32)B[t] : (u32)(A[t] + B[t]))
#define ACCESSORS (is_uniform ? enabled : 1u << t)
#define FOR_DISTINCT_LANES(t) FOR_LANES(t, is_uniform ? enabled & -enabled : enabled)

/* Evaluates `expression` in 64 bits for each enabled lane, or once if the operands are uniform. */
#define SCALAR(expression) {                                                                        \
    typedef u64 Unsigned;                                                                           \
    typedef i64 Signed;                                                                             \
    u64 result = 0, mask = ~0ull >> (64 - op->result_bits);                                         \
    FOR_DISTINCT_LANES(t) {                                                                         \
        u64 a = extend(READ_OPERAND(A, WIDE_A), bits, is_signed), c = READ_OPERAND(C, WIDE_C);      \
        u64 b = extend(READ_OPERAND(B, WIDE_B), bits, is_signed);                                   \
        result = (u64)(expression) & mask;                                                          \
        if (is_uniform) break;                                                                      \
        D[t] = result;                                                                              \
        if (flags & WIDE_D) D[WARP + t] = result >> 32;                                             \
    }                                                                                               \
    if (is_uniform) broadcast(D, enabled, result);                                                  \
    if (is_uniform && flags & WIDE_D) broadcast(D + WARP, enabled, result >> 32);                   \
    break;                                                                                          \
}

/* Evaluates `expression` in 32 bits for all lanes with SIMD instructions. */
#define VECTOR(expression) {                                                                        \
    typedef u32 Unsigned;                                                                           \
    typedef i32 Signed;                                                                             \
    u32 width = ~0u >> (32 - bits), sign = (u32)is_signed << (bits - 1);                            \
    u32 mask = ~0u >> (32 - op->result_bits);                                                       \
    FOR_WARP(t) {                                                                                   \
        u32 a = ((A[t] & width) ^ sign) - sign, b = ((B[t] & width) ^ sign) - sign, c = C[t];       \
        u32 result = (expression) & mask;                                                           \
        BLEND(D, t, enabled, result);                                                               \
    }                                                                                               \
    break;                                                                                          \
}

#define ANY_WIDTH(expression) if (flags & NARROW) VECTOR(expression) else SCALAR(expression)
#define TOP_BIT (8 * sizeof(Unsigned) - 1)
#define IS_LESS(a, b) (((a) ^ (Unsigned)is_signed << TOP_BIT) < ((b) ^ (Unsigned)is_signed << TOP_BIT))
#define SHIFT (B[t] < TOP_BIT ? B[t] : TOP_BIT)
#define FUNNEL_SHIFT (extra && c > 31 ? 32 : c & 31) /* `extra` is .clamp */

/* Executes an operation that does not affect control flow. */
INLINE void execute_data(Warp *warp, const Operation *op, Lanes enabled) {
    Lanes *uniform = warp->uniform;
    u32 *D = warp->slots[op->d];
    const u32 *A = warp->slots[op->a], *B = warp->slots[op->b], *C = warp->slots[op->c], *E = warp->slots[op->e];
    const int bits = op->bits, is_signed = op->is_signed, flags = op->flags, extra = op->extra;
    const int is_uniform = !(enabled & ~(uniform[op->a] & uniform[op->b] & uniform[op->c] & uniform[op->e]));
    Space *space = op->code == OP_LOAD_SHARED || op->code == OP_STORE_SHARED ? &shared_space : &global_space;

    switch (op->code) {
    case OP_MOV: ANY_WIDTH(a)
    case OP_ADD: ANY_WIDTH(a + b)
    case OP_SUB: ANY_WIDTH(a - b)
    case OP_NEG: ANY_WIDTH(-a)
    case OP_ABS: ANY_WIDTH((Signed)a < 0 ? -a : a)
    case OP_MAD: ANY_WIDTH(a * b + c)
    case OP_MUL_HIGH: SCALAR(a * b >> bits)
    case OP_DIV: SCALAR(b ? (i64)a / (i64)b : (fault = "a division by zero", 0))
    case OP_REM: SCALAR(b ? (i64)a % (i64)b : (fault = "a division by zero", 0))
    case OP_MIN: ANY_WIDTH(IS_LESS(a, b) ? a : b)
    case OP_MAX: ANY_WIDTH(IS_LESS(a, b) ? b : a)
    case OP_AND: ANY_WIDTH(a & b)
    case OP_OR: ANY_WIDTH(a | b)
    case OP_XOR: ANY_WIDTH(a ^ b)
    case OP_NOT: ANY_WIDTH(~a)
    case OP_LOP3: VECTOR(apply_truth_table(a, b, c, extra))
    case OP_SHL: ANY_WIDTH(a << (B[t] & TOP_BIT) & -(Unsigned)(B[t] <= TOP_BIT))
    case OP_SHR:
        if (is_signed) { ANY_WIDTH((Signed)a >> SHIFT) }
        ANY_WIDTH(a >> (B[t] & TOP_BIT) & -(Unsigned)(B[t] <= TOP_BIT))
    case OP_FUNNEL_LEFT: SCALAR((b << 32 | a) << FUNNEL_SHIFT >> 32)
    case OP_FUNNEL_RIGHT: SCALAR((b << 32 | a) >> FUNNEL_SHIFT)
    case OP_BFE: SCALAR(extract_field(a, B[t] & 0xFF, c & 0xFF, is_signed))
    case OP_BFI: SCALAR(insert_field(a, b, c & 0xFF, E[t] & 0xFF))
    case OP_BFIND: SCALAR(find_top_bit(a, op))
    case OP_CLZ: SCALAR(bits - count_significant_bits(a))
    case OP_POPC: SCALAR(__builtin_popcountll(a))
    case OP_BREV: SCALAR(reverse_bits(a) >> (64 - bits))
    case OP_PRMT: VECTOR(permute_bytes(a, b, c))
    case OP_DP4A: SCALAR(c + compute_dot_product(a, extra, b, is_signed))
    case OP_SELP: ANY_WIDTH(b ^ ((a ^ b) & -(c & 1)))
    case OP_COMPARE: ANY_WIDTH((u32)extra >> (IS_LESS(b, a) + !IS_LESS(a, b)))
    case OP_COMPARE_REALS: SCALAR(!!(extra & RELATION(decode_real(a, bits), decode_real(b, bits))))
    case OP_LOAD_GLOBAL: case OP_LOAD_NONCOHERENT: case OP_LOAD_SHARED:
        SCALAR(extend(load(space, op, ADDRESS, &warp->clock, ACCESSORS), bits, is_signed))
    case OP_STORE_GLOBAL: case OP_STORE_SHARED:
        FOR_DISTINCT_LANES(t) store(space, op, ADDRESS, &warp->clock, ACCESSORS, READ_OPERAND(C, WIDE_C));
        return;
    case OP_ATOMIC_AND: case OP_ATOMIC_OR:
        FOR_DISTINCT_LANES(t) update_atomically(space, op, ADDRESS, &warp->clock, ACCESSORS, READ_OPERAND(C, WIDE_C));
        return;
    case OP_NOP: return;
    default: fault = "an operation that is not implemented";
    }
    uniform[op->d] = is_uniform ? enabled : 0;
    if (flags & WIDE_D) uniform[op->d + 1] = uniform[op->d];
}

/* Executes a control operation at `group->pc`. Returns whether `group` can continue. */
INLINE int execute_control(Launch *launch, Warp *warp, Group *group, Lanes enabled) {
    const Operation *op = launch->program + group->pc;
    int next = group->pc + 1;
    if (op->code == OP_ACTIVEMASK) {
        broadcast(warp->slots[op->d], enabled, enabled);
        return warp->uniform[op->d] = enabled, group->pc = next, 1;
    }
    if (--launch->branch_budget < 0) return fault = "a loop that does not end", 1;
    if (enabled != group->lanes) {
        if (op->code == OP_BRANCH_UNIFORM) return fault = "a uniform branch on which the active lanes disagree", 1;
        if (op->code != OP_RET && op->code != OP_EXIT) push_frame(group, op->code <= OP_BRANCH_TABLE ? op->join : next, 0);
        split_group(warp, group, group->lanes & ~enabled, next);
    }
    switch (op->code) {
    case OP_BRANCH: case OP_BRANCH_UNIFORM: return group->pc = op->extra, 1;
    case OP_BRANCH_TABLE: /* the entries are the branches that follow */
        for (const u32 *indices = warp->slots[op->a];;) {
            u32 index = indices[FIRST_LANE(group->lanes)];
            if (index >= (u32)op->extra) return fault = "a jump beyond its table", 1;
            int target = op[1 + index].extra;
            Lanes lanes = find_equal_lanes(indices, index) & group->lanes;
            FOR_LANES(t, group->lanes & ~lanes)
                if (indices[t] < (u32)op->extra && op[1 + indices[t]].extra == target) lanes |= 1u << t;
            if (lanes == group->lanes) return group->pc = target, 1;
            push_frame(group, op->join, 0);
            split_group(warp, group, lanes, target);
        }
    case OP_CALL:
        push_frame(group, next, 1);
        if (group->frame->call_depth > MAX_CALL_DEPTH) return fault = "calls nested too deeply", 1;
        return group->pc = op->extra, 1;
    case OP_RET:
        while (group->frame && !group->frame->is_call) pop_frame(group);
        if (group->frame) return group->pc = group->frame->pc, 1;
        /* fall through */
    case OP_EXIT: return exit_group(warp, group), 0;
    case OP_TRAP: return fault = "a trap", 1;
    case OP_BARRIER:
        if (launch->threads <= WARP && enabled == warp->all) return barrier_epoch = ++epoch, group->pc = next, 1;
        return suspend_group(warp, *group, AT_BARRIER), 0;
    default: {
        const u32 *masks = warp->slots[op->e];
        Lanes mask = masks[FIRST_LANE(enabled)];
        if ((mask & warp->live) == enabled && !(enabled & ~find_equal_lanes(masks, mask))) {
            const Operation *ops[WARP];
            FOR_WARP(t) ops[t] = op;
            return execute_exchange(warp, ops, mask), group->pc = next, 1;
        }
        FOR_LANES(t, enabled)
            if (!(masks[t] >> t & 1)) return fault = "a lane that is not in its own member mask", 1;
        return suspend_group(warp, *group, EXCHANGING), 0;
    }
    }
}

/* Runs `group` until it exits, waits or faults. */
static void run_group(Launch *launch, Warp *warp, Group group) {
    const Operation *program = launch->program;
    Count *counts = launch->counts;
    while (!fault) {
        int pc = group.pc, join = group.frame ? group.frame->pc : -1;
        const Lanes active = group.lanes;
        const u64 active_count = __builtin_popcount(active);
        for (;; pc++) {
            if (pc == join) {
                group.pc = pc;
                if (active != group.frame->lanes) return suspend_group(warp, group, JOINING);
                pop_frame(&group);
                break;
            }
            const Operation *op = program + pc;
            counts[pc].issues++, counts[pc].active_lanes += active_count;
            Lanes enabled = op->guard < 0 ? active : active & (find_true_lanes(warp->slots[op->guard]) ^ -op->negated);
            if (!enabled) continue;
            if (op->code >= OP_BRANCH) {
                group.pc = pc;
                if (!execute_control(launch, warp, &group, enabled)) return;
                break;
            }
            execute_data(warp, op, enabled);
            if (fault) break;
        }
        if (fault) launch->pc = pc;
    }
    exit_group(warp, &group);
}

/* When no lane can run, all threads must have exited or be at one barrier. Returns whether they were released. */
static int release_barrier(Launch *launch, Warp *warps, int warp_count) {
    const Group *waiting = NULL;
    for (Warp *warp = warps; warp < warps + warp_count; warp++)
        for (const Group *group = warp->groups; group < warp->groups + warp->group_count; group++) {
            if (group->state == EXCHANGING) return launch->pc = group->pc, fault = "a deadlock within a warp", 0;
            if (group->state == AT_BARRIER) waiting = group;
        }
    if (!waiting) return 0;
    int pc = waiting->pc;
    for (Warp *warp = warps; warp < warps + warp_count; warp++) {
        if (warp->group_count != 1 || warp->groups->lanes != warp->all || warp->groups->pc != pc)
            return launch->pc = pc, fault = "a barrier that only part of the block reaches", 0;
        warp->groups->pc++, warp->groups->state = READY;
    }
    barrier_epoch = ++epoch;
    return 1;
}

static void reset_warp(const Launch *launch, Warp *warp, int index, int block) {
    int lane_count = launch->threads - index * WARP;
    warp->all = warp->live = make_mask(lane_count);
    warp->groups[0] = (Group){warp->all, launch->pc, NULL, READY}, warp->group_count = 1;
    warp->clock.warp = index;
    for (int slot = 0; slot < launch->slot_count; slot++) {
        u32 value = launch->initial[slot], *lanes = warp->slots[slot];
        FOR_WARP(t) lanes[t] = value;
        warp->uniform[slot] = ~0u;
    }
    for (int t = 0; t < WARP; t++) warp->slots[THREAD_SLOT][t] = index * WARP + t, warp->slots[LANE_SLOT][t] = t;
    warp->uniform[THREAD_SLOT] = warp->uniform[LANE_SLOT] = 0;
    for (int axis = 0; axis < 3; block /= launch->grid[axis++])
        broadcast(warp->slots[BLOCK_SLOTS + axis], ~0u, block % launch->grid[axis]);
}

static void run_block(Launch *launch, Warp *warps, int warp_count, int block) {
    for (int index = 0; index < warp_count; index++) reset_warp(launch, warps + index, index, block);
    for (Buffer *buffer = shared_space.buffers; buffer < shared_space.buffers + shared_space.count; buffer++)
        memset(buffer->bytes, JUNK, buffer->size), clear_history(buffer);
    block_epoch = barrier_epoch = ++epoch;
    Group group;
    do {
        for (Warp *warp = warps; warp < warps + warp_count; warp++)
            while (!fault && select_group(warp, launch->program, &group)) run_group(launch, warp, group);
    } while (!fault && release_barrier(launch, warps, warp_count));
}

static Space create_space(const u64 *extents, int count, int is_shared) {
    Buffer *buffers = calloc(count + 1, sizeof(Buffer)); /* `recent` is valid even if `count` is 0 */
    for (int i = 0; i < count; i++) {
        u64 address = extents[2 * i], size = extents[2 * i + 1];
        buffers[i] = (Buffer){address, size, is_shared ? malloc(size + 1) : (uint8_t *)address};
    }
    return (Space){buffers, buffers, count};
}

static void destroy_space(Space *space, int is_shared) {
    for (Buffer *buffer = space->buffers; buffer < space->buffers + space->count; buffer++) {
        clear_history(buffer);
        if (is_shared) free(buffer->bytes);
    }
    free(space->buffers);
}

/* Starts at operation `launch->pc`. Returns NULL, or a fault whose operation is then in `launch->pc`. */
const char *run_launch(Launch *launch) {
    int warp_count = (launch->threads + WARP - 1) / WARP;
    i64 branch_budget = launch->branch_budget * warp_count;
    Warp *warps = calloc(warp_count, sizeof(Warp));
    for (Warp *warp = warps; warp < warps + warp_count; warp++) {
        warp->slots = aligned_alloc(sizeof(Slot), launch->slot_count * sizeof(Slot));
        warp->uniform = malloc(launch->slot_count * sizeof(Lanes));
    }
    global_space = create_space(launch->global_extents, launch->global_count, 0);
    shared_space = create_space(launch->shared_extents, launch->shared_count, 1);

    epoch = 0, fault = NULL, checks_races = launch->checks_races;
    for (int block = 0; block < launch->grid[0] * launch->grid[1] * launch->grid[2] && !fault; block++)
        launch->branch_budget = branch_budget, run_block(launch, warps, warp_count, block);

    for (Warp *warp = warps; warp < warps + warp_count; warp++) {
        while (warp->group_count) exit_group(warp, warp->groups + --warp->group_count);
        free(warp->slots), free(warp->uniform);
    }
    destroy_space(&global_space, 0), destroy_space(&shared_space, 1), free(warps);
    return fault;
}
