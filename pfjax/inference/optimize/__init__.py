"""The parts of `maximize`: evaluations in batches, limits, and the shape of the peak."""
