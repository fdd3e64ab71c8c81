"""Limits far above real use. Past one, the answer is a quick refusal rather than a hang.

Each is about where reading or compiling would take minutes, or memory would run out on a laptop.
"""

FILE_BYTES = 8 * 2**20
TABLE_BYTES = 64 * 2**20
TABLE_CELLS = 5_000_000  # that are kept
SCANNED_BYTES = 2**30  # of a text table, from which only some rows and columns are kept
SCANNED_LINES = 20_000_000
XML_DEPTH = 200
NAME_LENGTH = 100
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 60  # which the parser can reach within Python's limit on recursion
LABELS = 10_000
COMPARTMENTS = 200_000
LINKS = 5_000_000  # the entries of a sparse table that are listed, or all those of any other name
COUPLED_PAIRS = 20_000_000  # entries of a sparse matrix of derivatives, as the checks and indices of R0 need
TERMS = 20_000_000  # that one sum or flow may stand for, where it is no product of a matrix and an array
INPUT_VALUES = 5_000_000  # of one input, for all its labels and times
VARIED_ENTRIES = 200  # of the arrays of a model that is not unrolled
GRADIENTS = 200  # parameters to differentiate by
EXPERIMENTS = 1000  # of a PEtab problem
CONTROLS = 24  # that vary in time, in one problem
# A model is unrolled, with a name for each entry, only within these. They also limit the names in any model.
UNROLLED = {"equations": 2_000, "parameters": 20_000, "definitions": 10_000, "inputs": 200}
UNROLLED_IF_SPARSE = 400  # compartments. Unrolling goes through the pairs that are not linked too.
EXPANSION = 1_000_000  # terms that groups and sums are unrolled into
KNOTS = 100_000
FORMULA_KNOTS = 400  # different formulas among the values of one input
FLOWS = 20_000
FLOW_TERMS = 32  # on one side of a flow
MULTIPLE = 10**9  # of a compartment in a flow
OPERATIONS = 200_000
CHANGES = 200
REPEATS = 1_000_000  # of one change in a run
DIMENSIONS = 24
AXIS_VALUES = 20_000_000
SCENARIOS = 10**11
STEPS = 10**8
SAVED_TIMES = 1_000_000
EVENT_WORK = 2 * 10**9  # of one exact random run: its events, times the flows that each looks at
DELAYS, DELAYED_VALUES = 24, 200  # different lengths, and quantities that are read at one of them
STAGES = 1000  # of one delayed()
FORECAST_ROWS = 2000
COMPARED = 5_000_000  # cases times the points of the grid at which they are compared
