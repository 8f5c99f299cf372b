"""What every build of the hash shares."""

# Signed, as torch has no unsigned arithmetic. The multipliers and shifts are SplitMix64's.
STRIDES = (0x9E3779B97F4A7C15 - 2**64, 0x2545F4914F6CDD1D)
MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
