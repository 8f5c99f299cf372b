/* Schedules the divergent lanes of a warp.
 *
 * As on NVIDIA's GPUs, lanes that diverge at a branch reconverge at its immediate post-dominator, and
 * a callee's lanes return together. Lanes stop waiting there if nothing else in the warp can run.
 */
#pragma once
#include "memory.h"

enum { MAX_CALL_DEPTH = 64 };

/* An entry on the stack of each of `lanes`: a return address, or a reconvergence point. */
typedef struct Frame { struct Frame *parent; Lanes lanes; int pc, is_call, call_depth; } Frame;

/* JOINING waits at `frame->pc`, EXCHANGING for a member mask, and AT_BARRIER for the whole block. */
typedef enum { READY, JOINING, EXCHANGING, AT_BARRIER } State;

/* Lanes with the same program counter and stack. */
typedef struct { Lanes lanes; int pc; Frame *frame; State state; } Group;

/* `groups` has the lanes that have not exited, except the group that is running.
 * `uniform` has, for each slot, lanes that are known to hold one value. */
typedef struct { Slot *slots; Lanes *uniform, all, live; Group groups[WARP]; int group_count; Clock clock; } Warp;

static void push_frame(Group *group, int pc, int is_call) {
    Frame *parent = group->frame;
    if (!is_call && (pc < 0 || (parent && !parent->is_call && parent->pc == pc))) return;
    group->frame = malloc(sizeof(Frame));
    *group->frame = (Frame){parent, group->lanes, pc, is_call, (parent ? parent->call_depth : 0) + is_call};
}

static void pop_frame(Group *group) {
    Frame *frame = group->frame;
    group->frame = frame->parent;
    if (!(frame->lanes &= ~group->lanes)) free(frame);
}

static Frame *find_call_frame(Frame *frame) {
    while (frame && !frame->is_call) frame = frame->parent;
    return frame;
}

static void exit_group(Warp *warp, Group *group) {
    while (group->frame) pop_frame(group);
    warp->live &= ~group->lanes;
}

/* Moves `lanes` out of `group`, to continue at `pc` later. */
static void split_group(Warp *warp, Group *group, Lanes lanes, int pc) {
    warp->groups[warp->group_count++] = (Group){lanes, pc, group->frame, READY};
    group->lanes &= ~lanes;
}

static Group remove_group(Warp *warp, int index) {
    Group group = warp->groups[index];
    for (warp->group_count--; index < warp->group_count; index++) warp->groups[index] = warp->groups[index + 1];
    return group;
}

/* Makes `group` wait in `state`, merged with the lanes that wait at the same operation of the same call. */
static void suspend_group(Warp *warp, Group group, State state) {
    for (int index = warp->group_count - 1; index >= 0; index--) {
        Group *other = warp->groups + index;
        if (other->state != state || other->pc != group.pc) continue;
        if (other->frame != group.frame) {
            if (state == JOINING || find_call_frame(other->frame) != find_call_frame(group.frame)) continue;
            while (group.frame && !(group.frame->lanes & other->lanes)) pop_frame(&group);
            while (other->frame != group.frame) pop_frame(other);
        }
        other->lanes |= group.lanes;
        return;
    }
    group.state = state;
    warp->groups[warp->group_count++] = group;
}

/* The result of a warp-level operation for `lane`. Member t provides `values[t]`. */
static u32 compute_exchange(const Warp *warp, const Operation *op, const u64 *values, Lanes members, int lane) {
    Lanes matching = 0;
    if (op->code <= OP_SHUFFLE_IDX) {
        int b = warp->slots[op->b][lane] & 31, c = warp->slots[op->c][lane], segment = c >> 8 & 31;
        int first = lane & segment, last = first | (c & 31 & ~segment);
        int source = op->code == OP_SHUFFLE_UP ? lane - b : op->code == OP_SHUFFLE_DOWN ? lane + b
            : op->code == OP_SHUFFLE_BFLY ? lane ^ b : first | (b & ~segment);
        if (op->code == OP_SHUFFLE_UP ? source < last : source > last) source = lane;
        return members >> source & 1 ? values[source] : JUNK * 0x01010101u;
    }
    if (op->code <= OP_REDUCE_MAX) {
        i64 result = values[FIRST_LANE(members)];
        FOR_LANES(t, members & (members - 1)) {
            i64 value = values[t];
            switch (op->code) {
            case OP_REDUCE_ADD: result += value; break;
            case OP_REDUCE_AND: result &= value; break;
            case OP_REDUCE_OR: result |= value; break;
            case OP_REDUCE_XOR: result ^= value; break;
            case OP_REDUCE_MIN: result = value < result ? value : result; break;
            default: result = value > result ? value : result;
            }
        }
        return result;
    }
    FOR_LANES(t, members) matching |= (Lanes)(values[t] == (op->code == OP_MATCH_ANY ? values[lane] : 1)) << t;
    switch (op->code) {
    case OP_VOTE_ALL: return matching == members;
    case OP_VOTE_ANY: return matching != 0;
    case OP_VOTE_UNI: return matching == members || !matching;
    default: return matching;
    }
}

/* Lane t waits at `ops[t]`. These may be different instructions of one kind. */
static void execute_exchange(Warp *warp, const Operation *const *ops, Lanes mask) {
    Lanes members = mask & warp->live;
    int first = FIRST_LANE(members), code = ops[first]->code;
    int is_uniform = code > OP_SHUFFLE_IDX && code != OP_MATCH_ANY;
    if (code == OP_WARP_BARRIER) {
        if (mask == ~0u) warp->clock.full_epoch = ++epoch;
        else if (checks_races) order_lanes(&warp->clock, mask);
        return;
    }
    u64 values[WARP];
    FOR_LANES(t, members) {
        const Operation *op = ops[t];
        u64 high = op->flags & WIDE_A ? warp->slots[op->a + 1][t] : 0;
        values[t] = extend(high << 32 | warp->slots[op->a][t], op->bits, op->is_signed);
    }
    u32 result = 0;
    Lanes same_target = 0;
    FOR_LANES(t, members) {
        if (t == (Lanes)first || !is_uniform) result = compute_exchange(warp, ops[t], values, members, t);
        warp->slots[ops[t]->d][t] = result, warp->uniform[ops[t]->d] = 0;
        same_target |= (Lanes)(ops[t]->d == ops[first]->d) << t;
    }
    if (is_uniform) warp->uniform[ops[first]->d] = same_target;
}

/* Executes each warp-level operation whose members have all arrived. Returns whether there was one.
 * Adds the members that have not arrived to `*missing`. */
static int complete_exchanges(Warp *warp, const Operation *program, Lanes *missing) {
    const Operation *ops[WARP];
    Lanes masks[WARP], waiting = 0, completed = 0;
    for (Group *group = warp->groups; group < warp->groups + warp->group_count; group++)
        if (group->state == EXCHANGING) {
            waiting |= group->lanes;
            FOR_LANES(t, group->lanes) ops[t] = program + group->pc, masks[t] = warp->slots[ops[t]->e][t];
        }
    while (waiting) {
        int lane = FIRST_LANE(waiting);
        const Operation *op = ops[lane];
        Lanes arrived = 0, members = masks[lane] & warp->live;
        FOR_LANES(t, waiting & members)
            if (masks[t] == masks[lane] && ops[t]->code == op->code && ops[t]->bits == op->bits && ops[t]->is_signed == op->is_signed)
                arrived |= 1u << t;
        if (arrived == members) execute_exchange(warp, ops, masks[lane]), completed |= arrived;
        *missing |= members & ~arrived, waiting &= ~arrived;
    }
    for (int index = warp->group_count - 1; index >= 0; index--) {
        Group *group = warp->groups + index;
        if (!(group->lanes & completed)) continue;
        if (group->lanes & ~completed) split_group(warp, group, group->lanes & completed, group->pc + 1);
        else group->pc++, group->state = READY;
    }
    return completed != 0;
}

/* Removes the group that runs next. Returns 0 if all lanes have exited or are blocked. */
static int select_group(Warp *warp, const Operation *program, Group *selected) {
    Lanes missing;
    do {
        for (int index = warp->group_count - 1; index >= 0; index--) {
            Group *group = warp->groups + index;
            if (group->state == JOINING && group->lanes == group->frame->lanes) pop_frame(group), group->state = READY;
            if (group->state == READY) return *selected = remove_group(warp, index), 1;
        }
        missing = 0;
    } while (complete_exchanges(warp, program, &missing));

    /* Forward progress: lanes that others wait for give up their reconvergence point. */
    for (int index = 0; index < warp->group_count; index++)
        if (warp->groups[index].state == AT_BARRIER) missing = ~0u;
    for (int index = warp->group_count - 1; index >= 0; index--)
        if (warp->groups[index].state == JOINING && warp->groups[index].lanes & missing)
            return *selected = remove_group(warp, index), pop_frame(selected), 1;
    return 0;
}
