"""The verbs that forecast: `forecast` and `evaluate_forecasts`.

Start with `forecast.py`. It calls `gaussian.py` for the exact forecast of a linear Gaussian model,
and `conditions.py` to simulate any other.
"""
