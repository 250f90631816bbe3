"""Outside measurements of parameters: one module for each kind."""
