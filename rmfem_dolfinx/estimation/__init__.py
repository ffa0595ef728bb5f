"""Error estimators for P1 functions."""
