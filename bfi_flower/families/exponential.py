"""A constant hazard, which is the piecewise model without cuts."""

from bfi_flower.families.piecewise import Piecewise


class Exponential(Piecewise):
    name, title = "exponential", "an exponential proportional hazards model"
    setting = needs = None
