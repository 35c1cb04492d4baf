"""Ways to draw from a posterior. They know a likelihood by its value alone, and no filter."""
