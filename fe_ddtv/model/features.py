"""The ways in which a model can go beyond plain ROF, by which solvers say what they can take."""

from collections.abc import Set

#: Each feature, and what an error calls it.
FEATURES = {
    "fidelity": "a fidelity other than plain L2 (L1, Poisson, a mask, bounds, a data weight, ...)",
    "operator": "an operator in the fidelity, such as a blur",
    "smoothing": "smoothed total variation",
    "varying weight": "a weight that varies in space",
    "channels": "several channels",
    "general mesh": "a mesh that is not a pixel grid",
    "elements": "an element other than DG0, or bcs",
    "isotropic": "isotropic total variation",
    "moduli": "anisotropic total variation of complex values",
    "own regulariser": "a regulariser of your own",
    "four axes": "a grid of four axes",
}
#: What a method or a local solver handles unless it says otherwise.
USUAL = frozenset({"varying weight", "channels", "isotropic"})


def refusal(features: Set[str], handled: Set[str]) -> str | None:
    """Return a phrase that names those of `features` that are not `handled`, or None."""
    if {"isotropic", "general mesh"} <= features:
        return (
            f"does not handle {FEATURES['isotropic']} on {FEATURES['general mesh']}: it pairs the "
            "faces of a pixel along the axes. The default, anisotropic, is the exact total "
            "variation of a DG0 function on any mesh"
        )
    beyond = [words for name, words in FEATURES.items() if name in features - handled]
    return f"does not handle {' or '.join(beyond)}" if beyond else None
