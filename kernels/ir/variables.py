"""The variables and arguments that the parts of an integrator have in common."""

from kernels.ir.statements import Array
from scenarios.language.expr import symbol

NOW, STEP = symbol("@now"), symbol("@h")
NEXT_EVENT = symbol("@next event")

# The times to stop and record at, with one more at infinity. STOP is the place of the next, and STOP_TIME its time.
STOPS, STOP_COUNT = Array("stops"), symbol("@stop count")
STOP, STOP_TIME, SAVED_TIME = symbol("@stop"), symbol("@stop time"), symbol("@saved time")

FIXED = Array("fixed")  # the tables of a model's inputs, then its fixed parameters, then the controller's settings
SEED, RUN = symbol("@seed"), symbol("@run")  # parameters of a random system

# What a point reports of its own run. `Solution` says what they mean.
MOST_NEGATIVE, DIFFICULTY, ERROR_FLOOR, RETURN_CODE = REPORT = tuple(
    map(symbol, ("@most negative", "@difficulty", "@error floor", "@return code"))
)
