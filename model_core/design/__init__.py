"""The spline basis in time, and how covariates become columns."""
