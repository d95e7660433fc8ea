"""How sure a selection is: tests, intervals and stability."""

from msdacvx.inference.double import double_selection
from msdacvx.inference.split import split_test
from msdacvx.inference.stability import stability_selection

__all__ = ["double_selection", "split_test", "stability_selection"]
