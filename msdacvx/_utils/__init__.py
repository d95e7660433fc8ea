"""What every layer uses: errors, validation, array types, progress bars and compilation."""
