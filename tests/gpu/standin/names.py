"""All that the stand-in offers of CuPy's array interface, with the parameters in order.

Parameters after `*` go by keyword only. test_standin.py checks each line against real CuPy.
To use another function in the package, first read CuPy's page for it, then add it here.
"""

_REDUCTION = "axis dtype out keepdims"
_EXTREME = "axis out keepdims"
_SPREAD = "axis dtype out ddof keepdims"

METHODS = {
    "all": _EXTREME,
    "any": _EXTREME,
    "argmax": "axis out * keepdims",
    "argmin": "axis out * keepdims",
    "argsort": "axis kind",
    "astype": "dtype order * copy",
    "clip": "min max out",
    "copy": "order",
    "cumsum": "axis dtype out",
    "diagonal": "offset axis1 axis2",
    "fill": "value",
    "max": _EXTREME,
    "mean": _REDUCTION,
    "min": _EXTREME,
    "ravel": "order",
    "repeat": "repeats axis",
    "squeeze": "axis",
    "std": _SPREAD,
    "sum": _REDUCTION,
    "swapaxes": "axis1 axis2",
    "trace": "offset axis1 axis2",
    "var": _SPREAD,
}

#: These make an array from numbers on the host.
CREATORS = {
    "arange": "start stop step dtype",
    "empty": "shape dtype order",
    "eye": "N M k dtype",
    "full": "shape fill_value dtype",
    "linspace": "start stop num endpoint",
    "ones": "shape dtype order",
    "zeros": "shape dtype order",
}

#: The first argument of these is on the device, or is a sequence of arrays that are.
FUNCTIONS = {
    "argmax": "a axis * keepdims",
    "argmin": "a axis * keepdims",
    "argsort": "a axis kind",
    "ascontiguousarray": "a dtype",
    "bincount": "x weights minlength",
    "broadcast_to": "array shape",
    "clip": "a a_min a_max out",
    "column_stack": "tup",
    "concatenate": "tup axis",
    "count_nonzero": "a axis",
    "cumsum": "a axis dtype out",
    "diagonal": "a offset axis1 axis2",
    "diff": "a n axis",
    "empty_like": "prototype dtype",
    "flatnonzero": "a",
    "hstack": "tup",
    "max": f"a {_EXTREME}",
    "mean": f"a {_REDUCTION}",
    "median": "a axis * keepdims",
    "min": f"a {_EXTREME}",
    "nonzero": "a",
    "ones_like": "a dtype",
    "outer": "a b",
    "partition": "a kth axis",
    "searchsorted": "a v side",
    "sort": "a axis kind",
    "stack": "tup axis",
    "sum": f"a {_REDUCTION}",
    "swapaxes": "a axis1 axis2",
    "take": "a indices axis",
    "take_along_axis": "a indices axis",
    "vstack": "tup",
    "where": "condition x y",
    "zeros_like": "a dtype",
    "linalg.eigh": "a",
    "linalg.eigvalsh": "a",
    "linalg.norm": "x ord axis keepdims",
    "linalg.qr": "a mode",
    "linalg.solve": "a b",
}

#: These must learn the size of their result, and so wait for the device.
WAITING = {"bincount", "flatnonzero", "nonzero"}

UFUNC_KEYWORDS = ("out", "dtype")
UFUNCS = (
    "abs", "absolute", "add", "arcsinh", "bitwise_and", "bitwise_or", "bitwise_xor", "divide",
    "equal", "exp", "expm1", "floor", "floor_divide", "greater", "greater_equal", "invert",
    "isfinite", "isinf", "isnan", "less", "less_equal", "log", "log1p", "log2", "logical_and",
    "logical_not", "logical_or", "matmul", "maximum", "minimum", "multiply", "negative",
    "not_equal", "power", "remainder", "rint", "sign", "sqrt", "square", "subtract",
)  # fmt: skip

CONSTANTS = ("bool_", "float32", "float64", "inf", "int32", "int64", "nan", "uint8")
