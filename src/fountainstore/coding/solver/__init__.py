"""From clauses, through the precode and the solver, to a plan. It serves every outer code."""
