"""What is minimised: the fidelity, the total variation, and the gap that proves an answer."""

from .model import Certificate, Model

__all__ = ["Certificate", "Model"]
