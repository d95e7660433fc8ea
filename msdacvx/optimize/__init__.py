"""The public functions, each beside the class of its result. Import them from `msdacvx`."""
