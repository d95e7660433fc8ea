"""The public functions that solve, certify and prove. Import them from `msdacvx`."""
