/* The arithmetic of single lanes that takes more than one expression. */
#pragma once
#include "machine.h"

INLINE double decode_real(u64 value, int bits) {
    union { u64 word; u32 half; double wide; float narrow; } as = {value};
    if (bits == 32) as.half = value;
    return bits == 32 ? as.narrow : as.wide;
}

/* One bit each for less, equal, greater and unordered. */
#define RELATION(a, b) ((a) < (b) ? 1 : (a) == (b) ? 2 : (a) > (b) ? 4 : 8)

INLINE u32 permute_byte(u32 a, u32 b, u32 selector) {
    u32 byte = (selector & 4 ? b : a) >> 8 * (selector & 3) & 0xFF;
    return selector & 8 ? (byte >> 7) * 0xFF : byte;
}

INLINE u32 permute_bytes(u32 a, u32 b, u32 selectors) {
    return permute_byte(a, b, selectors) | permute_byte(a, b, selectors >> 4) << 8
        | permute_byte(a, b, selectors >> 8) << 16 | permute_byte(a, b, selectors >> 12) << 24;
}

INLINE u64 make_mask(u32 bit_count) { return bit_count < 64 ? ~(~0ull << bit_count) : ~0ull; }

/* `value` is already extended to 64 bits, so bits beyond its width repeat its sign or are zero. */
INLINE u64 extract_field(u64 value, u32 start, u32 length, int is_signed) {
    if (!length) return 0;
    u64 shifted = is_signed ? (u64)((i64)value >> (start < 64 ? start : 63)) : start < 64 ? value >> start : 0;
    return extend(shifted, length < 64 ? length : 64, is_signed);
}

INLINE u64 insert_field(u64 field, u64 base, u32 start, u32 length) {
    return start < 64 ? base ^ ((base ^ field << start) & make_mask(length) << start) : base;
}

INLINE int count_significant_bits(u64 value) { return value ? 64 - __builtin_clzll(value) : 0; }

INLINE u32 find_top_bit(u64 value, const Operation *op) {
    int index = count_significant_bits(op->is_signed && (i64)value < 0 ? ~value : value) - 1;
    return op->extra && index >= 0 ? op->bits - 1 - index : index; /* `extra` is .shiftamt */
}

INLINE u64 reverse_bits(u64 value) {
    value = (value & 0x5555555555555555) << 1 | (value >> 1 & 0x5555555555555555);
    value = (value & 0x3333333333333333) << 2 | (value >> 2 & 0x3333333333333333);
    return __builtin_bswap64((value & 0x0F0F0F0F0F0F0F0F) << 4 | (value >> 4 & 0x0F0F0F0F0F0F0F0F));
}

INLINE u32 apply_truth_table(u32 a, u32 b, u32 c, u32 table) {
    u32 result = 0;
#pragma GCC unroll 8
    for (int row = 0; row < 8; row++)
        result |= -(table >> row & 1) & (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return result;
}

INLINE u32 compute_dot_product(u32 a, int is_a_signed, u32 b, int is_b_signed) {
    u32 sum = 0;
    for (int shift = 0; shift < 32; shift += 8) sum += extend(a >> shift, 8, is_a_signed) * extend(b >> shift, 8, is_b_signed);
    return sum;
}
