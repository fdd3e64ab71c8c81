"""The generator against its published answers, and the draws against scipy's distributions."""

import functools

import numpy as np
import pytest
from scipy import stats

from kernels.backends.cpu.cache import Kernel
from kernels.backends.cpu.tile import FIRST, IN_ORDER, LANES, WIDTH, each_tile
from kernels.backends.driver import COUNT
from kernels.ir.program import INTEGER_ARGUMENT, Program, array_argument
from kernels.ir.statements import LANE, Array, EachLane, assign
from kernels.ir.variables import RUN, SEED
from kernels.methods.variates import DRAW, binomial_quantile, uniform
from kernels.transforms.lanes import find_shared
from scenarios.language.expr import symbol

TABLE, (A, B, C) = Array("table"), map(symbol, "abc")


@functools.cache
def kernel(kind):
    inputs, statements = {
        "uniform": ([SEED, RUN, A, B, C], [assign("", {DRAW: uniform(A, B, C)})]),
        "quantile": ([A, B, C], binomial_quantile(A, B, C)),
    }[kind]
    read = assign("", {variable: TABLE[row, FIRST + LANE] for row, variable in enumerate(inputs)})
    write = assign("", {TABLE[0, FIRST + LANE]: DRAW})
    body = [each_tile(EachLane(WIDTH, [read]), *statements, EachLane(WIDTH, [write]))]
    program = Program.of(body, {TABLE: array_argument(0, COUNT), COUNT: INTEGER_ARGUMENT} | IN_ORDER)
    return Kernel(find_shared(Program(program.body, program.variables, {}, lanes=LANES), []))


def computed(kind, *rows):
    table = np.array(np.broadcast_arrays(*map(np.atleast_1d, rows)), float)
    kernel(kind)({TABLE: table, COUNT: table.shape[1]})
    return table[0]


def philox(counter, key):
    for _ in range(10):
        a, b = 0xD2511F53 * counter[0], 0xCD9E8D57 * counter[2]
        counter = [b >> 32 ^ counter[1] ^ key[0], b % 2**32, a >> 32 ^ counter[3] ^ key[1], a % 2**32]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


def test_the_generator_is_philox():
    assert philox([0] * 4, [0, 0]) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]  # Random123's known answers
    assert philox([2**32 - 1] * 4, [2**32 - 1] * 2) == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]
    words = np.column_stack([[0] * 5, [2**32 - 1] * 5, np.random.default_rng(0).integers(0, 2**32, (5, 20))])
    for (seed, run, stream, index, part), found in zip(words.T.tolist(), computed("uniform", *words), strict=True):
        first, second, *_ = philox([index, part, stream, run], [seed, 0])
        assert found == (((first << 32 | second) >> 12) + 0.5) / 2**52


def distribution(mean, chance):
    return stats.binom(round(mean / chance), chance) if chance else stats.poisson(mean)


# One trial, hardly any events, each side of the switch to the normal, a search that starts above 0, and vast counts.
BINOMIALS = [(1, 0.3), (1, 0.5), (7, 0.02), (1e9, 1e-9), (19, 0.1), (4, 0.5), (21, 0.1), (300, 0.05), (200, 0.45)]
BINOMIALS += [(1e4, 0.5), (1e6, 1e-3), (1e9, 3e-8), (1e9, 0.2), (1e9, 0.5)]
REGIMES = [(n * p, p) for n, p in BINOMIALS] + [(mean, 0) for mean in (0.01, 1.99, 2, 11.5, 80, 83, 4e3, 1e9)]


@pytest.mark.parametrize(("mean", "chance"), REGIMES)
def test_draws_pass_a_chi_squared_test(mean, chance):
    law, count = distribution(mean, chance), 200_000
    draws = computed("quantile", mean, chance, computed("uniform", 1, np.arange(count), 2, round(mean) % 999, 0))
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    expected = count * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 0.01 / len(REGIMES)


def test_a_draw_is_the_exact_quantile_on_both_sides_of_every_step():
    """Only there could the approximation be wrong, so this also tests the bound on its error, far into the tails."""
    random = np.random.default_rng(0)
    trials = np.ceil(10 ** random.uniform(0.5, 5, 150))
    chances = 0.5 * random.random(150) ** 2
    for mean, chance in [*REGIMES, *zip(trials * chances, chances, strict=True)]:
        law = distribution(mean, chance)
        counts = np.unique(np.floor(mean + law.std() * np.linspace(-7.5, 6, 12 if mean > 1e6 else 200)).clip(0))
        below = law.cdf(counts)
        nudge = 1e-3 * np.minimum(law.pmf(counts), law.pmf(counts + 1))
        is_clear = nudge > 1e-11 * below + 1e-19
        for side, expected in ((-1, counts), (1, counts + 1)):
            found = computed("quantile", mean, chance, (below + side * nudge)[is_clear])
            np.testing.assert_array_equal(found, expected[is_clear], err_msg=f"{mean}, {chance}")


def test_no_mean_hangs_a_draw():
    found = computed("quantile", [0, 1e-300, np.nan, np.inf, 1e300, 1], 0, [0.5] * 5 + [1 - 2**-53])
    np.testing.assert_array_equal(found[:5], [0, 0, np.nan, np.nan, np.nan])
    assert 17 <= found[5] <= 40
