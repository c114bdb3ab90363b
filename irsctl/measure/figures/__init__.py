"""`irsctl figures`: the experiments of the paper's Section VI, and two more, from seeded Monte Carlo runs."""
