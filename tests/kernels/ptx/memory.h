/* Checked memory accesses.
 *
 * Every byte records its latest accesses, so an access whose outcome another schedule could change is
 * reported as a race. Only barriers order threads, and nothing orders blocks.
 */
#pragma once
#include "machine.h"

enum { READ, WRITE, ATOMIC, ACCESS_KINDS };
enum { SEVERAL_WARPS = 0xFFFF };

/* Unordered accesses merge into one mark with the latest epoch. After barriers with different partial
 * member masks, that can report a race which is not one, but cannot hide one. */
typedef struct { u32 epoch; Lanes lanes; uint16_t warp, has_earlier_block; } Mark;
typedef struct { u64 address, size; uint8_t *bytes; Mark *marks[ACCESS_KINDS]; } Buffer;
typedef struct { Buffer *buffers, *recent; int count; } Space;

/* A warp's vector clocks. Lane i's accesses before epoch `ordered[j][i]` precede lane j's next one.
 * `full_epoch` began at the latest barrier of all lanes, and `partial_epoch` at the latest of a subset. */
typedef struct { u32 warp, full_epoch, partial_epoch, ordered[WARP][WARP]; } Clock;

/* An epoch ends at any barrier. The others began at the latest block barrier, and with the block. */
static u32 epoch, barrier_epoch, block_epoch;
static int checks_races;

static void order_lanes(Clock *clock, Lanes lanes) {
    u32 merged[WARP] = {0};
    clock->partial_epoch = ++epoch;
    FOR_LANES(j, lanes)
        for (int i = 0; i < WARP; i++)
            if (clock->ordered[j][i] > merged[i]) merged[i] = clock->ordered[j][i];
    FOR_LANES(i, lanes) merged[i] = epoch;
    FOR_LANES(j, lanes) memcpy(clock->ordered[j], merged, sizeof merged);
}

static int is_ordered_by_partial_barriers(const Mark *past, const Clock *clock, Lanes lanes) {
    FOR_LANES(j, lanes)
        FOR_LANES(i, past->lanes & ~(1u << j))
            if (clock->ordered[j][i] <= past->epoch) return 0;
    return 1;
}

INLINE int is_unordered(const Mark *past, const Clock *clock, Lanes lanes) {
    if (past->epoch < barrier_epoch) return 0;
    if (past->warp != clock->warp) return 1;
    if (past->epoch < clock->full_epoch || is_single_lane(past->lanes | lanes)) return 0;
    return past->epoch >= clock->partial_epoch || !is_ordered_by_partial_barriers(past, clock, lanes);
}

INLINE int has_earlier_block(const Mark *past) { return past->has_earlier_block | (past->epoch - 1 < block_epoch - 1); }

INLINE void record_access(Mark *past, const Clock *clock, Lanes lanes) {
    Mark now = {epoch, lanes, clock->warp, has_earlier_block(past)};
    if (is_unordered(past, clock, lanes)) {
        now.lanes |= past->lanes;
        if (past->warp != now.warp) now.warp = SEVERAL_WARPS;
    }
    *past = now;
}

INLINE void check_conflict(const Mark *past, const Clock *clock, Lanes lanes, int is_same_value) {
    if (!past->epoch) return;
    if (has_earlier_block(past)) fault = "a race between blocks";
    else if (!is_same_value && is_unordered(past, clock, lanes)) fault = "a race between threads";
}

static void check_races(Buffer *buffer, u64 offset, int size, int kind, const Clock *clock, Lanes lanes, u64 value) {
    if (!buffer->marks[kind] && !(buffer->marks[kind] = calloc(buffer->size, sizeof(Mark)))) {
        fault = "too little memory for the race history";
        return;
    }
    for (int other = 0; other < ACCESS_KINDS; other++)
        if (buffer->marks[other] && (other != kind || kind == WRITE))
            for (int i = 0; i < size; i++) {
                /* Triton has threads store the same value side by side, which is harmless. */
                int is_same_value = other == kind && buffer->bytes[offset + i] == (uint8_t)(value >> 8 * i);
                check_conflict(buffer->marks[other] + offset + i, clock, lanes, is_same_value);
            }
    for (int i = 0; i < size; i++) record_access(buffer->marks[kind] + offset + i, clock, lanes);
}

static void clear_history(Buffer *buffer) {
    for (int kind = 0; kind < ACCESS_KINDS; kind++) free(buffer->marks[kind]), buffer->marks[kind] = NULL;
}

INLINE int contains_range(const Buffer *buffer, u64 address, int size) {
    u64 offset = address - buffer->address;
    return offset < buffer->size && offset + size <= buffer->size;
}

/* Returns NULL after a fault. `op->extra` is the alignment. */
INLINE Buffer *find_buffer(Space *space, const Operation *op, u64 address, int size) {
    if (!contains_range(space->recent, address, size)) {
        int index = 0;
        while (index < space->count && !contains_range(space->buffers + index, address, size)) index++;
        if (index == space->count) return fault = "a stray access", NULL;
        space->recent = space->buffers + index;
    }
    if (address & (op->extra - 1)) return fault = "a misaligned access", NULL;
    return space->recent;
}

INLINE u64 read_bytes(const uint8_t *bytes, int size) {
    return size == 4 ? *(u32 *)bytes : size == 1 ? *bytes : size == 2 ? *(uint16_t *)bytes : *(u64 *)bytes;
}

INLINE void write_bytes(uint8_t *bytes, int size, u64 value) {
    if (size == 4) *(u32 *)bytes = value;
    else if (size == 1) *bytes = value;
    else if (size == 2) *(uint16_t *)bytes = value;
    else *(u64 *)bytes = value;
}

/* All of `lanes` access the same address. */
INLINE u64 load(Space *space, const Operation *op, u64 address, const Clock *clock, Lanes lanes) {
    int size = op->bits >> 3;
    Buffer *buffer = find_buffer(space, op, address, size);
    if (!buffer) return 0;
    u64 offset = address - buffer->address;
    if (checks_races) {
        check_races(buffer, offset, size, READ, clock, lanes, 0);
        if (op->code == OP_LOAD_NONCOHERENT) /* its cache does not see the launch's own writes */
            for (int kind = WRITE; kind < ACCESS_KINDS; kind++)
                for (int i = 0; buffer->marks[kind] && i < size; i++)
                    if (buffer->marks[kind][offset + i].epoch) fault = "a non-coherent load of written memory";
    }
    return read_bytes(buffer->bytes + offset, size);
}

INLINE void store(Space *space, const Operation *op, u64 address, const Clock *clock, Lanes lanes, u64 value) {
    int size = op->bits >> 3;
    Buffer *buffer = find_buffer(space, op, address, size);
    if (!buffer) return;
    u64 offset = address - buffer->address;
    if (checks_races) check_races(buffer, offset, size, WRITE, clock, lanes, value);
    write_bytes(buffer->bytes + offset, size, value);
}

static void update_atomically(Space *space, const Operation *op, u64 address, const Clock *clock, Lanes lanes, u64 value) {
    int size = op->bits >> 3;
    Buffer *buffer = find_buffer(space, op, address, size);
    if (!buffer) return;
    u64 offset = address - buffer->address, old = read_bytes(buffer->bytes + offset, size);
    if (checks_races) check_races(buffer, offset, size, ATOMIC, clock, lanes, 0);
    write_bytes(buffer->bytes + offset, size, op->code == OP_ATOMIC_AND ? old & value : old | value);
}
