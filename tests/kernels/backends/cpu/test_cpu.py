import math
import re
import sys

import numpy as np
import pytest

from benchmarks.policy_models import POLICY, policy_model
from benchmarks.problems import SEASONAL, SEIHCRD, error
from kernels import formulas
from kernels.backends.cpu import integrator, machine
from kernels.backends.cpu.lowering import lowered
from kernels.ir.statements import Lanes, nested, read_by
from kernels.step import describe
from kernels.transforms.lanes import in_lanes
from scenarios.language.expr import evaluator, walk
from scenarios.language.unroll import expr_of
from sweep import Scenario, run
from sweep.integration.solver import Solver
from tests.helpers import ode

LOCKDOWN = {"parameters": {"day": 9}, "change": [{"at": "day", "set": {"eta": 0.5}}], "sweep": {"day": [1, 2]}}


def solver_for(problem, **tables):
    return Solver(Scenario(**problem.scenario(2, 2, **tables)))


def optimised(system):
    return machine.optimised(lowered(in_lanes(integrator.program(system)), flushes_denormals=True))


def compiled_code(solver):
    module = optimised(solver.system)
    return str(module), machine.target(3).emit_assembly(module)


def blocks(llvm):
    return re.split(r"\n(?=[\w.]+:)", llvm)


def test_a_long_right_hand_side_is_compiled_once():
    problem = solver_for(POLICY, model=policy_model(4, is_dense=False)).problem
    llvm = str(optimised(problem.system_for(problem.explicit)))
    assert len(re.findall(r"^define .*@routine\.rates", llvm, re.MULTILINE)) == 1


@pytest.mark.parametrize(
    "tables", [{}, LOCKDOWN, {"time": {"end": 365, "precision": "float32"}}], ids=["plain", "interventions", "float32"]
)
def test_the_step_loop_is_vectorised(tables):
    llvm, assembly = compiled_code(solver_for(SEIHCRD, **tables))
    loop = "".join(block for block in blocks(llvm) if "@llvm.fmuladd" in block and "declare " not in block)
    arithmetic = re.findall(r"= (?:fadd|fsub|fmul|fdiv|(?:tail )?call) (?:\w+ )*?(<\d+ x|double|float)", loop)
    assert len(arithmetic) > 100
    assert all(kind.startswith("<") for kind in arithmetic)
    packed = len(re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)p[sd]\b|\bfml[as]\.?\s*(?:v\d+\.)?[24][sd]", assembly))
    scalar = len(re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)s[sd]\b|\bfmadd\b", assembly))
    assert packed > 100
    assert packed > 5 * scalar


@pytest.mark.parametrize(
    ("tables", "copies_in_lanes"),
    [
        ({}, 0),
        ({"change": [{"at": 9.5, "set": {"gamma": 0.3}}]}, 0),
        ({"parameters": {"day": 9}, "change": [{"at": "day", "set": {"gamma": 0.3}}], "sweep": {"day": [1]}}, 1),
    ],
    ids=["no events", "shared events", "swept events"],
)
def test_forcing_is_computed_once_for_a_tile_whose_points_are_at_one_time(tables, copies_in_lanes):
    def cosines(statements):
        return sum(node.op == "cos" for each in nested(statements) for node in walk(read_by(each)))

    system = solver_for(SEASONAL, time={"end": 365, "step": 1}, **tables).system
    [steps] = [
        each
        for each in nested(in_lanes(integrator.program(system)).body)
        if getattr(each, "comment", "") == "Take a step"
    ]
    in_a_step = cosines(describe(system, is_tiled=True)[0].step)
    assert in_a_step >= 3
    assert cosines([each for each in nested([steps]) if isinstance(each, Lanes)]) == copies_in_lanes * in_a_step
    assert cosines([steps]) == (1 + copies_in_lanes) * in_a_step


def test_no_step_computes_what_depends_on_parameters_alone():
    solver = solver_for(SEASONAL, time={"end": 365, "step": 1})
    step, _ = describe(solver.system, is_tiled=True)
    steady = {*solver.scenario.parameters, *(each.name for each in (*step.constants.values, *step.start[1].values))}
    in_a_step = walk(expr for statement in nested(step.step) for expr in read_by(statement))
    assert steady & {node.name for node in in_a_step}
    assert not [node.op for node in in_a_step if node.args and node.names <= steady]


def test_the_source_is_deterministic_and_free_of_fixed_values():
    one, other = (integrator.source(solver_for(SEIHCRD, set={"sigma": value}).system) for value in (0.123456, 0.2))
    assert one == other


def test_one_step_of_the_textbook_example():
    solver = Solver(Scenario(model=ode({"y": "1 - t + 4*y"}, {"y": 1}), time={"end": 0.1, "step": 0.1}))
    assert solver.problem.run_float64(np.empty((0, 1)), solver.problem.schedule(0.1)).states[0, 0] == pytest.approx(
        1.6089333, abs=5e-8
    )


@pytest.mark.parametrize("problem", [SEIHCRD, SEASONAL], ids=lambda problem: problem.name)
def test_the_order_of_convergence_is_four(problem):
    solver, point = solver_for(problem), np.array([[0.3], [0.2]])
    reference = problem.reference(0.3, 0.2)
    errors = [
        error(solver.problem.run_float64(point, solver.problem.schedule(step)).states, reference)
        for step in (0.365, 0.1825, 0.09125)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([4, 4], abs=0.1)


def test_the_kernel_leaves_denormals_as_it_found_them():
    solver = solver_for(SEIHCRD)
    solver.problem.run_float64(np.array([[0.3], [0.2]]), solver.problem.schedule(1))
    assert sys.float_info.min / 4 > 0


def test_compiled_formulas_agree_with_numpy_for_every_operation():
    texts = [
        "a + b",
        "a - (b - c)",
        "-a*b/c",
        "a^b",
        "exp(a)",
        "log(a)",
        "sqrt(a)",
        "sin(a)*cos(c)",
        "tanh(a)",
        "abs(a)",
        "erf(a)",
    ]
    texts += ["min(a, b)", "max(sqrt(a), c)", "a < b", "a == b", "a if b else c", "1 if c > 0 else 2", "c", "7"]
    exprs = [expr_of(text) for text in texts]
    columns = np.random.default_rng(0).normal(size=(2, 131)).round(1)
    compiled = formulas.Formulas(exprs, {"c": math.pi}, ["a", "b"], points=formulas.COMPILE_ABOVE)(columns)
    expected = evaluator(exprs)({"a": columns[0], "b": columns[1], "c": math.pi})
    np.testing.assert_allclose(compiled, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("precision", "bits"),
    [
        ("float64", ["0x1.d623f0bc1354dp+12", "0x1.b9dd4e6049e1fp+17"]),
        ("float32", ["0x1.d623f40000000p+12", "0x1.b9dd50dc6059fp+17"]),
    ],
)
def test_a_fixed_step_gives_the_bits_of_the_first_release(precision, bits):
    time = {"end": 100, "step": 0.7, "precision": precision}
    result = run({"model": "seihcrd-open", "change": [{"at": 30.3, "set": {"eta": 0.6}}], "time": time})
    assert [float(result[name]).hex() for name in ("final_D", "peak_H")] == bits


def test_vector_functions_are_good_to_two_units_in_the_last_place():
    texts = {"exp": "exp(a)", "log": "log(b)", "power": "b^c", "sin": "sin(a)", "cos": "cos(a)", "tanh": "tanh(c)"}
    model = ode({"a": "0", "b": "0", "c": "0"}, {"a": "p", "b": "q", "c": "r"}, p=0, q=0, r=0) | {
        "definitions": {f"{name}_": text for name, text in texts.items()}
    }
    outputs = {"trajectories": [], "summaries": [f"final_{name}_" for name in texts]}
    solver = Solver(Scenario(model=model, sweep={name: [1] for name in "pqr"}, time={"end": 1}, outputs=outputs))
    assert not solver.system.system_math
    random, count = np.random.default_rng(0), 40_000
    a = random.choice([-1, 1], count) * 10 ** random.uniform(-8, math.log10(700), count)
    a[:400] = np.arange(400) * (math.pi / 2)  # where the reduction cancels
    b = np.where(random.random(count) < 0.3, random.uniform(0.5, 2, count), 10 ** random.uniform(-30, 30, count))
    c = random.choice([-1, 1], count) * 10 ** random.uniform(-6, 0.9, count)
    unusual = np.array([[800, -800, 1e7, 1e22, 0, 1], [0, -1, 1e308, -2, 1, -2], [0.5, 0.5, 30, 3, -30, 0]])
    a, b, c = columns = np.hstack([[a, b, c], unusual])
    solution = solver.problem.run_float64(columns, solver.problem.schedule(1))
    a, b, c = columns.astype(np.longdouble)
    with np.errstate(all="ignore"):
        for name, exact in zip(texts, (np.exp(a), np.log(b), b**c, np.sin(a), np.cos(a), np.tanh(c)), strict=True):
            ours, rounded = solution.summary("final", f"{name}_"), exact.astype(float)
            usual = np.isfinite(rounded)
            np.testing.assert_array_equal(ours[~usual], rounded[~usual], name)
            assert np.max((np.abs(ours - exact) / np.spacing(np.abs(rounded)))[usual]) <= 3, name


@pytest.mark.parametrize("exponent", [2.0, 0.5, -1.0])
@pytest.mark.parametrize("varying", ["ab", "a"], ids=["swept", "fixed"])
def test_a_power_has_the_same_bits_at_one_point_and_among_many(exponent, varying):
    bases = np.append(10 * np.random.default_rng(0).random(4000), -np.inf)
    columns = np.array([bases, np.full_like(bases, exponent)])[: len(varying)]
    power = formulas.Formulas([expr_of("a^b")], {} if "b" in varying else {"b": exponent}, varying, points=0)
    alone = np.hstack([power(column[:, None]) for column in columns.T])
    np.testing.assert_array_equal(alone, power(columns))
