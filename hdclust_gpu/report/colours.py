"""Colours that readers with any common colour blindness can tell apart."""

#: Six of Okabe and Ito's colours and two of Tol's. Shapes and numbers tell further clusters apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#882255")
NOISE = "#B9BEC5"
INK = "#1D2530"
MUTED = "#5B6674"
ACCENT = PALETTE[0]
_SHAPES = "o^sDvP"
N_LOOKS = len(PALETTE) * len(_SHAPES)


def colour(cluster: int) -> str:
    return NOISE if cluster < 0 else PALETTE[cluster % len(PALETTE)]


def shape(cluster: int) -> str:
    """Return a Matplotlib marker, which changes each time the colours start again."""
    return "o" if cluster < 0 else _SHAPES[cluster // len(PALETTE) % len(_SHAPES)]


def ink_on(cluster: int) -> str:
    """Return the colour of text on the cluster's colour."""
    return "#FFFFFF" if cluster >= 0 and cluster % len(PALETTE) in (0, 6, 7) else "#000000"
