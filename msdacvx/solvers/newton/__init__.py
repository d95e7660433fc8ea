"""Newton's method, on the structure that each kind of penalty offers."""
