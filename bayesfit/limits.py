"""Limits on the size of an analysis, far above real use, so that a mistake is refused quickly."""

BINS = 1_000_000
"""Bins in one channel."""

PARAMETERS = 5_000
"""Parameters in one model, with each element of a vector counted."""

LINKED_BINS = 10_000
"""Bins that covariances link to each other."""

FORMULA_LENGTH = 200_000
"""Characters in one formula."""

FORMULA_NESTING = 100
"""Brackets inside brackets, and definitions inside definitions."""

FORMULA_OPERATIONS = 15_000
"""Distinct operations in a formula once its definitions are filled in."""

KERNEL_OPERATIONS = 60_000
"""Distinct operations in a formula together with all its derivatives."""

ANALYSIS_FILE_BYTES = 50_000_000
"""Size of an analysis file."""
