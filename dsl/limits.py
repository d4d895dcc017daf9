"""The limits on a model's text and data. Each lies above real use, and keeps a refusal quick."""

MODEL_BYTES = 1_000_000
TOKENS = 100_000  # names, numbers and signs in a model
CSV_BYTES = 50_000_000  # and of a workbook as it is stored
WORKBOOK_BYTES = 200_000_000  # unpacked
WORKBOOK_CELLS = 5_000_000  # from the first cell of a sheet to its last row and column

NESTING = 64  # brackets and operators inside one another, as written
FORMULA_DEPTH = 100  # the same, once every `let` and every earlier update is filled in
FORMULA_SIZE = 50_000  # operations in one formula, once filled in
OPERATIONS = 200_000  # in building the whole model, beyond those that are written out in its text
PER_PART = 50  # both of these grow by so much for each entry of the longest loop or vector of formulas
PARTS = 20_000  # turns of one `for`
DRAWS = 20_000  # in one rule or one law
DENSITY_SIZE = 500  # operations in a density, which is integrated numerically
COMPOUNDS = 8  # `Compound` laws inside one another

DIGITS = 100  # of one number, as written
EXPONENT = 999  # of one number, as written
WHOLE = 2**53  # the ends and start of an integer state: doubles hold every integer up to here

WALKS = 1_000  # coordinates of all walks together
STATES = 20_000  # state variables
LAW_COLUMNS = 2_000  # of a matrix that is a law's argument
AXES = 2  # vectors and matrices
ENTRIES = 25_000_000  # of a constant vector or matrix
EXACT_ENTRIES = 400  # a larger constant array is held in doubles, not in exact fractions

ERRORS = 20  # reported at once
