/* Types that the parts of the machine share. */
#pragma once
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint32_t u32;
typedef int32_t i32;
typedef uint64_t u64;
typedef int64_t i64;
typedef u32 Lanes; /* one bit per lane of a warp */

enum { WARP = 32, JUNK = 0xA5 };
enum { WIDE_D = 1, WIDE_A = 2, WIDE_B = 4, WIDE_C = 8, NARROW = 16 };

/* `guard` and `d` to `e` are slot indices. A 64-bit operand has its WIDE_ flag and takes two slots.
 * NARROW means that 32-bit arithmetic suffices. `join` is a branch's immediate post-dominator, or -1. */
typedef struct { i32 code, bits, is_signed, result_bits, flags, guard, negated, d, a, b, c, e, join, extra; } Operation;
typedef u32 Slot[WARP];

static const char *fault;

#define INLINE static inline __attribute__((always_inline))
#define FIRST_LANE(lanes) __builtin_ctz(lanes)
#define FOR_LANES(t, lanes) for (Lanes rest = (lanes), t; rest && (t = FIRST_LANE(rest), 1); rest &= rest - 1)

INLINE int is_single_lane(Lanes lanes) { return !(lanes & (lanes - 1)); }

INLINE i64 extend(u64 value, int bits, int is_signed) {
    int spare = 64 - bits;
    return is_signed ? (i64)(value << spare) >> spare : (i64)(value << spare >> spare);
}
