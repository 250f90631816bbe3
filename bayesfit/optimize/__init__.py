"""Any cost function: its minima, curvature and profiles, with kinks or without."""
