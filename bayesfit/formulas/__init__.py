"""Formulas: text or a function becomes an expression with derivatives."""
