"""`irsctl figures`: the experiments of the paper's Section VI and three more, by seeded Monte Carlo."""
