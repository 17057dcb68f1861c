"""Front door: selection, qselection and the bootstrap test."""
