"""The call and the loop that all solvers share."""
