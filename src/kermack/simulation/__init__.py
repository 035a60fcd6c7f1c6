"""From a model to its trajectory: the choice of method, and the control of its error."""
