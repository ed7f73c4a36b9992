"""Control variates: quantities of known mean that cancel the noise they share with the output."""

from jaxvr.controls.correction import ControlCorrection
from jaxvr.controls.spec import Controls

__all__ = ["ControlCorrection", "Controls"]
