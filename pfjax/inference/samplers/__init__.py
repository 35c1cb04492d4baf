"""The module paths and names under which version 0.1 offered the parts of a sampler.

Each module only forwards names, so that a sampler written for that version still imports. New code
takes them from `pfjax.extend`, and the code itself is in `pfjax/inference/mcmc/`.
"""
