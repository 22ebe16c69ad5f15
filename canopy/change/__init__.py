"""`canopy change`: the fate and growth of each tree between two surveys."""
