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
LABELS = 2_000
EXPANSION = 1_000_000  # terms that groups and sums may stand for
COMPARTMENTS = 2_000
PARAMETERS = 20_000
DEFINITIONS = 10_000
INPUTS = 200
KNOTS = 100_000
FLOWS = 20_000
OPERATIONS = 200_000
CHANGES = 200
REPEATS = 1_000_000  # of one change in a run
DIMENSIONS = 24
AXIS_VALUES = 20_000_000
SCENARIOS = 10**11
STEPS = 10**8
SAVED_TIMES = 1_000_000
