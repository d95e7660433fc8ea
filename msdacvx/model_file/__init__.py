"""The model file: writing it, reading every version of it, and rechecking it against the data."""
