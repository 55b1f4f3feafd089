"""What an analysis works with: a problem, the run that drives it, tapes and histories."""
