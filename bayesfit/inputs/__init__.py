"""Files and objects in, columns and histograms out."""

from bayesfit.inputs.decoding import decode_text
from bayesfit.inputs.descriptions import Binned, BinnedTable, TextTable
from bayesfit.inputs.histograms import Histogram, is_histogram, read_histogram
from bayesfit.inputs.sources import open_table
from bayesfit.inputs.table import Chunk, Table

__all__ = [
    "Binned",
    "BinnedTable",
    "Chunk",
    "Histogram",
    "Table",
    "TextTable",
    "decode_text",
    "is_histogram",
    "open_table",
    "read_histogram",
]
