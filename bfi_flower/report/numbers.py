"""Numbers as a reader sees them."""

from math import floor, inf, isfinite, isnan, log10

_LARGEST = 1e5  # from here on a number is written with an exponent


def number(x: float, digits: int = 4) -> str:
    if isnan(x):
        return ""
    return f"{x:.{digits}f}" if x == 0 or 10.0 ** (1 - digits) <= abs(x) < _LARGEST else f"{x:.2e}"


def p_value(p: float) -> str:
    if isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def p_equals(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p_value(p)}"


def degrees(df: float) -> str:
    """Of freedom for Student's t, which past a thousand is the normal distribution."""
    return ">999" if df > 999 else f"{df:.0f}"


def decimals(spread: float) -> int:
    """As many as give a spread two significant digits."""
    return max(1 - floor(log10(spread)), 0) if 0 < spread < inf else 2


def span(lower: float, upper: float, digits: int | None = None) -> str:
    digits = decimals(upper - lower) if digits is None else digits
    return f"{_fixed(lower, digits)} to {_fixed(upper, digits)}"


def interval(x: float, lower: float, upper: float, digits: int | None = None) -> str:
    """Such as "1.24 (1.10 to 1.39)", by default with the decimals that its width calls for."""
    digits = decimals(upper - lower) if digits is None else digits
    if isnan(x) or isnan(lower) or isnan(upper):
        return _fixed(x, digits)
    return f"{_fixed(x, digits)} ({span(lower, upper, digits)})"


def percent_interval(x: float, lower: float, upper: float) -> str:
    return interval(100 * x, 100 * lower, 100 * upper, 1)


def ratio_interval(x: float, lower: float, upper: float) -> str:
    """Two decimals, as journals print ratios, or more where two would blur it or show a zero."""
    digits = max(2, decimals(3 * (upper - lower)))
    return interval(x, lower, upper, max(digits, min(decimals(10 * lower), 4)))


def _fixed(x: float, digits: int) -> str:
    if isnan(x):
        return ""
    if not isfinite(x) or abs(x) > 1e300:
        return "∞" if x > 0 else "-∞"
    return f"{x:.2e}" if abs(x) >= 100 * _LARGEST or digits > 7 else f"{x:z.{digits}f}"
