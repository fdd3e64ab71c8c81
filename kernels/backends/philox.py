"""Philox4x32-10, which makes a random number from a counter and a key alone (Salmon, Moraes, Dror and Shaw 2011).

Each 32-bit word lies in the low half of a 64-bit lane, where one instruction gives its whole product.
"""

from typing import Any

from kernels.backends.values import DOUBLE, INTEGER, Value, constant, shaped

_MULTIPLIERS, _KEY_STEPS, _ROUNDS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85), 10
_WORD = 2**32 - 1


def uniform(builder: Any, seed: Value, *counter: Value) -> Value:
    """The first 52 bits, strictly between 0 and 1. The arguments are whole float64s, of which 32 bits count."""
    real, kind = shaped(DOUBLE, seed), shaped(INTEGER, seed)

    def integer(value: int) -> Value:
        return constant(kind, value)

    def word(x: Value) -> Value:
        return builder.bitcast(builder.fadd(x, constant(real, 2.0**52)), kind)

    def low(x: Value) -> Value:
        return builder.and_(x, integer(_WORD))

    def high(x: Value) -> Value:
        return builder.lshr(x, integer(32))

    words, key = list(map(word, counter)), word(seed)
    for turn in range(_ROUNDS):
        first, second = (builder.mul(low(x), integer(m)) for x, m in zip(words[::2], _MULTIPLIERS, strict=True))
        keys = builder.add(key, integer(turn * _KEY_STEPS[0])), integer(turn * _KEY_STEPS[1])
        words = [
            builder.xor(builder.xor(high(second), words[1]), keys[0]),
            second,
            builder.xor(builder.xor(high(first), words[3]), keys[1]),
            first,
        ]
    bits = builder.or_(builder.shl(words[0], integer(32)), low(words[1]))
    from_one_to_two = builder.or_(builder.lshr(bits, integer(12)), integer(0x3FF << 52))
    return builder.fsub(builder.bitcast(from_one_to_two, real), constant(real, 1 - 2.0**-53))
