"""Files and objects in, columns, histograms and matrices out."""

from bayesfit.inputs.descriptions import Binned, BinnedTable, TextTable
from bayesfit.inputs.histograms import (
    Histogram,
    HistogramReader,
    has_bare_counts,
    is_histogram,
    read_histogram,
)
from bayesfit.inputs.matrices import Matrix, read_matrix
from bayesfit.inputs.notes import Note, gathered
from bayesfit.inputs.remedies import for_analysis_file
from bayesfit.inputs.sources import open_table
from bayesfit.inputs.table import Chunk, Table
from bayesfit.inputs.text.decoding import decode_text

__all__ = [
    "Binned",
    "BinnedTable",
    "Chunk",
    "Histogram",
    "HistogramReader",
    "Matrix",
    "Note",
    "Table",
    "TextTable",
    "decode_text",
    "for_analysis_file",
    "gathered",
    "has_bare_counts",
    "is_histogram",
    "open_table",
    "read_histogram",
    "read_matrix",
]
