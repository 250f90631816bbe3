"""Limits on the size of an analysis, far above real use, so that a mistake is refused quickly."""

BINS = 1_000_000
"""Bins in one channel."""

PARAMETERS = 500
"""Parameters in one model."""

FORMULA_LENGTH = 50_000
"""Characters in one formula."""

FORMULA_NESTING = 100
"""Brackets inside brackets, and definitions inside definitions."""

FORMULA_OPERATIONS = 5_000
"""Distinct operations in a formula once its definitions are filled in."""

KERNEL_OPERATIONS = 30_000
"""Distinct operations in a formula together with all its derivatives."""

ANALYSIS_FILE_BYTES = 50_000_000
"""Size of an analysis file."""
