"""The second stage of an evaluation: a sum of terms, which compare predictions and parameters with data."""
