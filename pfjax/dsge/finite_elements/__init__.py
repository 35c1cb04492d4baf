"""Global solutions by finite elements."""
