"""The largest inputs that are accepted. They lie well above real use, and stop a slip from exhausting memory."""

CONFIG_BYTES = 4_000_000
CONFIG_DEPTH = 32
CONFIG_VALUES = 2_000_000
"""Counted with every YAML alias written out."""
AGENTS = 100_000
EDGES = 2_000_000
COLUMNS = 2_000
"""Of the samples, and entries of a decision."""
FILE_COLUMNS = 20_000
HEADER_ROWS = 10
MAGNITUDE = 1e60
"""Of a sample's entries. The methods square them, and square them again."""
LABELS = 50
"""Of a classifier, which solves one problem for each."""
LEVELS = 100
"""Of a column of words that is taken for a category unasked."""
WEIGHT_RATIO = 1e100
"""Of the largest weight of a sample to the smallest that is not zero."""
