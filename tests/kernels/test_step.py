import re

import pytest

from kernels.backends.cpu.integrator import program
from kernels.backends.cuda.thread import thread
from kernels.methods import METHODS
from sweep import Scenario
from sweep.integration.solver import Solver

MODEL = {
    "infected": ["Q"],
    "parameters": {"P": 1},
    "definitions": {"QD": "Q > 3"},
    "equations": {"Q": "P*Q*(2 + cos(t) - Q) if Q < 9 else 0"},
    "initial": {"Q": 1},
}
EVERYTHING = {
    "sweep": {"P": [1, 2]},
    "change": [{"when": "Q > 2", "lasts": 1, "set": {"P": 0}}, {"at": 1, "every": 2, "set": {"Q": "Q/2", "P": 2}}],
    "time": {"end": 9, "precision": "float32"},
    "outputs": {"trajectories": ["Q"], "summaries": ["peak_Q", "total_Q", "first_time_QD"], "long_run": True},
}


@pytest.mark.parametrize("method", [name for name in METHODS if name.endswith("taylor4") or "taylor" not in name])
def test_no_name_in_a_model_can_be_taken_for_a_variable_of_the_kernel(method):
    """Were there both a `@peak Q` and a `@peak x` of the kernel's own, a compartment called x would have no peak."""
    system = Solver(Scenario(model=MODEL, **EVERYTHING)).problem.system_for(METHODS[method], "float32")
    for variables in (program(system).variables, thread(system).program.variables):
        made_from_names = {name for name in variables if re.search(r"\b(P|Q|QD)\b", name)}
        assert len(made_from_names) > 10
        patterns = [re.sub(r"\b(P|Q|QD)\b", r"[^\\W\\d]\\w*", re.escape(name)) for name in made_from_names]
        others = variables.keys() - made_from_names - {"t"}
        assert not [name for name in others if re.fullmatch("|".join(patterns), name)]
