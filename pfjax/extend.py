"""The types that you need to write your own `Filter`, `Solver`, `Sampler` or `Optimizer`."""
