"""The largest inputs that p2pagent accepts. docs/reference/security.md lists them."""

MAX_AGENTS = 10_000
MAX_DEGREE = 1_000
MAX_WEIGHTS = 20_000_000
MAX_TERMS = 500  # of a model with standard errors; the result holds their square
FEWEST_SECURE_SITES, MAX_SECURE_SITES = 3, 1_000  # Of two, each could take its share off the sum.
MAX_ANALYSES = 1_000
MAX_EXPRESSION_CHARACTERS, MAX_EXPRESSION_TOKENS, MAX_EXPRESSION_DEPTH = 10_000, 1_500, 32
MAX_FORMULA_COLUMNS = 5_000  # once its levels are known
MAX_COUNT = 1e15  # as a target of the Poisson loss
MAX_ROW_WEIGHT = 1e15  # and its reciprocal is the least above zero
MAX_NETWORK_FILE_BYTES = 16 * 2**20
MAX_DATA_FILE_BYTES = 16 * 2**30
MAX_LINE_CHARACTERS = 2**29  # of a text table
MAX_CELL_CHARACTERS = 2**25
MAX_LINES_OF_A_ROW = 100_000  # A cell in quotation marks may hold line breaks.
MAX_EMPTY_LINES = 2**20  # A spreadsheet may export so many. Each filled line allows 10 more.
MAX_EMPTY_CHARACTERS = 2**27  # in those lines. Each other character allows 10 more.
MAX_DATA_CELLS = 2**31  # Of sparse rows, only the non-zeros count.
MAX_RELAY_FRAME_BYTES = 2**30  # A relay listens before it knows the model's size.
MAX_RELAY_WEIGHTS = MAX_RELAY_FRAME_BYTES // 12  # A frame holds up to three copies in float32.
LARGEST = 1e100  # No number on the wire is larger, so that squares and sums stay finite.

# What an agent needs of memory. A problem is refused if this is more than the machine has left.
BYTES_PER_WEIGHT = 700  # with one neighbor, at its peak in a convergence check
BYTES_PER_FURTHER_NEIGHBOR = 70  # for each weight
BYTES_PER_COLUMN_NAME = 64
