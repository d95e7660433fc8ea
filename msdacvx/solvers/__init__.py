"""Finding solutions and witnesses. Everything found here is judged by `msdacvx.certificates`."""
