"""After the search: averaging, stability, honest error and valid inference."""
