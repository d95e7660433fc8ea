"""How sure a selection is: tests, intervals and stability."""

from msdacvx.inference.marginal import marginal_test
from msdacvx.inference.split import split_test
from msdacvx.inference.stability import stability_selection

__all__ = ["marginal_test", "split_test", "stability_selection"]
