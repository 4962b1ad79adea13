"""Running a function over many parameter values, and following its gradient."""
