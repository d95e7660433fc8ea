"""The methods that the paper compares MSDA with, as scikit-learn classifiers."""
