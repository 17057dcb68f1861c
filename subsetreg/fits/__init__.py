"""One model on one Design, and the space of models that a search chooses among."""
