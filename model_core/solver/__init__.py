"""The fast solver: from sufficient statistics to tuned coefficients. docs/method.md explains each step.

Losses here are on the scale of the summed negative log-likelihood, not divided by the number of subjects.
"""
