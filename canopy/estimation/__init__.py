"""Stand figures that are calibrated against field plots: `canopy estimate`."""
