"""Holds the work that a passing or mendable fault would stop anyway, and lets it go on when the fault is over."""
