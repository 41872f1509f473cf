"""The functions, methods and codings that a stored formula may name."""

# Each function's number of arguments. One more would be NumPy's `out`, which overwrites a column.
_UNARY = "abs sqrt cbrt square exp exp2 expm1 log log2 log10 log1p sign floor ceil sin cos tan"
ELEMENTWISE = {
    **dict.fromkeys(["abs", "log", "log2", "log10", "exp", "np.tanh", "np.arcsinh"], 1),
    **{f"np.{name}": 1 for name in _UNARY.split()},
    **{"np.minimum": 2, "np.maximum": 2, "np.power": 2, "np.clip": 3, "np.where": 3},
}
_BOUNDS = ["lower_bound", "upper_bound"]
# The options that may follow the column, in their positional order.
STATEFUL = {
    "center": [],
    "scale": ["center", "scale", "ddof"],
    "standardize": ["center", "rescale", "ddof"],
    "poly": ["degree", "raw"],
    "bs": ["df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"],
    **{
        name: ["df", "knots", *_BOUNDS, "constraints", "extrapolation"]
        for name in ("cr", "cs", "cc")
    },
}
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
CODINGS = {f"contr.{name}" for name in _CONTRASTS}
CODINGS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
# Each is a method of a column or a function of NumPy, with these options.
STATISTICS = {
    **{name: [] for name in ("mean", "median", "sum", "min", "max")},
    **{name: ["ddof"] for name in ("std", "var")},
    **{name: ["q"] for name in ("quantile", "percentile")},
}
METHODS = {"isin": ["values"], "between": ["left", "right", "inclusive"]}
DATE_PARTS = (
    "year",
    "quarter",
    "month",
    "day",
    "dayofweek",
    "weekday",
    "dayofyear",
    "hour",
    "days",
)
