"""Trajectories and sections."""
