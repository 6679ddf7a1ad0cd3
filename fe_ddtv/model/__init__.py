"""What is minimised: the fidelity, the total variation, and the gap that proves an answer."""

from .certificate import Certificate
from .model import Model
from .problem import Problem
from .separable import SeparableModel

__all__ = ["Certificate", "Model", "Problem", "SeparableModel"]
