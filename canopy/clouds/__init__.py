"""The everyday jobs on point clouds: ground and heights, plots, and area-based metrics."""
