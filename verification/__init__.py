"""Claims, studies and benchmarks. They use only msdacvx's public API, and are not in the wheel."""
