"""The problems that we solve, their data and solvers, and ensembles of solves."""
