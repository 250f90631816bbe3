"""Names, vectors and bounds on one side, and one flat vector on the other."""
