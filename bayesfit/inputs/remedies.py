"""Messages for users of an analysis file, who cannot write Python's forms."""

import re

_KEYWORD = r"(?P<key>[a-z_]+)=(?P<value>True|False|'[^']*'|\[\.\.\.\]|\.\.\.|\d+)"
# The keys of an analysis file that a remedy may name. Arguments of `fit` and the like stay as they are.
_KEYS = {
    "merge",
    "marginal",
    "fixed",
    "exact",
    "statistic",
    "counting",
    "fractional",
    "fold",
    "decimal",
    "separator",
}
_FORMS = {
    "Binned(values, 0)": "{ values = [...], variances = 0 }",
    "Binned(values, variances)": "{ values = [...], variances = [...] }",
    "Binned(h.values(), h.variances())": "{ values = [...], variances = [...] }",
    "Binned(values)": "{ values = [...] }",
    "a BinnedTable with its column of values": '{ table = "...", values = "..." }',
    "a BinnedTable with errors": '{ table = "...", values = "...", errors = "..." }',
    "use BinnedTable": 'use { table = "...", values = "..." }',
    "set TextTable's separator": 'use { file = "...", separator = "..." }',
    "unless TextTable says otherwise": 'unless { file = "...", decimal = "," } says otherwise',
    "without TextTable": "alone, not as { file = ... }",
    "{'bins': 20, 'range': (0, 1)}, or a hist axis": "{ bins = 20, range = [0, 1] }",
    "{'x': [0, 1, 2, 5]}": "{ x = [0, 1, 2, 5] }",
}


def for_analysis_file(message: str) -> str:
    """An error or a note, with its remedy written as TOML.

    >>> for_analysis_file("Use TextTable(file, decimal=','), or merge=True.")
    'Use { file = "...", decimal = "," }, or merge = true.'
    """
    for python, toml in _FORMS.items():
        message = message.replace(python, toml)
    message = re.sub(
        r"TextTable\(file, ([^()]*)\)",
        lambda call: f'{{ file = "...", {re.sub(_KEYWORD, _as_toml, call[1])} }}',
        message,
    )
    return re.sub(rf"(?<![\w'\"`]){_KEYWORD}", lambda m: _as_toml(m) if m["key"] in _KEYS else m[0], message)


def _as_toml(match: re.Match[str]) -> str:
    value = match["value"]
    return f"{match['key']} = " + (value.lower() if value in ("True", "False") else value.replace("'", '"'))
