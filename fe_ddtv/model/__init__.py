"""What is minimised: the fidelity, the total variation, and the gap that proves an answer."""

from .certificate import Certificate
from .model import Model
from .separable import SeparableModel

__all__ = ["Certificate", "Model", "SeparableModel"]
