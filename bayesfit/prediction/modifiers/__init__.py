"""What changes a sample after its fold: one module for each effect."""
