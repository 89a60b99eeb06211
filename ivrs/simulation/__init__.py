"""Simulation and re-randomisation as a statistician meets them: files in, reports out."""
