"""What reading a model's inputs finds out, beside the model."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    outside: dict[tuple[str, str | None], int] = field(default_factory=dict)
    """Selected events outside the bins, by channel and sample; the sample None is the data."""
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """For each kind of doubt about a variation, those that raise it."""
